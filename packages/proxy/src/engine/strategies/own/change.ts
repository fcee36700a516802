/** What takes a switch from one set of the proxy's own entries to another, in the order that transition.ts explains. */
import { FlowCommand } from '@flowprism/openflow';
import type { FlowMod, Message } from '@flowprism/openflow';
import { forEach } from '../../work.ts';
import type { Work } from '../../work.ts';
import { OWN_COOKIE } from '../entry.ts';
import { RECORDS_PER_STEP } from './entry-set.ts';
import type { EntrySet } from './entry-set.ts';
import { command, deletion, positionOf, steps } from '../transition.ts';
import type { Contents, LazySteps } from '../transition.ts';

/** A change of more entries than this has its messages made as the switch takes them. */
const FEW_CHANGES = 128;

export interface OwnChange {
  readonly from: EntrySet;
  readonly to: EntrySet;
  /** Records of `to`, from the highest priority down, and of `from`, from the lowest up. */
  readonly written: Int32Array;
  readonly removed: Int32Array;
}

export function* changeOf(from: EntrySet, to: EntrySet): Work<OwnChange> {
  if (from === to) return { from, to, written: new Int32Array(), removed: new Int32Array() };
  const kept = new Uint8Array(from.length);
  const written = yield* byPriority(to, (record) => {
    const twin = from.twinOf(to, record);
    if (twin >= 0) kept[twin] = 1;
    return twin < 0 || !to.sameInstructions(record, from, twin);
  });
  const removed = yield* byPriority(from, (record) => kept[record] === 0);
  // Within a priority the order is free.
  return { from, to, written: written.reverse(), removed };
}

/** The chosen records, from the lowest priority up. */
function* byPriority(entries: EntrySet, chosen: (record: number) => boolean): Work<Int32Array> {
  const records = new Int32Array(entries.length);
  const counts = new Map<number, number>();
  let length = 0;
  for (let record = 0; record < entries.length; record++) {
    if (entries.counts(record) && chosen(record)) {
      records[length++] = record;
      counts.set(entries.priority(record), (counts.get(entries.priority(record)) ?? 0) + 1);
    }
    if ((record + 1) % RECORDS_PER_STEP === 0) yield;
  }
  const ends = new Map<number, number>();
  let end = 0;
  for (const priority of Uint16Array.from(counts.keys()).sort()) {
    ends.set(priority, (end += counts.get(priority)!));
    if (ends.size % RECORDS_PER_STEP === 0) yield;
  }
  const sorted = new Int32Array(length);
  for (let i = 0; i < length; i++) {
    const priority = entries.priority(records[i]!);
    const place = ends.get(priority)! - 1;
    ends.set(priority, place);
    sorted[place] = records[i]!;
    if ((i + 1) % RECORDS_PER_STEP === 0) yield;
  }
  return sorted;
}

/**
 * As `steps`, with a change of the proxy's own entries besides. It adds to `before` and `after` those that
 * it sends one by one. If `listed`, the old entries are in the switch's words, so a delete may hit a new entry that
 * it words otherwise: the adds are then sent once more at the end.
 */
export function* stepsWith(
  change: OwnChange,
  before: Contents,
  after: Contents,
  listed: boolean,
): Work<LazySteps> {
  const { from, to, written, removed } = change;
  if (from === to) return yield* steps(before, after);
  const few = written.length + removed.length <= FEW_CHANGES;
  const [apartFrom, apartTo] = [new Set<number>(), new Set<number>()];
  const takeApart = (key: string) => {
    takeInto(before, from, key, apartFrom);
    takeInto(after, to, key, apartTo);
  };
  for (const record of few ? written : []) takeApart(to.entry(record).key);
  for (const record of few ? removed : []) takeApart(from.entry(record).key);
  // A guest's entry may take the place of one of the proxy's, or give its place to one.
  for (const { entries } of [before, after]) yield* forEach(entries.keys(), takeApart);
  const plain = yield* steps(before, after);
  if (few) return plain;

  const write = (record: number) =>
    command(from.twinOf(to, record) < 0 ? FlowCommand.ADD : FlowCommand.MODIFY_STRICT, to.entry(record));

  const writes = new Queue(to, written, apartTo, write);
  const deletes = new Queue(from, removed, apartFrom, (record) => deletion(from.entry(record)));
  function* phases(): Iterable<Iterable<Message>> {
    for (const phase of plain.phases) {
      const first = phase[0]!;
      const adds = first.type === 'flowMod' && first.command !== FlowCommand.DELETE_STRICT;
      if (adds) yield* writes.take((position) => position >= positionOf(first));
      else if (first.type === 'flowMod' || phase === plain.last) {
        yield* writes.take();
        yield* deletes.take((position) => first.type !== 'flowMod' || position <= positionOf(first));
      }
      yield phase;
    }
    yield* writes.take();
    yield* deletes.take();
    if (
      listed &&
      (removed.length > 0 || [...plain.removed.values()].some(({ cookie }) => cookie === OWN_COOKIE))
    )
      yield* new Queue(to, written, apartTo, (record) => command(FlowCommand.ADD, to.entry(record))).take();
  }
  return { ...plain, phases: phases() };
}

function takeInto({ entries }: Contents, own: EntrySet, key: string, taken: Set<number>): void {
  const record = own.find(key);
  if (record < 0 || taken.has(record)) return;
  entries.set(key, own.entry(record));
  taken.add(record);
}

/** Records that wait to be made into messages. */
class Queue {
  #next = 0;

  constructor(
    private readonly entries: EntrySet,
    private readonly records: Int32Array,
    private readonly skipped: ReadonlySet<number>,
    private readonly modOf: (record: number) => FlowMod,
  ) {}

  /** A phase for each priority, for as long as their positions are due. Each must be read before the next is taken. */
  *take(isDue: (position: number) => boolean = () => true): Iterable<Iterable<Message>> {
    const { entries, records } = this;
    while (this.#next < records.length) {
      const priority = entries.priority(records[this.#next]!);
      if (!isDue(positionOf({ tableId: entries.tableId, priority }))) return;
      yield this.#messages(priority);
    }
  }

  *#messages(priority: number): Iterable<Message> {
    const { entries, records } = this;
    for (; this.#next < records.length && entries.priority(records[this.#next]!) === priority; this.#next++)
      if (!this.skipped.has(records[this.#next]!)) yield this.modOf(records[this.#next]!);
  }
}
