/**
 * A guest's rules, outside the JavaScript heap so that a million of them cost the collector nothing.
 *
 * A record is a header, the match's words, and the flow-mod as the guest sent it. It is named by its
 * offset in one arena, and lives while it has holders: the table, and requests that may yet be undone.
 * An open-addressed index finds the rule with a given table, rank and match. A rule also has a small
 * id, which it keeps when it is replaced, and a generation, which then changes.
 */
import { randomInt } from 'node:crypto';
import type { Match, PacketKey } from '@flowprism/openflow';
import { copyBytes } from '../connections/batch.ts';
import type { Millis } from '../time.ts';

/** Zero is no record. */
export type Ref = number;

/** What a scan can tell of a rule without decoding it. */
export const Trait = {
  /** It does more than output to physical ports. */
  ELABORATE: 1,
  /** It is not simply one entry with its own match: `Placement` has its places. */
  SPREAD: 2,
  MODIFIED: 4,
} as const;

export interface Identity {
  readonly id: number;
  readonly generation: number;
  readonly installedAt: Millis;
}

/** The header's words. The time takes two. */
const SIZE = 0;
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
  #words = new Int32Array(0);
  #view = new DataView(this.#words.buffer);
  #top = 4;
  /** For each record size, the first free record; each holds the next in its ID word. */
  readonly #free: number[] = [];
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
    return this.#top * 4;
  }

  /** Every table that has held a rule. */
  get tablesUsed(): number[] {
    return Array.from({ length: this.#lastTable + 1 }, (_, tableId) => tableId);
  }

  get view(): DataView {
    return this.#view;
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
    const ref = this.#allocate(HEAD + keyWords + ((length + 3) >> 2));
    const words = this.#words;
    words[ref + HOLDERS] = 1;
    words[ref + HASH] = this.#hash;
    words[ref + POSITION] = (tableId << 24) | rank;
    words[ref + SPAN] = match.span;
    words[ref + TRAITS] = 0;
    const { bits } = match;
    for (let i = 0; i < keyWords; i += 2) {
      words[ref + HEAD + i] = bits[i]!;
      words[ref + HEAD + i + 1] = bits[i + 1]!;
    }
    copyBytes(message, start, length, this.#view, 4 * (ref + HEAD + keyWords));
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
    this.#words[ref + ID] = id;
    this.#words[ref + GENERATION] = generation;
    this.#view.setFloat64(4 * (ref + TIME), installedAt, true);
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
    let hole = (this.#words[ref + HASH]! << 1) & wrap;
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
    const ref = this.#allocate(HEAD + ((length + 3) >> 2));
    this.#words[ref + HOLDERS] = 1;
    this.#words[ref + SPAN] = 0;
    copyBytes(message, start, length, this.#view, 4 * (ref + HEAD));
    return ref;
  }

  retain(ref: Ref): void {
    this.#words[ref + HOLDERS]!++;
  }

  release(ref: Ref): void {
    const words = this.#words;
    if (--words[ref + HOLDERS]! > 0) return;
    const bin = binOf(words[ref + SIZE]!);
    words[ref + ID] = this.#free[bin]!;
    this.#free[bin] = ref;
  }

  byId(id: number): Ref {
    return id < this.#byId.length ? this.#byId[id]! : 0;
  }

  id(ref: Ref): number {
    return this.#words[ref + ID]!;
  }

  generation(ref: Ref): number {
    return this.#words[ref + GENERATION]!;
  }

  installedAt(ref: Ref): Millis {
    return this.#view.getFloat64(4 * (ref + TIME), true);
  }

  tableId(ref: Ref): number {
    return this.#words[ref + POSITION]! >>> 24;
  }

  rank(ref: Ref): number {
    return this.#words[ref + POSITION]! & RANK_MASK;
  }

  traits(ref: Ref): number {
    return this.#words[ref + TRAITS]!;
  }

  setTraits(ref: Ref, traits: number): void {
    this.#words[ref + TRAITS] = traits;
  }

  /** The band of the one entry of a rule that is not spread. */
  level(ref: Ref): number {
    return this.#words[ref + LEVEL]!;
  }

  setLevel(ref: Ref, level: number): void {
    this.#words[ref + LEVEL] = level;
  }

  /** Where the message starts in `view`. */
  messageAt(ref: Ref): number {
    return 4 * (ref + HEAD + 2 * this.#words[ref + SPAN]!);
  }

  /** A copy of the message, or of its first `limit` bytes. */
  message(ref: Ref, limit = Infinity): Buffer {
    const at = this.messageAt(ref);
    return Buffer.from(new Uint8Array(this.#words.buffer, at, Math.min(limit, this.#view.getUint16(at + 2))));
  }

  /** Fills `into` with the rule's match. */
  match(ref: Ref, into: Match): Match {
    into.clear();
    for (let word = 0, at = ref + HEAD; word < this.#words[ref + SPAN]!; word++, at += 2) {
      into.put(word, this.#words[at]!, this.#words[at + 1]!);
    }
    return into;
  }

  matches(ref: Ref, key: PacketKey): boolean {
    for (let word = 0, at = ref + HEAD; word < this.#words[ref + SPAN]!; word++, at += 2) {
      if ((key[word]! & this.#words[at + 1]!) !== this.#words[at]) return false;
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
    const words = this.#words;
    if (words[ref + POSITION] !== position || words[ref + SPAN] !== match.span) return false;
    const { bits } = match;
    for (let i = 0, end = 2 * match.span; i < end; i += 2) {
      if (words[ref + HEAD + i] !== bits[i] || words[ref + HEAD + i + 1] !== bits[i + 1]) return false;
    }
    return true;
  }

  #allocate(needed: number): Ref {
    const size = needed <= 128 ? (needed + 3) & ~3 : 2 << (31 - Math.clz32(needed - 1));
    const bin = binOf(size);
    while (this.#free.length <= bin) this.#free.push(0);
    let ref = this.#free[bin]!;
    if (ref !== 0) {
      this.#free[bin] = this.#words[ref + ID]!;
      return ref;
    }
    ref = this.#top;
    this.#top += size;
    if (this.#top > this.#words.length) {
      this.#words = grown(this.#words, this.#top);
      this.#view = new DataView(this.#words.buffer);
    }
    this.#words[ref + SIZE] = size;
    return ref;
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

/** Small records come in steps of four words, large ones in powers of two. */
function binOf(size: number): number {
  return size <= 128 ? size >> 2 : 57 - Math.clz32(size);
}

function grown(array: Int32Array, needed: number): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(Math.max(needed, 2 * array.length));
  larger.set(array);
  return larger;
}
