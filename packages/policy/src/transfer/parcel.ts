/**
 * Plain data with typed arrays in it, as one block of memory that can move to another thread without a copy.
 * The block holds the length of a JSON text, the text, and the arrays. Opening it copies none of the arrays.
 */
const KINDS = [Uint8Array, Uint16Array, Int32Array] as const;
const HEADER = 4;

/** `T` is what it holds. */
export type Parcel<T> = Uint8Array & { readonly holds?: T };

const aligned = (offset: number) => (offset + 7) & ~7;

/** No key in `value` may be `$`. */
export function wrap<T>(value: T): Parcel<T> {
  const arrays: [at: number, bytes: Uint8Array][] = [];
  let size = 0;
  const hide = (item: unknown): unknown => {
    if (Array.isArray(item)) return item.map(hide);
    if (typeof item !== 'object' || item === null) return item;
    const kind = KINDS.findIndex((each) => item instanceof each);
    if (kind < 0) return Object.fromEntries(Object.entries(item).map(([key, each]) => [key, hide(each)]));
    const { buffer, byteOffset, byteLength, length } = item as Uint8Array;
    const at = size;
    arrays.push([at, new Uint8Array(buffer, byteOffset, byteLength)]);
    size = aligned(at + byteLength);
    return { $: [kind, at, length] };
  };
  const text = JSON.stringify(hide(value));
  const length = Buffer.byteLength(text);
  const start = aligned(HEADER + length);
  const parcel = Buffer.from(new ArrayBuffer(start + size));
  parcel.writeUInt32LE(length);
  parcel.write(text, HEADER);
  for (const [at, bytes] of arrays) parcel.set(bytes, start + at);
  return parcel;
}

export function unwrap<T>(parcel: Parcel<T>): T {
  const bytes = asBuffer(parcel);
  const length = bytes.readUInt32LE();
  const start = parcel.byteOffset + aligned(HEADER + length);
  return JSON.parse(bytes.toString('utf8', HEADER, HEADER + length), (_, item: { $?: number[] } | null) => {
    if (!item?.$) return item;
    const [kind, at, count] = item.$;
    return new KINDS[kind!]!(parcel.buffer as ArrayBuffer, start + at!, count);
  }) as T;
}

export function asBuffer({ buffer, byteOffset, byteLength }: Uint8Array): Buffer {
  return Buffer.from(buffer, byteOffset, byteLength);
}
