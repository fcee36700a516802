/* A proxy and its switches, seen from outside. The recorder and the tests look through the same eyes. */
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { DummyOvs, type DummySwitch, eventually, type ProxyProcess } from '@flowprism/lab';
import { ArpOp, buildArp, buildEthernet, EthType, readArp, readEthernet } from '@flowprism/openflow';
import type { Scope } from '../release.ts';
import { type Wiretap, wiretap } from './wiretap.ts';

type OpenFlow = '1.0' | '1.3';

export interface Guest {
  readonly slice: string;
  readonly dpid: number;
  readonly openflow: OpenFlow;
}

/** An `ovs-ofctl` command that a guest gives, without the socket. */
export interface Order {
  readonly slice: string;
  readonly dpid: number;
  readonly line: string;
}

export interface Plan {
  readonly switches: readonly { dpid: number; openflow: OpenFlow; strategy: string }[];
  readonly guests: readonly Guest[];
  readonly packets: readonly string[];
  /** What the guests go on to do with the rules that they find. */
  readonly afterwards: readonly Order[];
}

/** In the words of `ovs-ofctl`, one a line. */
export interface Tables {
  readonly meters: string[];
  readonly groups: string[];
  readonly flows: string[];
}

export interface View {
  /** By `SLICE on DPID`. */
  readonly guests: Record<string, Tables & { ports: string[] }>;
  /** For each packet, what each switch does with it. */
  readonly fates: Record<string, string>;
}

/** The hybrid slice has these two switches, with a host on each and two links between them. */
const STEERED = [4, 5];
const HOSTS = [1, 2].map((host) => ({ sha: 0x0200_0000_0900 + host, spa: 0x0a09_0000 + host }));

/** Without it, `ovs-ofctl` would ask for Open vSwitch's own extensions of 1.0. */
const PLAIN = { '1.0': ['-O', 'OpenFlow10', '-F', 'OpenFlow10'], '1.3': ['-O', 'OpenFlow13'] };

const linesOf = (dump: string) =>
  dump
    .replace(/^OFPST_.*/gm, '')
    .replace(/\n(type=)/g, ' $1')
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean)
    .sort();

async function tablesOf(ofctl: (...args: string[]) => Promise<string>, extras: boolean): Promise<Tables> {
  return {
    meters: extras ? linesOf(await ofctl('dump-meters')) : [],
    groups: extras ? linesOf(await ofctl('dump-groups')) : [],
    flows: linesOf(await ofctl('dump-flows', '--no-stats')),
  };
}

export class Site {
  readonly bridges = new Map<number, DummySwitch>();
  readonly taps = new Map<number, Wiretap>();

  static async build(scope: Scope, plan: Plan, proxy: ProxyProcess): Promise<Site> {
    const ovs = await DummyOvs.start();
    scope.teardown(() => ovs.stop());
    const site = new Site(scope, plan, proxy, ovs);
    for (const { dpid, openflow } of [
      ...plan.switches,
      ...STEERED.map((dpid) => ({ dpid, openflow: '1.3' })),
    ])
      site.bridges.set(dpid, await ovs.addSwitch(`s${dpid}`, { dpid, openflow: [openflow] }));
    const [left, right] = STEERED.map((dpid) => site.bridges.get(dpid));
    for (const port of [2, 3]) await left.link(port, right, port);
    await Promise.all([left, right].map((bridge, index) => attachHost(bridge, HOSTS[index])));
    return site;
  }

  private constructor(
    private readonly scope: Scope,
    private readonly plan: Plan,
    readonly proxy: ProxyProcess,
    private readonly ovs: DummyOvs,
  ) {}

  /** Leads the switches, which hold these entries, to the running proxy, and waits until all are served. */
  async connect(entries: Record<number, Tables> = {}): Promise<void> {
    for (const [dpid, bridge] of this.bridges) {
      // Open vSwitch empties its tables for its first controller, and not for a later one.
      await bridge.setControllers(`unix:${join(this.ovs.dir, 'nobody')}`);
      for (const meter of entries[dpid]?.meters ?? []) await bridge.ofctl('add-meter', meter);
      for (const kind of ['groups', 'flows'] as const) {
        const input = entries[dpid]?.[kind].join('\n');
        const argv = ['ovs-ofctl', ...PLAIN[bridge.openflow[0]], `add-${kind}`, bridge.name, '-'];
        if (input) await this.ovs.tool(argv, { input });
      }
      this.taps.set(dpid, await wiretap(this.scope, this.proxy.port));
      await bridge.setControllers(this.taps.get(dpid).target);
    }
    for (const { slice, dpid } of this.plan.guests) await this.proxy.serving(slice, dpid);
  }

  async give(orders: readonly Order[]): Promise<void> {
    for (const { slice, dpid, line } of orders) {
      const guest = this.plan.guests.find((each) => each.slice === slice && each.dpid === dpid);
      await this.#ofctl(guest, ...line.split(' '));
    }
  }

  async view(): Promise<View> {
    const readBack = async (guest: Guest) => {
      const extras = guest.openflow === '1.3' && this.bridges.get(guest.dpid).openflow.includes('1.3');
      const tables = await tablesOf((...args) => this.#ofctl(guest, ...args), extras);
      const shown = (await this.#ofctl(guest, 'show')).matchAll(/^ (\d+)\(.*\n\s+config:\s+(.*)/gm);
      const ports = [...shown].filter((port) => port[2] !== '0').map((port) => `${port[1]} ${port[2]}`);
      return [`${guest.slice} on ${guest.dpid}`, { ...tables, ports }];
    };
    const guests = Object.fromEntries(await Promise.all(this.plan.guests.map(readBack)));
    return { guests, fates: await this.#fates() };
  }

  async #fates(): Promise<View['fates']> {
    const listing = (await this.ovs.appctl('dpif/show')).matchAll(/ (\d+)\/(\d+):/g);
    const ports = new Map([...listing].map(([, port, inDatapath]) => [inDatapath, port]));
    const fates: View['fates'] = {};
    for (const packet of this.plan.packets) {
      const traces = this.plan.switches.map(({ dpid }) => this.bridges.get(dpid).trace(packet));
      fates[packet] = (await Promise.all(traces)).map((trace) => fateIn(trace, ports)).join(' | ');
    }
    return fates;
  }

  /** What the switches hold. Call it last: a 1.0 switch is made to speak 1.3, which alone shows the flags. */
  async entries(): Promise<Record<number, Tables>> {
    const entries: Record<number, Tables> = {};
    for (const [dpid, { name, openflow }] of this.bridges) {
      const ofctl = (version: string, command: string, ...args: string[]) =>
        this.ovs.ofctl(...PLAIN[version], '--no-names', command, name, ...args);
      if (openflow[0] === '1.3') {
        entries[dpid] = await tablesOf((...args) => ofctl('1.3', ...args), true);
        continue;
      }
      await this.ovs.vsctl('set', 'Bridge', name, 'protocols=OpenFlow10,OpenFlow13');
      const dump = async (version: string) => (await ofctl(version, 'dump-flows', '--no-stats')).split('\n');
      const flagged = await dump('1.3');
      const flows = (await dump('1.0')).map((line, index) =>
        flagged[index].includes('send_flow_rem') ? `send_flow_rem${line}` : line,
      );
      entries[dpid] = { meters: [], groups: [], flows: linesOf(flows.join('\n')) };
    }
    return entries;
  }

  /** Waits until a path of the hybrid slice carries its traffic on this route. */
  carrying(path: string, route: number) {
    return eventually(`path ${path} to carry on route ${route}`, async () => {
      const status = await call(this.proxy, `/slices/steered/paths/${path}`);
      if (status.state === 'active' && status.carrying === route) return status;
      throw new Error(JSON.stringify(status));
    });
  }

  #ofctl({ slice, dpid, openflow }: Guest, ...[command, ...args]: string[]): Promise<string> {
    return this.proxy.ofctl(slice, dpid, command, ...args, ...PLAIN[openflow]);
  }
}

/** The datapath's actions, without the numbers that Open vSwitch chooses for itself. */
function fateIn(trace: string, ports: Map<string, string>): string {
  const actions = /Datapath actions: (.*)/
    .exec(trace)[1]
    .replace(/userspace\(pid=\d+,controller\([^)]*\)\)/g, 'controller')
    .replace(/meter\(\d+\)/g, 'meter')
    .split(/,(?![^(]*\))/)
    .map((action) => ports.get(action) ?? action);
  return (actions.every((action) => /^\d+$/.test(action)) ? actions.sort() : actions).join();
}

/** A host on port 1 that answers ARP. */
async function attachHost(bridge: DummySwitch, host: { sha: number; spa: number }): Promise<void> {
  const port = await bridge.plug(1);
  port.on('frame', (frame) => {
    const { ethType, payload } = readEthernet(frame);
    const asked = ethType === EthType.ARP && readArp(payload);
    if (!asked || asked.op !== ArpOp.REQUEST || asked.tpa !== host.spa) return;
    const reply = buildArp({ op: ArpOp.REPLY, ...host, tha: asked.sha, tpa: asked.spa });
    port.send(buildEthernet({ dst: asked.sha, src: host.sha, ethType, payload: reply }));
  });
}

/** Calls the admin API, and throws unless it succeeds. */
export async function call(proxy: ProxyProcess, path: string, method?: string, body?: unknown) {
  const response = await proxy.api(`/api/v1${path}`, method, body);
  if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
  return response.status === 204 ? undefined : response.json();
}

/** Calls FlowVisor's API, as `fvctl` does. `login` is `USER:PASSWORD`. */
export async function fvctl(proxy: ProxyProcess, login: string, method: string, params?: unknown) {
  const { flowvisor } = await proxy.logged(({ msg }) => msg === 'ready');
  const response = await fetch(`http://${flowvisor}`, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa(login)}`, 'content-type': 'application/json' },
    body: JSON.stringify({ id: 'fvctl', jsonrpc: '2.0', method, params }),
  });
  return response.json();
}

/** Copies those of these files and folders that `keep` accepts. */
export function copy(from: string, to: string, keep: (path: string) => boolean = () => true): void {
  cpSync(from, to, { recursive: true, filter: (path) => keep(path.slice(from.length + 1)) });
}
