import type { Gauges } from '../measurement/gauges.ts';
import { type Lane, reversed, type Stretch } from '../measurement/stretches.ts';
import type { Quality } from '../routing/quality.ts';
import type { Flow } from './flow.ts';

/** Bits a second that flows with an SLA send on a lane, have booked there, and claim: the greater of the two. */
interface Use {
  sent: number;
  booked: number;
  claimed: number;
}

const UNUSED: Readonly<Use> = { sent: 0, booked: 0, claimed: 0 };

/** Which flows use each lane, and so what is left of it. */
export class Ledger {
  private readonly lanes = new Map<string, Use & { flows: number }>();
  private readonly entries = new Map<Flow, Map<string, Use>>();

  constructor(private readonly gauges: Pick<Gauges, 'stretches' | 'read' | 'load' | 'capacity'>) {}

  /** Brings the flow's entries up to date with its route, booking and traffic. */
  enter(flow: Flow): void {
    this.erase(flow);
    const uses = new Map<string, Use>();
    const directions = {
      out: flow.route ?? [],
      back: flow.sla.oneWay ? [] : (flow.route ?? []).map(reversed).reverse(),
    };
    for (const direction of ['out', 'back'] as const) {
      let sent = flow.traffic.rate(direction);
      for (const stretch of directions[direction]) {
        // What a full queue drops does not load the link behind it.
        sent *= 1 - this.gauges.read(stretch).loss;
        const use = { sent, booked: flow.booked, claimed: Math.max(sent, flow.booked) };
        for (const { key } of this.gauges.stretches.lanes(stretch))
          uses.set(key, sum(uses.get(key) ?? UNUSED, use, 1));
      }
    }
    this.entries.set(flow, uses);
    this.apply(uses, 1);
  }

  erase(flow: Flow): void {
    this.apply(this.entries.get(flow), -1);
    this.entries.delete(flow);
  }

  booked(lane: Lane): number {
    return this.lanes.get(lane.key)?.booked ?? 0;
  }

  /** The capacity, less traffic that has no SLA and the claims of all flows but `flow`. */
  free(lane: Lane, flow?: Flow): number {
    const all = this.lanes.get(lane.key) ?? UNUSED;
    const own = (flow && this.entries.get(flow)?.get(lane.key)) ?? UNUSED;
    const foreign = Math.max(0, this.gauges.load(lane) - all.sent);
    const left = this.gauges.capacity(lane) - foreign - (all.claimed - own.claimed);
    return Math.max(0, Math.round(left));
  }

  /** A stretch as the flow would find it: the worse of its directions, unless the flow is one-way. */
  quality(stretch: Stretch, flow: Flow): Quality {
    const ways = flow.sla.oneWay ? [stretch] : [stretch, reversed(stretch)];
    const readings = ways.map((way) => this.gauges.read(way));
    const lanes = ways.flatMap((way) => this.gauges.stretches.lanes(way));
    return {
      delayMs: Math.max(...readings.map(({ delayMs }) => delayMs)),
      loss: Math.max(...readings.map(({ loss }) => loss)),
      // A way that passes no port has no known limit; it is given one that a search can compute with.
      bandwidth: Math.min(Number.MAX_SAFE_INTEGER, ...lanes.map((lane) => this.free(lane, flow))),
    };
  }

  private apply(uses: ReadonlyMap<string, Use> | undefined, sign: 1 | -1): void {
    for (const [key, use] of uses ?? []) {
      const lane = this.lanes.get(key) ?? { ...UNUSED, flows: 0 };
      if (lane.flows + sign === 0) this.lanes.delete(key);
      else this.lanes.set(key, { ...sum(lane, use, sign), flows: lane.flows + sign });
    }
  }
}

function sum(a: Use, b: Use, sign: 1 | -1): Use {
  return {
    sent: a.sent + sign * b.sent,
    booked: a.booked + sign * b.booked,
    claimed: a.claimed + sign * b.claimed,
  };
}
