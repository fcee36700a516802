/**
 * A guest's rules. A record is a header, the match, and the flow-mod as the guest sent it. It lives while it has
 * holders: the table, and requests that may yet be undone. A rule also has a small id, which it keeps when it is
 * replaced, and a generation, which then changes.
 */
import { bytesIn, Match } from '@flowprism/openflow';
import type { FlowModView } from '@flowprism/openflow';
import type { Millis } from '../time.ts';
import { copyBytes } from '../wire/batch.ts';
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import { offsetOf } from './arena.ts';
import type { Ref } from './arena.ts';
import { IntList } from './int-list.ts';
import { FIRST_FIELD, MatchMap, POSITION } from './match-map.ts';
import { positionOf, RANK_BITS, RANK_MASK } from './rule.ts';

export type { Ref };

/** What can be told of a rule without decoding it. */
export const Trait = {
  /** It does more than output to physical ports. */
  ELABORATE: 1,
  /** It is not simply one entry with its own match: `Placement` has its places. */
  SPREAD: 2,
  MODIFIED: 4,
  /** See `ActionSets`. */
  CARRIES_SET: 8,
  RECIRCULATES: 16,
  /** It has no entry that sees all its packets and no others, so the switch cannot tell when it is idle. */
  WATCHED: 32,
  TIMED: 64,
} as const;

const HOLDERS = FIRST_FIELD;
const ID = FIRST_FIELD + 1;
const GENERATION = FIRST_FIELD + 2;
const TRAITS = FIRST_FIELD + 3;
/** For `Placement`. */
export const PLACEMENT = FIRST_FIELD + 4;
/** It takes two words. */
const TIME = FIRST_FIELD + 5;

export class RuleStore extends MatchMap {
  /** No rule has an id this high, or a table after this one. */
  idLimit = 0;
  lastTable = 0;
  /** The number of rules in each table. */
  readonly sizes = [0];
  #byId = new Int32Array(0);
  #freeIds = new IntList();
  #nextId = 0;

  constructor() {
    super(TIME + 2 - FIRST_FIELD);
  }

  rule(tableId: number, rank: number, match: Match): Ref {
    return this.find(positionOf(tableId, rank), match);
  }

  /** Stores a rule. The record that it replaces is left with the table's hold on it, for the caller to release. */
  insert(mod: FlowModView, rank: number, hash: number, replaced: Ref, traits: number): Ref {
    const length = mod.end - mod.start;
    const ref = this.create(hash, positionOf(mod.tableId, rank), mod.match, (length + 3) >> 2);
    this.set(ref, HOLDERS, 1);
    this.set(ref, TRAITS, traits | (mod.idleTimeout + mod.hardTimeout > 0 ? Trait.TIMED : 0));
    copyBytes(mod.view, mod.start, length, this.view(ref), this.extraAt(ref));
    this.swap(replaced, ref);
    while (mod.tableId > this.lastTable) this.sizes[++this.lastTable] = 0;
    if (replaced === 0) this.sizes[mod.tableId]!++;
    return ref;
  }

  /** Gives a record that was just inserted its identity. */
  name(ref: Ref, id: number, generation: number, installedAt: Millis): void {
    if (id >= this.#byId.length) {
      const larger = new Int32Array(2 * id + 2);
      larger.set(this.#byId);
      this.#byId = larger;
    }
    if (id >= this.idLimit) this.idLimit = id + 1;
    this.#byId[id] = ref;
    this.set(ref, ID, id);
    this.set(ref, GENERATION, generation);
    this.view(ref).setFloat64(4 * (offsetOf(ref) + TIME), installedAt, true);
  }

  /** An id that no rule has. Ids given to `name` from a journal are skipped. */
  freshId(): number {
    for (;;) {
      const id = this.#freeIds.length > 0 ? this.#freeIds.pop() : this.#nextId++;
      if (this.byId(id) === 0) return id;
    }
  }

  remove(ref: Ref): void {
    this.swap(ref, 0);
    this.#byId[this.id(ref)] = 0;
    this.sizes[this.tableId(ref)]!--;
    this.#freeIds.push(this.id(ref));
    this.release(ref);
    if (this.size > 0 || this.idLimit < STRIDE) return;
    this.#freeIds = new IntList();
    this.idLimit = this.#nextId = 0;
  }

  override close(): void {
    this.idLimit = 0;
    super.close();
  }

  /** Stores the start of a message that is no rule, until it is released. */
  keep(message: DataView, start: number, length: number): Ref {
    const ref = this.create(0, length, Match.ALL, (length + 3) >> 2);
    this.set(ref, HOLDERS, 1);
    this.set(ref, ID, -1);
    copyBytes(message, start, length, this.view(ref), this.extraAt(ref));
    return ref;
  }

  retain(ref: Ref): Ref {
    this.words(ref)[offsetOf(ref) + HOLDERS]!++;
    return ref;
  }

  release(ref: Ref): void {
    if (ref !== 0 && --this.words(ref)[offsetOf(ref) + HOLDERS]! === 0) this.free(ref);
  }

  byId(id: number): Ref {
    return id >>> 0 < this.idLimit ? this.#byId[id]! : 0;
  }

  /** The table's record of the same rule, modified since or not; zero if that has gone. */
  living(ref: Ref): Ref {
    const current = this.byId(this.id(ref));
    return current !== 0 && this.generation(current) === this.generation(ref) ? current : 0;
  }

  id(ref: Ref): number {
    return this.get(ref, ID);
  }

  generation(ref: Ref): number {
    return this.get(ref, GENERATION);
  }

  installedAt(ref: Ref): Millis {
    return this.view(ref).getFloat64(4 * (offsetOf(ref) + TIME), true);
  }

  position(ref: Ref): number {
    return this.get(ref, POSITION);
  }

  tableId(ref: Ref): number {
    return this.get(ref, POSITION) >> RANK_BITS;
  }

  rank(ref: Ref): number {
    return this.get(ref, POSITION) & RANK_MASK;
  }

  traits(ref: Ref): number {
    return this.get(ref, TRAITS);
  }

  /** Sets those of the traits in `which` that are in `traits`, and clears the others. */
  mark(ref: Ref, which: number, traits = which): void {
    this.set(ref, TRAITS, (this.traits(ref) & ~which) | traits);
  }

  /** Reads all of the rule but its match. `into` is good until the next record is made. */
  fields(ref: Ref, into: FlowModView): FlowModView {
    return into.readFixed(this.view(ref), this.extraAt(ref));
  }

  read(ref: Ref, into: FlowModView): FlowModView {
    this.match(ref, into.match);
    return this.fields(ref, into);
  }

  /** A copy of the message, or of as much as was kept. */
  message(ref: Ref): Buffer {
    const at = this.extraAt(ref);
    return Buffer.from(
      bytesIn(this.view(ref), at, this.id(ref) < 0 ? at + this.get(ref, POSITION) : undefined),
    );
  }

  *ids(): Generator<number> {
    for (let id = 0; id < this.idLimit; id++) if (this.#byId[id] !== 0) yield id;
  }

  /** Visits the rules in the order of their ids. Rules may come and go meanwhile. */
  *scan(visit: (ref: Ref) => void): Work {
    for (let id = 0; id < this.idLimit; id++) {
      if (this.#byId[id] !== 0) visit(this.#byId[id]!);
      if (id % STRIDE === STRIDE - 1) yield;
    }
  }
}
