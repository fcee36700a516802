import { FlowModView } from '@flowprism/openflow';
import type { Compiled, Compiler, Encoded } from '../actions/compiler.ts';
import { sameEntry } from '../strategies/entry.ts';
import type { Address, Entries, Entry } from '../strategies/entry.ts';
import { GENERATION_MASK } from '../strategies/flat.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import { Place, Places } from '../tables/places.ts';
import { MISS_RANK } from '../tables/rule.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { Rules } from '../tables/rules.ts';
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import type { EntryWriter } from './entry-writer.ts';

const stored = new FlowModView();
const reported = new Place();

export interface EntryParts {
  readonly policy: SlicePolicy;
  readonly strategy: Strategy;
  readonly rules: Rules;
  readonly compiler: Compiler;
  readonly writer: EntryWriter;
}

/** Says which entries stand for a slice's rules, and which rule an entry stands for. It changes nothing. */
export class EntryFinder {
  readonly #parts: EntryParts;
  /** A rule in many pieces is asked for many times in a row. */
  #last: { ref: Ref; writes: number; epoch: number; program: Compiled } | undefined;

  constructor(parts: EntryParts) {
    this.#parts = parts;
  }

  /** Fills in the place's slot, and whose entry is there. `source` is as in `Placement.holder`. */
  look(place: Place, source = -1): Ref {
    const { placement, priorities } = this.#parts.rules;
    place.slot = priorities.get(place.rank)?.slot ?? 0;
    place.before = placement.holder(place, source);
    place.wasSolitary = place.before !== 0 && placement.solitary(place.before);
    return place.before;
  }

  load(
    ref: Ref,
    place: Place,
    solitary = this.#parts.rules.placement.solitary(ref),
    known?: FlowModView,
  ): EntryWriter {
    const { writer, policy, rules } = this.#parts;
    return writer.load(policy, rules.store, ref, place, solitary, known);
  }

  encode(ref: Ref, place: Place): Encoded {
    const { compiler, rules } = this.#parts;
    let last = this.#last;
    if (last?.ref !== ref || last.writes !== rules.writes || last.epoch !== compiler.epoch) {
      const program = compiler.stored(rules.store.read(ref, stored));
      last = this.#last = { ref, writes: rules.writes, epoch: compiler.epoch, program };
    }
    return compiler.encode(last.program, place.match);
  }

  entry(ref: Ref, place: Place, solitary?: boolean): Entry {
    const { instructions } = this.encode(ref, place);
    return this.load(ref, place, solitary).entry(instructions);
  }

  at(place: Place): Entry | undefined {
    return this.look(place) === 0 ? undefined : this.entry(place.before, place);
  }

  /** Adds the entries that are in these places now. */
  *collect(places: Iterable<Place>, into: Entries): Work {
    let count = 0;
    for (const place of places) {
      const entry = this.at(place);
      if (entry) into.set(entry.key, entry);
      if (++count % STRIDE === 0) yield;
    }
  }

  /** The places of these rules, or of all. Rules may come and go meanwhile, so use `look` on each. */
  *places(ids?: Iterable<number>): Generator<Place> {
    const { store, placement } = this.#parts.rules;
    const places = new Places();
    for (const id of ids ?? store.ids()) {
      const ref = store.byId(id);
      if (ref !== 0) yield* placement.placesOf(ref, places.clear());
    }
  }

  /** The rule that a reported entry of this slice stands for. On flat its cookie says so, wherever it is. */
  identify(entry: Address): Ref {
    const { strategy, rules } = this.#parts;
    if (strategy.name !== 'flat') return this.placeOf(entry)?.before ?? 0;
    const ref = rules.store.byId(entry.cookieLow);
    return ref !== 0 && ((rules.store.generation(ref) ^ entry.cookieHigh) & GENERATION_MASK) === 0 ? ref : 0;
  }

  /** The slice's place at this table, priority and match, with its entry loaded. It is good until the next call. */
  placeOf(entry: Address): Place | undefined {
    const { strategy, rules, policy } = this.#parts;
    strategy.placeOf(entry, policy.layout, reported);
    if (reported.tableId < 0 || (reported.level < 0 && !reported.point)) return undefined;
    reported.rank = reported.slot < 0 ? MISS_RANK : rules.priorities.rankAt(reported.slot);
    return this.look(reported) !== 0 && sameEntry(this.load(reported.before, reported), entry)
      ? reported
      : undefined;
  }
}
