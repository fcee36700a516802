/** Past this many items the index is split, so that no growth has to move more than a small share of them. */
const SPLIT_AT = 16_384;
const SHARDS = 256;

/** Maps 32-bit hashes to values other than zero, by open addressing. Several values may have one hash. */
export class HashIndex {
  size = 0;
  /** Pairs of hash and value. The top of a hash chooses the shard, and its bottom the slot. */
  #shards = [new Int32Array(8)];
  #counts = [0];
  #slot = 0;

  /** The first value with this hash, or zero. */
  first(hash: number): number {
    this.#slot = (hash << 1) - 2;
    return this.next(hash);
  }

  next(hash: number): number {
    const slots = this.#shards[this.#shardOf(hash)]!;
    const wrap = slots.length - 2;
    let slot = this.#slot;
    do slot = (slot + 2) & wrap;
    while (slots[slot] !== hash && slots[slot + 1] !== 0);
    this.#slot = slot;
    return slots[slot + 1]!;
  }

  add(hash: number, value: number): void {
    const shard = this.#shardOf(hash);
    const slots = this.#shards[shard]!;
    insert(slots, hash, value);
    if (4 * ++this.#counts[shard]! > slots.length) this.#grow(shard);
    if (++this.size === SPLIT_AT && this.#shards.length === 1) this.#split();
  }

  /** Puts `value` where `old` is. Zero removes it. */
  replace(hash: number, old: number, value: number): void {
    const shard = this.#shardOf(hash);
    const slots = this.#shards[shard]!;
    const wrap = slots.length - 2;
    let hole = (hash << 1) & wrap;
    while (slots[hole + 1] !== old) hole = (hole + 2) & wrap;
    if (value === 0) {
      // Later items of the run are pulled back, so that look-ups need no tombstones.
      for (let slot = (hole + 2) & wrap; slots[slot + 1] !== 0; slot = (slot + 2) & wrap) {
        if (((slot - (slots[slot]! << 1)) & wrap) < ((slot - hole) & wrap)) continue;
        slots[hole] = slots[slot]!;
        slots[hole + 1] = slots[slot + 1]!;
        hole = slot;
      }
      this.#counts[shard]!--;
      this.size--;
    }
    slots[hole + 1] = value;
  }

  #shardOf(hash: number): number {
    return (hash >>> 24) & (this.#shards.length - 1);
  }

  #grow(shard: number): void {
    const old = this.#shards[shard]!;
    const slots = (this.#shards[shard] = new Int32Array(2 * old.length));
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== 0) insert(slots, old[at]!, old[at + 1]!);
  }

  #split(): void {
    const old = this.#shards[0]!;
    this.#shards = Array.from({ length: SHARDS }, () => new Int32Array((16 * SPLIT_AT) / SHARDS));
    this.#counts = this.#shards.map(() => 0);
    this.size = 0;
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== 0) this.add(old[at]!, old[at + 1]!);
  }
}

function insert(slots: Int32Array, hash: number, value: number): void {
  const wrap = slots.length - 2;
  let slot = (hash << 1) & wrap;
  while (slots[slot + 1] !== 0) slot = (slot + 2) & wrap;
  slots[slot] = hash;
  slots[slot + 1] = value;
}
