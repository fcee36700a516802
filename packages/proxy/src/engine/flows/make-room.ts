import { ALL_TABLES, FlowCommand, Match } from '@flowprism/openflow';
import type { OnError } from '../datapath/transactions.ts';
import { hashAt } from '../strategies/entry.ts';
import type { Place } from '../tables/places.ts';
import type { Move } from '../tables/priorities.ts';
import { Selection } from '../tables/selection.ts';
import { awaiting, forEach, STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import type { SliceTables } from './slice-tables.ts';

/** Makes sure that a rank has a slot, by moving the entries of its neighbours. */
export function* makeRoom(tables: SliceTables, rank: number): Work {
  const { virtual, rules, shared, entries } = tables;
  // Entries that the switch is about to refuse would be moved too, and in a full table take the room of others.
  yield* virtual.confirmed();
  const moved: number[][] = [];
  const vacated = new Set<number>();
  let refused = false;
  yield* awaiting((done) =>
    shared.rearrange(
      (function* () {
        if (virtual.closed) return;
        virtual.frozen = true;
        for (const each of rules.priorities.roomFor(rank)) {
          moved.push(yield* move(tables, each, vacated, () => (refused = true)));
          yield;
        }
        tables.thaw();
        done();
      })(),
    ),
  );
  yield* virtual.confirmed();
  // A full table refuses the new entries until the old ones are gone, so they are sent a second time.
  if (refused) yield* forEach(entries.places(moved.flat()), (place) => add(tables, place, shared.failed));
}

/**
 * The slot is free and in order, so a rule acts alike from there and from its old one. Gives the rules' ids.
 * `vacated` has the hashes of the entries deleted since the last barrier, which no add may overtake.
 */
function* move(
  tables: SliceTables,
  { tier, slot }: Move,
  vacated: Set<number>,
  onError: OnError,
): Work<number[]> {
  const { virtual, rules, shared, entries, datapath } = tables;
  const ids: number[] = [];
  const oldSlot = tier.slot;
  yield* rules.index.visit(new Selection().in(ALL_TABLES, Match.ALL, tier.rank), (ref) =>
    ids.push(rules.store.id(ref)),
  );
  rules.priorities.move(tier, slot);
  const barrier = () => (vacated.clear(), virtual.transactions.barrier());
  yield* forEach(entries.places(ids), (place) => {
    if (entries.look(place) !== 0 && vacated.has(hashAt(entries.load(place.before, place)))) barrier();
    add(tables, place, onError);
  });
  barrier();
  yield* forEach(entries.places(ids), (place) => {
    if (place.point || entries.look(place) !== place.owner) return;
    place.slot = oldSlot;
    const entry = entries.load(place.before, place);
    const xid = virtual.transactions.open(shared.failed);
    shared.removals.expect(entry, entry.flags, datapath.now);
    if (ids.length <= STRIDE) vacated.add(hashAt(entry));
    entry.delete(xid);
  });
  if (ids.length > STRIDE) barrier();
  return ids;
}

function add({ entries, virtual }: SliceTables, place: Place, onError: OnError): void {
  if (place.point || entries.look(place) !== place.owner) return;
  const { words } = entries.encode(place.before, place);
  const xid = virtual.transactions.open(onError);
  const entry = entries.load(place.before, place);
  entry.write(FlowCommand.ADD, entry.flags, words, xid);
}
