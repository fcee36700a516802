/**
 * A guest's rules, outside the JavaScript heap so that a million of them cost the collector nothing.
 *
 * A record is a header, the match's words, and the flow-mod as the guest sent it. It is named by its
 * place in an arena, and lives while it has holders: the table, and requests that may yet be undone.
 * An open-addressed index finds the rule with a given table, rank and match. A rule also has a small
 * id, which it keeps when it is replaced, and a generation, which then changes.
 */
import { randomInt } from 'node:crypto';
import type { Match, PacketKey } from '@flowprism/openflow';
import { copyBytes } from '../wire/batch.ts';
import type { Millis } from '../time.ts';
import { Arena, offsetOf } from './arena.ts';
import type { Ref } from './arena.ts';

export type { Ref };

/** What a scan can tell of a rule without decoding it. */
export const Trait = {
  /** It does more than output to physical ports. */
  ELABORATE: 1,
  /** It is not simply one entry with its own match: `Placement` has its places. */
  SPREAD: 2,
  MODIFIED: 4,
  /** See `ActionSets`. */
  CARRIES_SET: 8,
  RECIRCULATES: 16,
  /** The proxy times it out, since the switch cannot. */
  WATCHED: 32,
} as const;

export interface Identity {
  readonly id: number;
  readonly generation: number;
  readonly installedAt: Millis;
}

/** The header's words, after the arena's own. The time takes two. */
const HOLDERS = 1;
const ID = 2;
const GENERATION = 3;
const HASH = 4;
const POSITION = 5;
const SPAN = 6;
const TRAITS = 7;
const LEVEL = 8;
const TIME = 9;
const HEAD = 11;
const RANK_MASK = 0xffffff;
/** Unknown to guests, so that they cannot aim their rules at one bucket. */
const SEED = randomInt(2 ** 31);

export class RuleStore {
  size = 0;
  readonly #arena = new Arena();
  /** Pairs of hash and record. */
  #index = new Int32Array(8);
  #byId = new Int32Array(0);
  #freeIds: number[] = [];
  #nextId = 0;
  #lastTable = 0;
  /** Left by `find` for the `insert` that follows. */
  #hash = 0;
  #slot = 0;

  get bytes(): number {
    return this.#arena.bytes;
  }

  /** Every table that has held a rule. */
  get tablesUsed(): number[] {
    return Array.from({ length: this.#lastTable + 1 }, (_, tableId) => tableId);
  }

  find(tableId: number, rank: number, match: Match): Ref {
    const position = (tableId << 24) | rank;
    const { bits } = match;
    let hash = Math.imul(SEED ^ position, 0x9e3779b1);
    for (let i = 0, end = 2 * match.span; i < end; i += 2) {
      hash = Math.imul(hash ^ bits[i]! ^ Math.imul(bits[i + 1]!, SEED | 1), 0x85ebca6b);
      hash ^= hash >>> 15;
    }
    hash = Math.imul(hash, 0xc2b2ae35);
    hash ^= hash >>> 16;
    const index = this.#index;
    const wrap = index.length - 2;
    let slot = (hash << 1) & wrap;
    while (index[slot + 1] !== 0 && !(index[slot] === hash && this.#is(index[slot + 1]!, position, match))) {
      slot = (slot + 2) & wrap;
    }
    this.#hash = hash;
    this.#slot = slot;
    return index[slot + 1]!;
  }

  /**
   * Stores a rule under the key of the `find` just before it. The record that it replaces is left with
   * the table's hold on it, for the caller to release.
   */
  insert(tableId: number, rank: number, match: Match, message: DataView, start: number, length: number): Ref {
    const keyWords = 2 * match.span;
    const ref = this.#arena.allocate(HEAD + keyWords + ((length + 3) >> 2));
    const words = this.#arena.words(ref);
    const at = offsetOf(ref);
    words[at + HOLDERS] = 1;
    words[at + HASH] = this.#hash;
    words[at + POSITION] = (tableId << 24) | rank;
    words[at + SPAN] = match.span;
    words[at + TRAITS] = 0;
    const { bits } = match;
    for (let i = 0; i < keyWords; i += 2) {
      words[at + HEAD + i] = bits[i]!;
      words[at + HEAD + i + 1] = bits[i + 1]!;
    }
    copyBytes(message, start, length, this.view(ref), 4 * (at + HEAD + keyWords));
    if (tableId > this.#lastTable) this.#lastTable = tableId;
    const added = this.#index[this.#slot + 1] === 0;
    this.#index[this.#slot] = this.#hash;
    this.#index[this.#slot + 1] = ref;
    if (added && 4 * ++this.size > this.#index.length) this.#growIndex();
    return ref;
  }

  /** Gives a record that was just inserted its identity. */
  name(ref: Ref, id: number, generation: number, installedAt: Millis): void {
    if (id >= this.#byId.length) this.#byId = grown(this.#byId, id + 1);
    this.#byId[id] = ref;
    this.#set(ref, ID, id);
    this.#set(ref, GENERATION, generation);
    const at = 4 * (offsetOf(ref) + TIME);
    this.view(ref).setFloat64(at, installedAt, true);
  }

  /** An id that no rule has. Ids given to `name` from a journal are skipped. */
  freshId(): number {
    for (;;) {
      const id = this.#freeIds.pop() ?? this.#nextId++;
      if (this.byId(id) === 0) return id;
    }
  }

  remove(ref: Ref): void {
    const index = this.#index;
    const wrap = index.length - 2;
    let hole = (this.#get(ref, HASH) << 1) & wrap;
    while (index[hole + 1] !== ref) hole = (hole + 2) & wrap;
    // Pull later records of the run back, so that look-ups need no tombstones.
    for (let slot = (hole + 2) & wrap; index[slot + 1] !== 0; slot = (slot + 2) & wrap) {
      if (((slot - (index[slot]! << 1)) & wrap) < ((slot - hole) & wrap)) continue;
      index[hole] = index[slot]!;
      index[hole + 1] = index[slot + 1]!;
      hole = slot;
    }
    index[hole + 1] = 0;
    this.#byId[this.id(ref)] = 0;
    this.#freeIds.push(this.id(ref));
    this.size--;
    this.release(ref);
  }

  /** Stores bytes that are no rule, until they are released. */
  keep(message: DataView, start: number, length: number): Ref {
    const ref = this.#arena.allocate(HEAD + ((length + 3) >> 2));
    this.#set(ref, HOLDERS, 1);
    this.#set(ref, SPAN, 0);
    copyBytes(message, start, length, this.view(ref), this.messageAt(ref));
    return ref;
  }

  retain(ref: Ref): void {
    this.#arena.words(ref)[offsetOf(ref) + HOLDERS]!++;
  }

  release(ref: Ref): void {
    if (--this.#arena.words(ref)[offsetOf(ref) + HOLDERS]! === 0) this.#arena.free(ref);
  }

  byId(id: number): Ref {
    return id < this.#byId.length ? this.#byId[id]! : 0;
  }

  id(ref: Ref): number {
    return this.#get(ref, ID);
  }

  generation(ref: Ref): number {
    return this.#get(ref, GENERATION);
  }

  installedAt(ref: Ref): Millis {
    return this.view(ref).getFloat64(4 * (offsetOf(ref) + TIME), true);
  }

  tableId(ref: Ref): number {
    return this.#get(ref, POSITION) >>> 24;
  }

  rank(ref: Ref): number {
    return this.#get(ref, POSITION) & RANK_MASK;
  }

  traits(ref: Ref): number {
    return this.#get(ref, TRAITS);
  }

  setTraits(ref: Ref, traits: number): void {
    this.#set(ref, TRAITS, traits);
  }

  /** The band of the one entry of a rule that is not spread. */
  level(ref: Ref): number {
    return this.#get(ref, LEVEL);
  }

  setLevel(ref: Ref, level: number): void {
    this.#set(ref, LEVEL, level);
  }

  view(ref: Ref): DataView {
    return this.#arena.view(ref);
  }

  /** Where the message starts in `view`. */
  messageAt(ref: Ref): number {
    return 4 * (offsetOf(ref) + HEAD + 2 * this.#get(ref, SPAN));
  }

  /** A copy of the message, or of its first `limit` bytes. */
  message(ref: Ref, limit = Infinity): Buffer {
    const at = this.messageAt(ref);
    const view = this.view(ref);
    return Buffer.from(new Uint8Array(view.buffer, at, Math.min(limit, view.getUint16(at + 2))));
  }

  /** Fills `into` with the rule's match. */
  match(ref: Ref, into: Match): Match {
    into.clear();
    const words = this.#arena.words(ref);
    const span = this.#get(ref, SPAN);
    for (let word = 0, at = offsetOf(ref) + HEAD; word < span; word++, at += 2) {
      into.put(word, words[at]!, words[at + 1]!);
    }
    return into;
  }

  matches(ref: Ref, key: PacketKey): boolean {
    const words = this.#arena.words(ref);
    const span = this.#get(ref, SPAN);
    for (let word = 0, at = offsetOf(ref) + HEAD; word < span; word++, at += 2) {
      if ((key[word]! & words[at + 1]!) !== words[at]) return false;
    }
    return true;
  }

  /** The rules that pass `test`, in the order of their ids. */
  scan(test: (ref: Ref) => boolean): Ref[] {
    const found: Ref[] = [];
    if (this.size > 0) for (const ref of this.#byId) if (ref !== 0 && test(ref)) found.push(ref);
    return found;
  }

  #is(ref: Ref, position: number, match: Match): boolean {
    const words = this.#arena.words(ref);
    const at = offsetOf(ref);
    if (words[at + POSITION] !== position || words[at + SPAN] !== match.span) return false;
    const { bits } = match;
    for (let i = 0, end = 2 * match.span; i < end; i += 2) {
      if (words[at + HEAD + i] !== bits[i] || words[at + HEAD + i + 1] !== bits[i + 1]) return false;
    }
    return true;
  }

  #get(ref: Ref, word: number): number {
    return this.#arena.words(ref)[offsetOf(ref) + word]!;
  }

  #set(ref: Ref, word: number, value: number): void {
    this.#arena.words(ref)[offsetOf(ref) + word] = value;
  }

  #growIndex(): void {
    const old = this.#index;
    const index = (this.#index = new Int32Array(2 * old.length));
    const wrap = index.length - 2;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let slot = (old[from]! << 1) & wrap;
      while (index[slot + 1] !== 0) slot = (slot + 2) & wrap;
      index[slot] = old[from]!;
      index[slot + 1] = old[from + 1]!;
    }
  }
}

function grown(array: Int32Array, needed: number): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(Math.max(needed, 2 * array.length));
  larger.set(array);
  return larger;
}
