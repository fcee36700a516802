import { EVERY_FLOW, Match } from '@flowprism/openflow';
import type { Channel } from '../../switches/channel.ts';
import type { Rule } from '../../switches/rule.ts';
import { RateMeter } from '../measurement/rate.ts';

export type Direction = 'out' | 'back';

/** What a flow sends, from the counters of the rules that first see its packets. Those change when it moves. */
export class Traffic {
  /** A switch owes its counters, so the flow's silence proves nothing. */
  unread = false;
  private readonly sides = { out: side(), back: side() };

  constructor(public activeAt: number) {}

  /** Bits a second. */
  rate(direction: Direction): number {
    return 8 * this.sides[direction].meter.perSecond;
  }

  /** Takes the bytes of each of its rules, by cookie, as they were at `readAt`. True if they have grown. */
  record(direction: Direction, counts: ReadonlyMap<bigint, bigint>, now: number, readAt = now): boolean {
    const state = this.sides[direction];
    const before = state.total;
    for (const [cookie, bytes] of counts) {
      // A rule that replaces another may inherit its count, so its first reading is only a starting point.
      const earlier = state.counts.get(cookie) ?? (state.counts.size > 0 ? bytes : 0n);
      if (bytes > earlier) state.total += bytes - earlier;
    }
    if (counts.size > 0) state.counts = counts;
    state.meter.record(readAt, state.total);
    if (state.total > before) this.activeAt = now;
    return state.total > before;
  }
}

function side(): { meter: RateMeter; total: bigint; counts: ReadonlyMap<bigint, bigint> } {
  return { meter: new RateMeter(), total: 0n, counts: new Map() };
}

/** The bytes of these rules and perhaps others, by cookie, in one request that is as narrow as they allow. */
export async function countBytes(channel: Channel, rules: readonly Rule[]): Promise<Map<bigint, bigint>> {
  const match = (['in_port', 'eth_type', 'ipv4_src', 'ipv4_dst'] as const).reduce((common, field) => {
    const value = rules[0]!.match.exact(field);
    return value !== undefined && rules.every((rule) => rule.match.exact(field) === value)
      ? common.with(field, value)
      : common;
  }, Match.ALL);
  const parts = await channel.stats({ kind: 'flow', ...EVERY_FLOW, match });
  return new Map(parts.flatMap(({ entries }) => entries).map(({ cookie, bytes }) => [cookie, bytes]));
}
