import { IntList } from './int-list.ts';

/** Zero is no record. */
export type Ref = number;

/** A page is a mebibyte, which holds any message many times over. */
const PAGE_BITS = 18;
const PAGE_WORDS = 1 << PAGE_BITS;
/** A record's first word is its size. */
const SIZE = 0;

/** Full pages of tables that have ended, for the next: a switch that reconnects then takes no new memory. */
const spare: Int32Array[] = [];
const SPARE_PAGES = 32;

/** V8 collects the whole heap for every few megabytes of ordinary buffers, and does not count shared ones. */
function fullPage(): Int32Array {
  return spare.pop() ?? new Int32Array(new SharedArrayBuffer(4 * PAGE_WORDS));
}

/** Where a record starts in its page, in words. */
export function offsetOf(ref: Ref): number {
  return ref & (PAGE_WORDS - 1);
}

/**
 * Records of 32-bit words, outside the JavaScript heap. The first page grows to its full size, so that a small
 * table stays small. After that pages are added, so that a large one is never copied.
 */
export class Arena {
  readonly #pages: Int32Array[] = [new Int32Array(0)];
  readonly #views: DataView[] = [new DataView(this.#pages[0]!.buffer)];
  /** The free records of each size. A list through the records themselves would wait for memory at each one taken. */
  readonly #free: IntList[] = [];
  #top = 4;
  #freeWords = 0;

  /** What has been taken from the system, and how much of it is in records. */
  get bytes(): number {
    return this.#top * 4;
  }

  get used(): number {
    return (this.#top - this.#freeWords) * 4;
  }

  /** The record's page. An `allocate` may replace it. */
  words(ref: Ref): Int32Array {
    return this.#pages[ref >> PAGE_BITS]!;
  }

  view(ref: Ref): DataView {
    return this.#views[ref >> PAGE_BITS]!;
  }

  /** `needed` counts the first word, which is the arena's. */
  allocate(needed: number): Ref {
    const size = needed <= 128 ? (needed + 3) & ~3 : 2 << (31 - Math.clz32(needed - 1));
    const bin = binOf(size);
    const ref = bin < this.#free.length && this.#free[bin]!.length > 0 ? this.#free[bin]!.pop() : 0;
    if (ref === 0) return this.#extend(size);
    this.#freeWords -= size;
    return ref;
  }

  free(ref: Ref): void {
    const words = this.words(ref);
    const bin = binOf(words[offsetOf(ref) + SIZE]!);
    this.#freeWords += words[offsetOf(ref) + SIZE]!;
    while (this.#free.length <= bin) this.#free.push(new IntList());
    this.#free[bin]!.push(ref);
  }

  /** Gives up its memory. No record may be used after that. */
  close(): void {
    this.#views.length = 0;
    for (const page of this.#pages.splice(0))
      if (page.length === PAGE_WORDS && spare.length < SPARE_PAGES) spare.push(page);
  }

  #extend(size: number): Ref {
    if (offsetOf(this.#top) + size > PAGE_WORDS) this.#top += PAGE_WORDS - offsetOf(this.#top);
    const ref = this.#top;
    const page = ref >> PAGE_BITS;
    this.#top += size;
    if (page === this.#pages.length || offsetOf(ref) + size > this.#pages[page]!.length) {
      const words = 2 * this.#top < PAGE_WORDS ? new Int32Array(2 * this.#top) : fullPage();
      if (page === 0) words.set(this.#pages[0]!);
      this.#pages[page] = words;
      this.#views[page] = new DataView(words.buffer);
    }
    this.words(ref)[offsetOf(ref) + SIZE] = size;
    return ref;
  }
}

/** Small records come in steps of four words, large ones in powers of two. */
function binOf(size: number): number {
  return size <= 128 ? size >> 2 : 57 - Math.clz32(size);
}
