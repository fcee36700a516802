import { EVERY_FLOW } from '@flowprism/openflow';
import type { Counts, Match } from '@flowprism/openflow';
import type { Transactions } from '../datapath/transactions.ts';
import { asWritten } from '../strategies/listing.ts';
import type { Identity } from '../tables/rule.ts';
import { awaiting } from '../work.ts';
import type { Work } from '../work.ts';
import type { SliceTables } from './slice-tables.ts';

/** Sums are kept in pages of this many rule ids, so that neither a few rules nor a million cost much. */
const PAGE_BITS = 6;
const [GENERATION, PACKETS, BYTES, WIDTH] = [0, 1, 2, 3];
const ALL_ONES = 2n ** 64n - 1n;

export type Counters = (tables: SliceTables, rule: Identity) => Counts;

/** Asks at once for the counters of the slices' entries within `match`. Gives nothing if the switch does not answer. */
export function readCounters(
  transactions: Transactions,
  slices: readonly SliceTables[],
  match: Match,
): Work<Counters | undefined> {
  const { strategy, datapath, virtual } = slices[0]!;
  const sums = new Map(
    slices.map((tables) => [tables.virtual.id, { tables, pages: new Map<number, BigUint64Array>() }]),
  );
  const offsetOf = (id: number) => WIDTH * (id & ((1 << PAGE_BITS) - 1));
  const counters: Counters = (tables, { id, generation }) => {
    const [page, at] = [sums.get(tables.virtual.id)?.pages.get(id >> PAGE_BITS), offsetOf(id)];
    const listed = page?.[at + GENERATION] === BigInt(generation) ? page : undefined;
    const { packets = 0n, bytes = 0n } = tables.flows.tallies.get(generation) ?? {};
    return { packets: plus(packets, listed?.[at + PACKETS]), bytes: plus(bytes, listed?.[at + BYTES]) };
  };
  const wide = { ...EVERY_FLOW, match: strategy.first.dialect.widen(match.without('metadata')) };
  return awaiting((done) => {
    if (!datapath.facts.answersFlowStats) return done(undefined);
    transactions.askFlows(
      slices.length === 1 ? strategy.filter(virtual.id, match) : wide,
      (flow) => {
        const sum = asWritten(flow, strategy) ? sums.get(strategy.sliceOf(flow)) : undefined;
        const ref = sum ? sum.tables.entries.identify(flow) : 0;
        if (!sum || ref === 0) return;
        const { store } = sum.tables.rules;
        const [id, generation] = [store.id(ref), BigInt(store.generation(ref))];
        let page = sum.pages.get(id >> PAGE_BITS);
        if (!page) sum.pages.set(id >> PAGE_BITS, (page = new BigUint64Array(WIDTH << PAGE_BITS)));
        const at = offsetOf(id);
        if (page[at + GENERATION] !== generation) page[at + PACKETS] = page[at + BYTES] = 0n;
        page[at + GENERATION] = generation;
        page[at + PACKETS] = plus(flow.packets, page[at + PACKETS]);
        page[at + BYTES] = plus(flow.bytes, page[at + BYTES]);
      },
      () => done(counters),
      () => done(undefined),
      true,
    );
  });
}

/** A switch reports all ones for a counter that it does not keep, and so does a sum with one of those. */
export function plus(a: bigint, b = 0n): bigint {
  return a + b > ALL_ONES ? ALL_ONES : a + b;
}

export function isCounted(count: bigint): boolean {
  return count !== ALL_ONES;
}
