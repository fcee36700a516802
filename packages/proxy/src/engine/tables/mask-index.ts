import { Match } from '@flowprism/openflow';
import { hashOf } from '../hash.ts';
import type { Selection } from './selection.ts';

const key = new Match();

/**
 * Rule ids, hashed by the bits of their profiles that one mask has. A rule may leave some of those bits wild; each
 * way of doing so is a shape, and a look-up probes once for each. It has a fixed size, and is built anew to grow.
 */
export class MaskIndex {
  readonly mask: Match;
  readonly capacity: number;
  /** The rules with lower ids are in it. */
  built = 0;
  /** Rules added since it was last used. */
  idle = 0;
  /** Lists of ids plus one. The first of a list has its bucket, complemented, in place of a previous one. */
  readonly #heads: Int32Array;
  readonly #next: Int32Array;
  readonly #previous: Int32Array;
  readonly #shapes = new Map<string, Match>();
  #lastShape: Match | undefined;

  constructor(mask: Match, capacity: number) {
    this.mask = mask;
    this.capacity = capacity;
    this.#heads = new Int32Array(capacity);
    this.#next = new Int32Array(capacity + 1);
    this.#previous = new Int32Array(capacity + 1);
  }

  add(id: number, profile: Match): void {
    const bucket = this.#bucketOf(project(profile, this.mask));
    const head = this.#heads[bucket]!;
    this.#next[id + 1] = head;
    this.#previous[id + 1] = ~bucket;
    this.#previous[head] = this.#heads[bucket] = id + 1;
    if (this.#lastShape && sameMask(key, this.#lastShape)) return;
    const shape = (this.#lastShape = maskOf(key));
    this.#shapes.set(shape.id(), shape);
  }

  remove(id: number): void {
    const [previous, next] = [this.#previous[id + 1]!, this.#next[id + 1]!];
    if (previous < 0) this.#heads[~previous] = next;
    else this.#next[previous] = next;
    this.#previous[next] = previous;
  }

  /** The ids of at least the selected rules; undefined if they are more than `most`. */
  candidates(selection: Selection, profile: Match, most: number): number[] | undefined {
    const buckets = new Set<number>();
    const ids: number[] = [];
    for (const shape of this.#shapes.values())
      if (selection.admits(shape, this.mask)) buckets.add(this.#bucketOf(project(profile, shape)));
    for (const bucket of buckets) {
      for (let item = this.#heads[bucket]!; item !== 0; item = this.#next[item]!)
        if (ids.push(item - 1) > most) return undefined;
    }
    this.idle = 0;
    return ids;
  }

  #bucketOf(match: Match): number {
    return hashOf(0, match) & (this.capacity - 1);
  }
}

/** What `match` says of the bits that `mask` fixes. The result is good until the next call. */
export function project(match: Match, mask: Match): Match {
  key.clear();
  for (let word = 0; word < mask.span; word++)
    key.put(word, match.valueAt(word), match.maskAt(word) & mask.maskAt(word));
  return key;
}

export function sameMask(a: Match, b: Match): boolean {
  if (a.span !== b.span) return false;
  for (let i = 1; i < 2 * a.span; i += 2) if (a.bits[i] !== b.bits[i]) return false;
  return true;
}

/** A match that fixes the same bits to zero, or those that `keep` leaves of each word's. */
export function maskOf(match: Match, keep = (mask: number) => mask): Match {
  const mask = new Match();
  for (let word = 0; word < match.span; word++) mask.put(word, 0, keep(match.maskAt(word)));
  return mask;
}
