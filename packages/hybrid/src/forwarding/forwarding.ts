import { formatMatch } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { hostKey } from '../discovery/hosts.ts';
import type { HostAddress } from '../discovery/hosts.ts';
import type { Network } from '../network.ts';
import type { PortId } from '../switches/ports.ts';
import type { Rule } from '../switches/rule.ts';
import type { Lease } from '../switches/rule-book.ts';
import { assetRules } from './assets.ts';
import { controlRules, hostRules, magnetRules, portRules } from './base-rules.ts';

/** Keeps the plain L2 rules in step with the topology and the hosts. */
export class Forwarding {
  private readonly leases = new Map<string, Lease>();
  private readonly refusals = new Map<string, string>();
  private tree: ReadonlySet<PortId> = new Set();
  private watched: readonly Match[] = [];
  private work: Promise<void> = Promise.resolve();

  constructor(private readonly network: Network) {}

  /** The basic rules that a switch or the proxy refused. */
  get problems(): string[] {
    return [...this.refusals.values()];
  }

  switchChanged(dpid: Dpid, present: boolean): Promise<void> {
    const { addresses, settings } = this.network;
    const rules = present ? [...controlRules(dpid, addresses), ...assetRules(dpid, settings.assets)] : [];
    return this.replace(`control ${dpid}`, rules);
  }

  /** Settles when the switches forward along the current tree. */
  topologyChanged(): Promise<void> {
    return (this.work = this.work.then(() => this.moveTree()));
  }

  hostChanged(address: HostAddress): void {
    const { hosts, topology } = this.network;
    const host = hosts.get(address);
    void this.replace(`host ${hostKey(address)}`, host ? hostRules(host, topology, this.watched) : []);
  }

  watch(matches: readonly Match[]): void {
    this.watched = matches;
    for (const host of this.network.hosts.all()) this.hostChanged(host);
  }

  /** Ports leave the tree before others join it, so that no moment has a loop. */
  private async moveTree(): Promise<void> {
    const { topology, addresses, hosts } = this.network;
    const switches = topology.nodes.filter(({ kind }) => kind === 'switch').map(({ id }) => id);
    const install = (tree: ReadonlySet<PortId>) =>
      Promise.all(
        switches.map((dpid) =>
          this.replace(`ports ${dpid}`, [
            ...magnetRules(dpid, topology, addresses),
            ...portRules(dpid, topology, tree),
          ]),
        ),
      );
    const kept = new Set([...this.tree].filter((port) => topology.tree.has(port)));
    const joined = [...topology.tree].filter((port) => !kept.has(port));
    const left = [...this.tree].filter((port) => !kept.has(port));
    const matters = (port: PortId) => topology.segmentAt(port)?.kind !== 'edge';
    const rerouted =
      this.tree.size > 0 && (joined.some(matters) || left.some((port) => topology.segmentAt(port)));
    if (left.length > 0 && joined.length > 0) await install(kept);
    this.tree = topology.tree;
    const installed = install(topology.tree);
    for (const host of hosts.all()) this.hostChanged(host);
    for (const name of this.leases.keys()) {
      if (name.startsWith('ports ') && !switches.includes(name.slice(6))) void this.replace(name, []);
    }
    await installed;
    if (rerouted) for (const host of hosts.all()) hosts.reteach(host);
  }

  private async replace(name: string, rules: readonly Rule[]): Promise<void> {
    const before = this.leases.get(name);
    const lease = this.network.rules.hold(rules);
    if (rules.length > 0) this.leases.set(name, lease);
    else this.leases.delete(name);
    before?.release();
    // A rule that the flowspace excludes is not missed: none of its packets are ours.
    const [failure] = (await lease.confirmed).filter(
      ({ kind }) => kind !== 'disconnected' && kind !== 'flowModFailed.eperm',
    );
    if (!failure) return void this.refusals.delete(name);
    const { rule, kind } = failure;
    const problem = `switch ${rule.dpid} refused the rule for ${formatMatch(rule.match)}: ${kind}`;
    if (this.refusals.size === 0) this.network.log.warn(problem);
    this.refusals.set(name, problem);
  }
}
