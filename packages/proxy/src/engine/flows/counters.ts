import { EVERY_FLOW, Match } from '@flowprism/openflow';
import type { Counts, ReportedFlow } from '@flowprism/openflow';
import type { Transactions } from '../datapath/transactions.ts';
import { asWritten } from '../strategies/listing.ts';
import type { Identity } from '../tables/rule.ts';
import type { Ref } from '../tables/rule-store.ts';
import { awaiting } from '../work.ts';
import type { Work } from '../work.ts';
import type { SliceTables } from './slice-tables.ts';

/** Sums are kept in pages of this many rule ids, so that neither a few rules nor a million cost much. */
const PAGE_BITS = 6;
const [GENERATION, PACKETS, BYTES, WIDTH] = [0, 1, 2, 3];
/** So many rules of a large table are asked for one by one. */
const FEW_RULES = 256;
const ALL_ONES = 2n ** 64n - 1n;

export type Counters = (tables: SliceTables, rule: Identity) => Counts;

/**
 * Asks at once for the counters of the slices' entries within `match`, or at least for those of the `wanted` rules.
 * Gives nothing if the switch does not answer.
 */
export function readCounters(
  transactions: Transactions,
  slices: readonly SliceTables[],
  match: Match,
  wanted?: ArrayLike<Ref>,
): Work<Counters | undefined> {
  const { strategy, datapath, virtual, rules } = slices[0]!;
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
  const take = (flow: ReportedFlow, only: number | undefined) => {
    const sum = asWritten(flow, strategy) ? sums.get(strategy.sliceOf(flow)) : undefined;
    const ref = sum ? sum.tables.entries.identify(flow) : 0;
    if (!sum || ref === 0) return;
    const { store } = sum.tables.rules;
    const [id, generation] = [store.id(ref), BigInt(store.generation(ref))];
    if ((only ?? id) !== id) return;
    let page = sum.pages.get(id >> PAGE_BITS);
    if (!page) sum.pages.set(id >> PAGE_BITS, (page = new BigUint64Array(WIDTH << PAGE_BITS)));
    const at = offsetOf(id);
    if (page[at + GENERATION] !== generation) page[at + PACKETS] = page[at + BYTES] = 0n;
    page[at + GENERATION] = generation;
    page[at + PACKETS] = plus(flow.packets, page[at + PACKETS]);
    page[at + BYTES] = plus(flow.bytes, page[at + BYTES]);
  };
  const { store } = rules;
  const singly =
    slices.length === 1 && wanted && wanted.length <= FEW_RULES && store.size > 64 * wanted.length;
  const questions = singly
    ? Array.from(wanted, (ref) => ({
        filter: strategy.filter(virtual.id, store.match(ref, new Match())),
        only: store.id(ref),
      }))
    : [{ filter: slices.length === 1 ? strategy.filter(virtual.id, match) : wide, only: undefined }];
  return awaiting((done) => {
    let [open, whole] = [questions.length, true];
    const answered = () => --open === 0 && done(whole ? counters : undefined);
    const failed = () => ((whole = false), answered());
    if (!datapath.facts.answersFlowStats || open === 0) return done(undefined);
    for (const { filter, only } of questions)
      transactions.askFlows(filter, (flow) => take(flow, only), answered, failed, true);
  });
}

/** A switch reports all ones for a counter that it does not keep, and so does a sum with one of those. */
export function plus(a: bigint, b = 0n): bigint {
  return a + b > ALL_ONES ? ALL_ONES : a + b;
}

export function isCounted(count: bigint): boolean {
  return count !== ALL_ONES;
}
