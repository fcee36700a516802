/** Past this many items the index is split, so that no growth has to move more than a small share of them. */
const SPLIT_AT = 16_384;
const SHARDS = 64;

const tagOf = (hash: number) => ((hash >>> 18) & 0xff) | 1;

/**
 * Open addressing. Each slot has a byte of its hash apart, zero while it is free: those bytes fit the processor's
 * cache, so the look-up of a new rule does not wait for memory.
 */
class Shard {
  count = 0;
  tags: Uint8Array;
  /** Pairs of hash and value. */
  pairs: Int32Array;

  constructor(slots: number) {
    this.tags = new Uint8Array(slots);
    this.pairs = new Int32Array(2 * slots);
  }

  add(hash: number, value: number): void {
    const { tags, pairs } = this;
    const wrap = tags.length - 1;
    let slot = hash & wrap;
    while (tags[slot] !== 0) slot = (slot + 1) & wrap;
    tags[slot] = tagOf(hash);
    pairs[2 * slot] = hash;
    pairs[2 * slot + 1] = value;
    this.count++;
  }

  moveTo(shardOf: (hash: number) => Shard): void {
    const { tags, pairs } = this;
    for (let slot = 0; slot < tags.length; slot++)
      if (tags[slot] !== 0) shardOf(pairs[2 * slot]!).add(pairs[2 * slot]!, pairs[2 * slot + 1]!);
  }
}

/** Maps 32-bit hashes to values other than zero. Several values may have one hash. */
export class HashIndex {
  size = 0;
  /** The top of a hash chooses the shard, and its bottom the slot. */
  #shards = [new Shard(4)];
  #slot = 0;

  /** The first value with this hash, or zero. */
  first(hash: number): number {
    this.#slot = hash - 1;
    return this.next(hash);
  }

  next(hash: number): number {
    const { tags, pairs } = this.#shards[this.#indexOf(hash)]!;
    const wrap = tags.length - 1;
    const tag = tagOf(hash);
    for (let slot = (this.#slot + 1) & wrap; tags[slot] !== 0; slot = (slot + 1) & wrap) {
      if (tags[slot] !== tag || pairs[2 * slot] !== hash) continue;
      this.#slot = slot;
      return pairs[2 * slot + 1]!;
    }
    return 0;
  }

  add(hash: number, value: number): void {
    const shard = this.#shards[this.#indexOf(hash)]!;
    shard.add(hash, value);
    this.size++;
    if (2 * shard.count > shard.tags.length) this.#grow(this.#indexOf(hash));
  }

  /** Puts `value` where `old` is. Zero removes it. */
  replace(hash: number, old: number, value: number): void {
    const shard = this.#shards[this.#indexOf(hash)]!;
    const { tags, pairs } = shard;
    const wrap = tags.length - 1;
    let hole = hash & wrap;
    while (pairs[2 * hole + 1] !== old) hole = (hole + 1) & wrap;
    if (value !== 0) return void (pairs[2 * hole + 1] = value);
    // Later items of the run are pulled back, so that look-ups need no tombstones.
    for (let slot = (hole + 1) & wrap; tags[slot] !== 0; slot = (slot + 1) & wrap) {
      if (((slot - pairs[2 * slot]!) & wrap) < ((slot - hole) & wrap)) continue;
      tags[hole] = tags[slot]!;
      pairs[2 * hole] = pairs[2 * slot]!;
      pairs[2 * hole + 1] = pairs[2 * slot + 1]!;
      hole = slot;
    }
    tags[hole] = 0;
    shard.count--;
    this.size--;
  }

  #indexOf(hash: number): number {
    return (hash >>> 26) & (this.#shards.length - 1);
  }

  #grow(index: number): void {
    const old = this.#shards[index]!;
    if (this.#shards.length > 1 || this.size < SPLIT_AT) this.#shards[index] = new Shard(2 * old.tags.length);
    else this.#shards = Array.from({ length: SHARDS }, () => new Shard((8 * SPLIT_AT) / SHARDS));
    old.moveTo((hash) => this.#shards[this.#indexOf(hash)]!);
  }
}
