/**
 * The proxy's own entries in one table of a switch. A large policy has hundreds of thousands, so they lie in typed
 * arrays, where the collector does not look, and become objects only when asked for.
 *
 * A record is: the hash of its key, its priority, its instructions, the number of its match's words that are not
 * wild, and for each of those: word, value, mask. It goes by its page << 16 | its offset.
 */
import { randomInt } from 'node:crypto';
import { formatInstructions, Match } from '@flowprism/openflow';
import type { Instructions } from '@flowprism/openflow';
import { STRIDE } from '../../work.ts';
import type { Work } from '../../work.ts';
import { ownEntry } from '../entry.ts';
import type { Entry } from '../entry.ts';

const [HASH, PRIORITY, INSTRUCTIONS, WORDS, MATCH] = [0, 1, 2, 3, 4];
const [FIRST_PAGE, LARGEST_PAGE] = [512, 0x10000];
/** Users choose the addresses that they opt in, and must not be able to aim them at one slot. */
const SEED = randomInt(2 ** 30);
/** So many records are copied or compared in well under a millisecond. */
export const RECORDS_PER_STEP = 16 * STRIDE;

/** Add the entries, then `seal` it. Of two with one key, the later counts. */
export class EntrySet implements Iterable<[string, Entry]> {
  /** The number of keys. */
  size = 0;
  /** The number of records, which go by their order too. */
  length = 0;
  readonly tableId: number;
  readonly #pages = [new Int32Array(FIRST_PAGE)];
  #used = 0;
  #places = new Int32Array(16);
  readonly #instructions: Instructions[] = [];
  readonly #texts: string[] = [];
  readonly #byText = new Map<string, number>();
  /** Open addressing: the number of a record, plus one. */
  #slots = new Int32Array(1);
  #replaced = new Uint8Array(0);

  constructor(tableId: number) {
    this.tableId = tableId;
  }

  add({ key, priority, match, instructions }: Entry): void {
    let at = this.#reserve(MATCH + 3 * match.span);
    const page = this.#pages.at(-1)!;
    const start = at;
    page[at + HASH] = hashOf(key);
    page[at + PRIORITY] = priority;
    page[at + INSTRUCTIONS] = this.#number(formatInstructions(instructions), instructions);
    at += MATCH;
    for (let word = 0; word < match.span; word++) {
      if (match.maskAt(word) === 0) continue;
      page[at++] = word;
      page[at++] = match.valueAt(word);
      page[at++] = match.maskAt(word);
    }
    page[start + WORDS] = (at - start - MATCH) / 3;
    this.#used = at;
  }

  copy(other: EntrySet, record: number): void {
    const [source, from] = [other.#page(record), other.#offset(record)];
    const length = MATCH + 3 * source[from + WORDS]!;
    const at = this.#reserve(length);
    const page = this.#pages.at(-1)!;
    for (let i = 0; i < length; i++) page[at + i] = source[from + i]!;
    const number = source[from + INSTRUCTIONS]!;
    page[at + INSTRUCTIONS] = this.#number(other.#texts[number]!, other.#instructions[number]!);
    this.#used = at + length;
  }

  *seal(): Work<this> {
    this.#slots = new Int32Array(2 ** Math.ceil(Math.log2(2 * this.length + 1)));
    this.#replaced = new Uint8Array(this.length);
    for (let record = 0; record < this.length; record++) {
      const slot = this.#slotOf(this, record);
      if (this.#slots[slot] === 0) this.size++;
      else this.#replaced[this.#slots[slot]! - 1] = 1;
      this.#slots[slot] = record + 1;
      if ((record + 1) % RECORDS_PER_STEP === 0) yield;
    }
    return this;
  }

  /** False for a record that a later one with its key has replaced. */
  counts(record: number): boolean {
    return this.#replaced[record] === 0;
  }

  priority(record: number): number {
    return this.#page(record)[this.#offset(record) + PRIORITY]!;
  }

  entry(record: number): Entry {
    const [page, at] = [this.#page(record), this.#offset(record)];
    const match = new Match();
    for (let i = at + MATCH, end = i + 3 * page[at + WORDS]!; i < end; i += 3) {
      match.put(page[i]!, page[i + 1]!, page[i + 2]!);
    }
    return ownEntry(this.tableId, page[at + PRIORITY]!, match, this.#instructions[page[at + INSTRUCTIONS]!]!);
  }

  /** The record with this key, or -1. */
  find(key: string): number {
    const [slots, hash] = [this.#slots, hashOf(key)];
    for (let slot = hash & (slots.length - 1); slots[slot] !== 0; slot = (slot + 1) & (slots.length - 1)) {
      const record = slots[slot]! - 1;
      if (this.#page(record)[this.#offset(record) + HASH] === hash && this.entry(record).key === key)
        return record;
    }
    return -1;
  }

  /** Our record with the key of one of another's, or -1. */
  twinOf(other: EntrySet, record: number): number {
    return this.#slots[this.#slotOf(other, record)]! - 1;
  }

  sameInstructions(record: number, other: EntrySet, otherRecord: number): boolean {
    return this.#text(record) === other.#text(otherRecord);
  }

  has(key: string): boolean {
    return this.find(key) >= 0;
  }

  get(key: string): Entry | undefined {
    const record = this.find(key);
    return record < 0 ? undefined : this.entry(record);
  }

  *[Symbol.iterator](): Iterator<[string, Entry]> {
    for (let record = 0; record < this.length; record++) {
      const entry = this.counts(record) && this.entry(record);
      if (entry) yield [entry.key, entry];
    }
  }

  #page(record: number): Int32Array {
    return this.#pages[this.#places[record]! >>> 16]!;
  }

  #offset(record: number): number {
    return this.#places[record]! & 0xffff;
  }

  #text(record: number): string {
    return this.#texts[this.#page(record)[this.#offset(record) + INSTRUCTIONS]!]!;
  }

  #number(text: string, instructions: Instructions): number {
    let number = this.#byText.get(text);
    if (number === undefined) {
      this.#byText.set(text, (number = this.#texts.push(text) - 1));
      this.#instructions.push(instructions);
    }
    return number;
  }

  /** Starts a record of at most this length in the last page, and gives its offset. */
  #reserve(length: number): number {
    const room = this.#pages.at(-1)!.length;
    if (this.#used + length > room) {
      this.#pages.push(new Int32Array(Math.min(LARGEST_PAGE, 2 * room)));
      this.#used = 0;
    }
    if (this.length === this.#places.length) {
      const places = new Int32Array(2 * this.length);
      places.set(this.#places);
      this.#places = places;
    }
    this.#places[this.length++] = ((this.#pages.length - 1) << 16) | this.#used;
    return this.#used;
  }

  /** The slot that has the key of this record of `owner`, or else the free one where it would go. */
  #slotOf(owner: EntrySet, record: number): number {
    const [source, from] = [owner.#page(record), owner.#offset(record)];
    const length = MATCH + 3 * source[from + WORDS]!;
    const slots = this.#slots;
    for (let slot = source[from + HASH]! & (slots.length - 1); ; slot = (slot + 1) & (slots.length - 1)) {
      if (slots[slot] === 0) return slot;
      const [page, at] = [this.#page(slots[slot]! - 1), this.#offset(slots[slot]! - 1)];
      let i = 0;
      while (i < length && (i === INSTRUCTIONS || page[at + i] === source[from + i])) i++;
      if (i === length) return slot;
    }
  }
}

function hashOf(key: string): number {
  let hash = SEED;
  for (let i = 0; i < key.length; i++) {
    hash = Math.imul(hash ^ key.charCodeAt(i), 0x85ebca6b);
    hash ^= hash >>> 15;
  }
  return hash;
}
