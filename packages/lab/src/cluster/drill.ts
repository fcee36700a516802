/** Makes the serving node of a campus fail, and watches what a guest and the data plane see of it. */
import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { flowMod, formatMatch, Match, output } from '@flowprism/openflow';
import type { LabSpec } from '../description/spec.ts';
import { type Peer, PeerListener } from '../openflow/peer.ts';
import { eventually } from '../processes/eventually.ts';
import { Campus, type Cut } from './campus.ts';
import { type NodeProcess, serverOf } from './nodes.ts';

export type Fault = 'kill' | 'pause' | `cut off from ${Cut}`;

export interface Outcome {
  /** From the fault until the guest has had a flow-mod confirmed on each switch that the node served. */
  readonly controlMs: number;
  readonly pings: number;
  readonly lost: number;
  /** Entries on the switches that were removed, changed or installed again. */
  readonly disturbed: number;
  /** Whether the guest read back the rules that it wrote. */
  readonly readBack: boolean;
  /** Flow-mods given to the old node to send after it had lost the switch, and how many took effect. */
  readonly staleWrites: number;
  readonly staleApplied: number;
}

const SLICE = 'drill';
/** Pipeline on 1.3, flat on 1.0, and flat on 1.3. */
const DPIDS = [1, 2, 3];
/** The slice has two addresses, so on flat each rule is several entries. */
const forward = (from: number, to: number) =>
  flowMod({
    match: Match.ALL.with('in_port', from),
    cookie: 0xc0ffee00n + BigInt(from),
    instructions: { apply: [output(to, 0)] },
  });
const marked = (port: number) =>
  flowMod({
    match: Match.ALL.with('eth_type', 0x800).with('ip_proto', 17).with('udp_dst', port),
    priority: 5,
  });
const [STALE_PORT, FRESH_PORT] = [6666, 7777];

export class Drill {
  readonly campus = new Campus();
  private listener!: PeerListener;
  /** The faults that each node has lived through since it started. */
  private readonly endured = new Map<NodeProcess, number>();

  async start(program: string[]): Promise<this> {
    this.listener = await PeerListener.listen();
    const spec: LabSpec = {
      switches: { s1: null, s2: { openflow: '1.0' }, s3: null },
      hosts: { h1: null, h2: null },
      links: [
        ['h1', 's1:1'],
        ['s1:2', 's2:1'],
        ['s2:2', 's3:1'],
        ['s3:2', 'h2'],
      ],
    };
    await this.campus.start(spec, async (campus) => ({
      program,
      // A move for evenness would blur whose failure is being timed.
      config: { switches: [{ switch: 3, strategy: 'flat' }], cluster: { rebalance: false } },
      slices: {
        [SLICE]: {
          controller: await campus.controller(this.listener.target),
          flowspace: [{ allow: { nw_src: ['10.0.0.1', '10.0.0.2'] } }],
        },
      },
    }));
    for (const dpid of DPIDS) await this.apply(dpid, forward(1, 2), forward(2, 1), marked(FRESH_PORT));
    await this.campus.lab.host('h1').reaches(this.campus.lab.host('h2'));
    return this;
  }

  /** Fails the node that serves `dpid`, and brings it back afterwards. */
  async run(fault: Fault, dpid: number): Promise<Outcome> {
    const { campus } = this;
    // A node grows more patient after its second fault, and each run is to time the first or second.
    for (const [node, faults] of this.endured) {
      if (faults < 2) continue;
      await node.restart('SIGTERM');
      this.endured.delete(node);
    }
    await this.settled();
    const servers = await Promise.all(DPIDS.map((each) => serverOf(campus.nodes, SLICE, each)));
    const victim = servers[dpid - 1]!;
    const dpids = DPIDS.filter((each) => servers[each - 1] === victim);
    const old = await Promise.all(dpids.map((each) => this.listener.switch(each)));
    const rules = await Promise.all(old.map(rulesOf));
    const entries = await this.entries();
    const entriesAt = performance.now();
    const stopPings = await this.startPings();

    this.endured.set(victim, fault === 'kill' ? 0 : (this.endured.get(victim) ?? 0) + 1);
    const { failedAt, mend } = await this.inflict(fault, victim);
    const writeStale = () =>
      old.filter((peer) => !peer.closed).map((peer) => peer.send(marked(STALE_PORT))).length;
    // Cut off from etcd alone, it is the rightful master until another node takes over.
    let staleWrites = fault === 'kill' || fault === 'cut off from etcd' ? 0 : writeStale();
    const fresh = await Promise.all(dpids.map((each, index) => this.successor(each, old[index]!)));
    const controlMs = Date.now() - failedAt;
    if (fault === 'cut off from etcd') staleWrites = writeStale();
    const readBack = isDeepStrictEqual(await Promise.all(fresh.map(rulesOf)), rules);

    await mend();
    await eventually('the old node to hang up on the guest', () => old.every((peer) => peer.closed));
    await this.settled();
    const elapsed = (performance.now() - entriesAt) / 1000;
    const after = await this.entries();
    return {
      controlMs,
      ...(await stopPings()),
      disturbed: [...entries].filter(
        ([entry]) => !entry.includes(`=${FRESH_PORT}`) && !(after.get(entry)! >= elapsed - 0.01),
      ).length,
      readBack,
      staleWrites,
      staleApplied: [...after.keys()].filter((entry) => entry.includes(`=${STALE_PORT}`)).length,
    };
  }

  async stop(): Promise<void> {
    this.listener?.close();
    await this.campus.stop();
  }

  private async inflict(fault: Fault, victim: NodeProcess) {
    const failedAt = Date.now();
    if (fault === 'kill') {
      await victim.kill();
      return { failedAt, mend: () => victim.start() };
    }
    if (fault === 'pause') {
      victim.signal('SIGSTOP');
      const state = () => readFileSync(`/proc/${victim.pid}/stat`, 'utf8');
      await eventually('the node to stop', () => /\) T /.test(state()));
      return { failedAt, mend: () => victim.signal('SIGCONT') };
    }
    const cutAt = await this.campus.cut(victim, fault.split(' ').at(-1) as Cut);
    return { failedAt: cutAt, mend: () => this.campus.mend(victim) };
  }

  private async successor(dpid: number, old: Peer): Promise<Peer> {
    const next = () =>
      this.listener.peers.findLast((peer) => peer.dpid === old.dpid && peer !== old && !peer.closed);
    const peer = await eventually(`another node to serve switch ${dpid}`, next, { intervalMs: 5 });
    const [error] = await peer.apply(marked(FRESH_PORT));
    if (error) throw new Error(`the new node refused a rule: ${error.kind}`);
    return peer;
  }

  private async apply(dpid: number, ...messages: Parameters<Peer['apply']>): Promise<void> {
    await eventually(
      `rules on switch ${dpid}`,
      async () => (await (await this.listener.switch(dpid)).apply(...messages)).length === 0,
    );
  }

  /** Waits until every switch is connected to all three nodes. */
  private async settled(): Promise<void> {
    await eventually(
      'a whole cluster',
      async () => {
        const rows = JSON.parse(await this.campus.nodes[0]!.command('nodes', '--json')) as Record<
          string,
          number
        >[];
        return (
          rows.length === 3 && rows.every(({ serving, standby }) => serving! + standby! === DPIDS.length)
        );
      },
      { timeoutMs: 60_000 },
    );
  }

  /** Every entry on the switches, with its age in seconds. */
  private async entries(): Promise<Map<string, number>> {
    const entries = new Map<string, number>();
    for (const each of this.campus.lab.switches) {
      for (const line of (await each.ofctl('dump-flows')).split('\n')) {
        const age = /duration=([\d.]+)s/.exec(line)?.[1];
        const entry = line.replace(/(?:duration|n_packets|n_bytes|idle_age|hard_age)=[\d.]+s?, /g, '');
        if (age) entries.set(`${each.name} ${entry}`, Number(age));
      }
    }
    return entries;
  }

  /** Pings across all three switches every 10 ms. */
  private async startPings(): Promise<() => Promise<{ pings: number; lost: number }>> {
    const { lab } = this.campus;
    const ping = lab.host('h1').spawn(['ping', '-n', '-i', '0.01', lab.host('h2').ip]);
    const answered = () =>
      new Set([...ping.output.matchAll(/icmp_seq=(\d+) ttl/g)].map((found) => Number(found[1])));
    await ping.until('the first answer', () => answered().size > 0);
    return async () => {
      const sofar = answered().size;
      await ping.until('more answers', () => answered().size > sofar + 2);
      await ping.stop('SIGINT');
      const pings = Math.max(...answered());
      return { pings, lost: pings - answered().size };
    };
  }
}

async function rulesOf(peer: Peer): Promise<string[]> {
  const rules = (await peer.flows()).map(({ priority, cookie, match, instructions }) =>
    [priority, cookie, formatMatch(match), JSON.stringify(instructions)].join(' '),
  );
  return rules.sort();
}
