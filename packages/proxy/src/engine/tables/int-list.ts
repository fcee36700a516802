const NONE = new Int32Array(0);

/** A list of 32-bit integers. An array of a million would hold up the garbage collector each time that it grew. */
export class IntList {
  length = 0;
  #items = NONE;

  push(item: number): void {
    if (this.length === this.#items.length) this.#grow();
    this.#items[this.length++] = item;
  }

  /** Not for an empty list. */
  pop(): number {
    return this.#items[--this.length]!;
  }

  /** Good until the next `push`. */
  get items(): Int32Array {
    return this.#items.subarray(0, this.length);
  }

  #grow(): void {
    const items = new Int32Array(Math.max(16, 2 * this.length));
    items.set(this.#items);
    this.#items = items;
  }
}
