import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { LabSpec } from '../description/spec.ts';
import { Lab } from '../network/lab.ts';
import { OvsSwitch } from '../ovs/switch.ts';
import type { ProxyOptions } from '../processes/proxy.ts';
import { EtcdCluster } from './etcd.ts';
import { NodeProcess } from './nodes.ts';

const NODES = ['n1', 'n2', 'n3'];
const ADDRESSES = {
  n1: '10.9.0.1',
  n2: '10.9.0.2',
  n3: '10.9.0.3',
  etcd: '10.9.0.10',
  switches: '10.9.0.20',
};

/** What a node is cut off from. */
export type Cut = 'everything' | 'etcd' | 'switches';

/** A lab whose switches reach three nodes and three members of etcd over a management network of namespaces. */
export class Campus {
  readonly etcd = new EtcdCluster();
  readonly nodes: NodeProcess[] = [];
  lab!: Lab;

  /** `options` may use the lab, to forward a controller's port. The first node's slices are applied. */
  async start(spec: LabSpec, options: (campus: Campus) => Promise<ProxyOptions>): Promise<this> {
    const machines = [...NODES, 'etcd'] as (keyof typeof ADDRESSES)[];
    const lab = (this.lab = await Lab.up({
      ...spec,
      controller: [],
      bridges: { ...spec.bridges, mgmt: { protocol: 'none' } },
      hosts: {
        ...spec.hosts,
        ...Object.fromEntries(machines.map((name) => [name, `${ADDRESSES[name]}/24`])),
      },
      links: [...(spec.links ?? []), ...machines.map((name): [string, string] => [name, 'mgmt'])],
    }));
    // Every refusal is to be counted.
    await lab.ovs.appctl('vlog/disable-rate-limit', 'connmgr');
    await lab.root.batch('ip', [
      'link add name mgmt0 type veth peer name switches netns mgmt',
      `addr add ${ADDRESSES.switches}/24 dev mgmt0`,
      'link set dev mgmt0 up',
    ]);
    await lab.node('mgmt').batch('ip', ['link set dev switches master br0 up']);
    const place = (name: string) => ({ namespace: lab.host(name), ip: lab.host(name).ip });
    await this.etcd.start({ place: place('etcd') });
    const given = await options(this);
    for (const name of NODES)
      this.nodes.push(new NodeProcess({ ...given, name, etcd: this.etcd.urls, place: place(name) }));
    await this.nodes[0]!.command('apply', this.nodes[0]!.slicesDir);
    await Promise.all(this.nodes.map((node) => node.start()));
    // The lab's own switches would dial through a relay.
    for (const { name, dpid, openflow } of lab.switches)
      await new OvsSwitch(lab.ovs, name, dpid, openflow).setControllers(
        ...this.nodes.map((node) => node.target),
      );
    return this;
  }

  /** Makes a port of the caller's reachable from every node, also from one that is cut off. Returns the target. */
  async controller(target: string): Promise<string> {
    for (const name of NODES) await this.lab.forward(this.lab.host(name), Number(target.split(':').at(-1)));
    return target;
  }

  /** Drops the packets with nftables, both ways and without a word. Returns the time just before. */
  async cut({ name }: NodeProcess, from: Cut): Promise<number> {
    const peer = from === 'everything' ? '10.9.0.0/24' : ADDRESSES[from];
    const input = `table ip cut {
      chain in { type filter hook input priority 0; ip saddr ${peer} drop; }
      chain out { type filter hook postrouting priority 0; ip daddr ${peer} drop; }
    }\n`;
    // Entering a namespace takes a while, so the clock is read inside.
    const nft = this.lab.host(name).spawn(['sh', '-c', 'date +%s%3N; exec nft "$0"', input]);
    if ((await nft.exited) !== 0) throw new Error(`nft failed: ${nft.output}`);
    return Number(nft.stdout);
  }

  async mend({ name }: NodeProcess): Promise<void> {
    await this.lab.host(name).run(['nft', 'delete table ip cut']);
  }

  /** How many flow-mods Open vSwitch has logged as refused for coming from a slave. */
  get refusedFlowMods(): number {
    const log = readFileSync(join(this.lab.dir, 'ovs-vswitchd.log'), 'utf8');
    return log.match(/OFPBRC_IS_(?:SLAVE|SECONDARY) error reply to OFPT_FLOW_MOD/g)?.length ?? 0;
  }

  async stop(): Promise<void> {
    await Promise.all(this.nodes.map((node) => node.stop()));
    await this.etcd.stop();
    await this.lab?.down();
  }
}
