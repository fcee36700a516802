import { allSteps, mapInSteps, sortInSteps, type Steps } from '@flowprism/policy';
import { formatAddress } from '../addresses/prefix.ts';
import { flowOf, sampleKey, selects } from '../protocol/flows.ts';
import type { Flow } from '../protocol/flows.ts';
import type { Sample, Selector } from '../protocol/messages.ts';
import type { Network } from './network.ts';
import { findPath } from './path.ts';

export const MAX_FLOWS = 10_000;
export const MAX_WINDOW_SECONDS = 30;

export interface FlowRate {
  readonly from: string;
  readonly to: string;
  readonly protocol: number;
  readonly fromPort: number;
  readonly toPort: number;
  /** Of Ethernet frames. */
  readonly bitsPerSecond: number;
  readonly packetsPerSecond: number;
  /** The estimate's relative error is about one over the root of this. */
  readonly samples: number;
  /** The router whose samples are counted. */
  readonly measuredAt: string;
  /** The routers on its route. Of ECMP branches, the one where most of its samples were taken. */
  readonly path: readonly string[];
}

export interface TrafficQuery {
  readonly selector: Selector;
  readonly windowSeconds: number;
  readonly top: number;
  /** Flows at least this fast, in bit/s, are listed even beyond `top`. */
  readonly floor?: number;
}

interface Tally {
  bytes: number;
  packets: number;
  samples: number;
}

interface Tracked {
  readonly flow: Flow;
  /** By datapath id, then by second. Already scaled by the sampling rate. */
  readonly seen: Map<string, Map<number, Tally>>;
}

/** The paper's route-flow view: rates estimated from samples, laid over the routes. */
export class Traffic {
  private readonly flows = new Map<string, Tracked>();

  constructor(private readonly network: Network) {}

  add(dpid: string, sample: Sample, now: number): void {
    const flow = flowOf(sampleKey(sample));
    if (!flow) return;
    const key = flowKey(flow);
    if (this.flows.size >= MAX_FLOWS && !this.flows.has(key)) this.forgetLightest();
    const { seen } = ensure(this.flows, key, () => ({ flow, seen: new Map() }));
    const seconds = ensure(seen, dpid, () => new Map<number, Tally>());
    const tally = ensure(seconds, Math.floor(now / 1000), () => ({ bytes: 0, packets: 0, samples: 0 }));
    tally.bytes += sample.rate * sample.frameLength;
    tally.packets += sample.rate;
    tally.samples++;
  }

  expire(now: number): void {
    const oldest = Math.floor(now / 1000) - MAX_WINDOW_SECONDS;
    for (const [key, { seen }] of this.flows) {
      for (const [dpid, seconds] of seen) {
        for (const second of seconds.keys()) if (second < oldest) seconds.delete(second);
        if (seconds.size === 0) seen.delete(dpid);
      }
      if (seen.size === 0) this.flows.delete(key);
    }
  }

  /** The heaviest first, over the last whole seconds. */
  rates(query: TrafficQuery, now: number): FlowRate[] {
    return allSteps(this.ratesInSteps(query, now));
  }

  *ratesInSteps(
    { selector, windowSeconds, top, floor = Infinity }: TrafficQuery,
    now: number,
  ): Steps<FlowRate[]> {
    const end = Math.floor(now / 1000);
    const candidates = yield* mapInSteps([...this.flows.values()], ({ flow, seen }) => {
      if (!selects(selector, flow)) return undefined;
      const sums = [...seen].map(
        ([dpid, seconds]) => [dpid, sum(seconds, end - windowSeconds, end)] as const,
      );
      const tallies = new Map(sums.filter(([, tally]) => tally.samples > 0));
      const bound = (8 * Math.max(0, ...sums.map(([, tally]) => tally.bytes))) / windowSeconds;
      return { flow, tallies, bound };
    });
    // A flow's rate is at most its bound, so paths are found only for the flows that may be listed.
    const listed: FlowRate[] = [];
    for (const { flow, tallies, bound } of yield* sortInSteps(candidates, (a, b) => b.bound - a.bound)) {
      if (tallies.size === 0 || (bound < floor && bound <= (listed[top - 1]?.bitsPerSecond ?? -1))) break;
      const rate = this.estimate(flow, tallies, windowSeconds);
      listed.splice(listed.findLastIndex((other) => other.bitsPerSecond >= rate.bitsPerSecond) + 1, 0, rate);
      yield;
    }
    return listed.filter((rate, rank) => rank < top || rate.bitsPerSecond >= floor);
  }

  /** Every router on the path may sample the same packets. The first one that does is counted, alone. */
  private estimate(flow: Flow, tallies: Map<string, Tally>, seconds: number): FlowRate {
    const weight = (hops: readonly { dpid: string }[]) =>
      hops.reduce((total, hop) => total + (tallies.get(hop.dpid)?.samples ?? 0), 0);
    const { branches } = findPath(this.network, flow.from, flow.to);
    const { hops } = branches.reduce((best, branch) =>
      weight(branch.hops) > weight(best.hops) ? branch : best,
    );
    const dpid =
      hops.find((hop) => tallies.has(hop.dpid))?.dpid ??
      [...tallies].reduce((most, next) => (next[1].bytes > most[1].bytes ? next : most))[0];
    const { bytes, packets, samples } = tallies.get(dpid)!;
    return {
      ...flow,
      from: formatAddress(flow.from),
      to: formatAddress(flow.to),
      bitsPerSecond: Math.round((8 * bytes) / seconds),
      packetsPerSecond: Math.round(packets / seconds),
      samples,
      measuredAt: this.network.find(dpid)?.name ?? dpid,
      path: hops.map((hop) => hop.router),
    };
  }

  /** A scan must not push out the heavy flows. Half go at once, so that the sort is rare. */
  private forgetLightest(): void {
    const weights = [...this.flows].map(([key, { seen }]) => ({
      key,
      bytes: [...seen.values()].reduce(
        (total, seconds) => total + sum(seconds, -Infinity, Infinity).bytes,
        0,
      ),
    }));
    for (const { key } of weights.sort((a, b) => a.bytes - b.bytes).slice(0, MAX_FLOWS / 2))
      this.flows.delete(key);
  }
}

export function flowKey({ from, to, protocol, fromPort, toPort }: Flow | FlowRate): string {
  return `${from} ${to} ${protocol} ${fromPort} ${toPort}`;
}

function ensure<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key)!;
}

function sum(seconds: Map<number, Tally>, start: number, end: number): Tally {
  const total = { bytes: 0, packets: 0, samples: 0 };
  for (const [second, { bytes, packets, samples }] of seconds) {
    if (second < start || second >= end) continue;
    total.bytes += bytes;
    total.packets += packets;
    total.samples += samples;
  }
  return total;
}
