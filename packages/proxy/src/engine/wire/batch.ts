interface Slab {
  readonly bytes: Buffer;
  readonly view: DataView;
}

function slabOf(size: number): Slab {
  const bytes = Buffer.allocUnsafeSlow(size);
  return { bytes, view: new DataView(bytes.buffer, 0, size) };
}

const NO_SLAB = slabOf(0);
/** Batches live for one turn of the event loop, so a few warm slabs serve every connection. */
const SMALL = { size: 16 * 1024, kept: 320, spare: [] as Slab[] };
const LARGE = { size: 128 * 1024, kept: 16, spare: [] as Slab[] };

function takeSlab(needed: number): Slab {
  if (needed > LARGE.size) return slabOf(2 * needed);
  const { size, spare } = needed > SMALL.size ? LARGE : SMALL;
  return spare.pop() ?? slabOf(size);
}

function returnSlab(slab: Slab): void {
  const { size, kept, spare } = slab.bytes.length > SMALL.size ? LARGE : SMALL;
  if (slab.bytes.length === size && spare.length < kept) spare.push(slab);
}

/** Bytes that are written in place and handed on together. */
export class Batch {
  bytes = NO_SLAB.bytes;
  view = NO_SLAB.view;
  length = 0;
  /** Called when an empty batch gets its first bytes. */
  onFirst: () => void = () => {};
  /** Called when it outgrows a small slab. */
  onLarge: () => void = () => {};
  #slab = NO_SLAB;

  /** Makes room for `size` bytes at `length`, which it returns. `bytes` and `view` may change. */
  reserve(size: number): number {
    if (this.length + size > this.bytes.length) this.#makeRoom(size);
    return this.length;
  }

  append(bytes: Buffer): void {
    const at = this.reserve(bytes.length);
    this.length += bytes.copy(this.bytes, at);
  }

  /** Empties the batch into `consume`, which says whether it is done with the memory when it returns. */
  drain(consume: (bytes: Buffer) => boolean): void {
    const slab = this.#slab;
    const length = this.length;
    this.#use(NO_SLAB);
    this.length = 0;
    const free = length === 0 || consume(slab.bytes.subarray(0, length));
    if (free) returnSlab(slab);
  }

  #makeRoom(size: number): void {
    const needed = this.length + size;
    const old = this.#slab;
    this.#use(takeSlab(needed));
    if (needed > SMALL.size) this.onLarge();
    if (old === NO_SLAB) return this.onFirst();
    old.bytes.copy(this.bytes, 0, 0, this.length);
    returnSlab(old);
  }

  #use(slab: Slab): void {
    this.#slab = slab;
    this.bytes = slab.bytes;
    this.view = slab.view;
  }
}

/** For short runs this beats `Buffer.copy`, which allocates a view and leaves JavaScript. */
export function copyBytes(from: DataView, start: number, length: number, to: DataView, at: number): void {
  if (length > 512) {
    const source = new Uint8Array(from.buffer, from.byteOffset + start, length);
    return new Uint8Array(to.buffer, to.byteOffset + at, length).set(source);
  }
  let i = 0;
  for (; i + 8 <= length; i += 8) {
    // Eight bytes come through a number unchanged, unless they spell a NaN.
    const eight = from.getFloat64(start + i, true);
    if (eight === eight) to.setFloat64(at + i, eight, true);
    else {
      to.setInt32(at + i, from.getInt32(start + i, true), true);
      to.setInt32(at + i + 4, from.getInt32(start + i + 4, true), true);
    }
  }
  for (; i + 4 <= length; i += 4) to.setInt32(at + i, from.getInt32(start + i, true), true);
  for (; i < length; i++) to.setUint8(at + i, from.getUint8(start + i));
}

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
