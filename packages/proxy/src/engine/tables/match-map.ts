import { Match } from '@flowprism/openflow';
import { hashOf } from '../hash.ts';
import { Arena, offsetOf } from './arena.ts';
import type { Ref } from './arena.ts';
import { HashIndex } from './hash-index.ts';

/** A record's words after the arena's own. Those of its user begin at `FIRST_FIELD`, and the match follows them. */
const HASH = 1;
const SPAN = 2;
export const POSITION = 3;
export const FIRST_FIELD = 4;

const scratch = new Match();

/** Records under a number and a match, outside the JavaScript heap so that a million cost the collector nothing. */
export class MatchMap extends Arena {
  /** Of the key that `find` was last asked for. */
  hash = 0;
  readonly #index = new HashIndex();
  readonly #matchAt: number;

  constructor(fields: number) {
    super();
    this.#matchAt = FIRST_FIELD + fields;
  }

  get size(): number {
    return this.#index.size;
  }

  find(position: number, match: Match): Ref {
    const hash = (this.hash = hashOf(position, match));
    let ref = this.#index.first(hash);
    while (ref !== 0 && !this.is(ref, position, match)) ref = this.#index.next(hash);
    return ref;
  }

  /** A record that is not yet under its key, with `extra` words after the match. */
  create(hash: number, position: number, { bits, span }: Match, extra: number): Ref {
    const ref = this.allocate(this.#matchAt + 2 * span + extra);
    const words = this.words(ref);
    const at = offsetOf(ref);
    words[at + HASH] = hash;
    words[at + SPAN] = span;
    words[at + POSITION] = position;
    for (let i = 0, to = at + this.#matchAt; i < 2 * span; i += 2, to += 2) {
      words[to] = bits[i]!;
      words[to + 1] = bits[i + 1]!;
    }
    return ref;
  }

  /** Puts a record under its key in place of `old`. Either may be zero. */
  swap(old: Ref, ref: Ref): void {
    if (old === 0) this.#index.add(this.get(ref, HASH), ref);
    else this.#index.replace(this.get(old, HASH), old, ref);
  }

  /** The record that is under this one's key. */
  current(ref: Ref): Ref {
    const hash = this.get(ref, HASH);
    return this.#index.first(hash) === ref
      ? ref
      : this.find(this.get(ref, POSITION), this.match(ref, scratch));
  }

  /** The mask of the match's ingress port. */
  portMask(ref: Ref): number {
    return this.get(ref, SPAN) === 0 ? 0 : this.get(ref, this.#matchAt + 1);
  }

  hashAt(ref: Ref): number {
    return this.get(ref, HASH);
  }

  get(ref: Ref, field: number): number {
    return this.words(ref)[offsetOf(ref) + field]!;
  }

  set(ref: Ref, field: number, value: number): void {
    this.words(ref)[offsetOf(ref) + field] = value;
  }

  /** Where the extra words begin in the record's `view`. */
  extraAt(ref: Ref): number {
    return 4 * (offsetOf(ref) + this.#matchAt + 2 * this.get(ref, SPAN));
  }

  /** Fills `into` with the record's match. */
  match(ref: Ref, into: Match): Match {
    const words = this.words(ref);
    const at = offsetOf(ref);
    const { bits } = into;
    const length = 2 * (into.span = words[at + SPAN]!);
    while (bits.length < length) bits.push(0);
    for (let i = 0, from = at + this.#matchAt; i < length; i += 2) {
      bits[i] = words[from + i]!;
      bits[i + 1] = words[from + i + 1]!;
    }
    return into;
  }

  is(ref: Ref, position: number, { bits, span }: Match): boolean {
    const words = this.words(ref);
    const at = offsetOf(ref);
    if (words[at + POSITION] !== position || words[at + SPAN] !== span) return false;
    for (let i = 0, from = at + this.#matchAt; i < 2 * span; i += 2)
      if (words[from + i] !== bits[i] || words[from + i + 1] !== bits[i + 1]) return false;
    return true;
  }
}
