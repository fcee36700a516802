/** A layout states a structure's bytes once, for reading and for writing, so that the two cannot disagree. */
import { OpenFlowError } from '../../model/errors.ts';
import type { ErrorKind } from '../../model/errors.ts';
import type { Reader } from './reader.ts';
import type { Writer } from './writer.ts';

export interface Layout<T> {
  readonly read: (reader: Reader) => T;
  readonly write: (writer: Writer, value: T) => unknown;
}

export const u8: Layout<number> = { read: (r) => r.u8(), write: (w, value) => w.u8(value) };
export const u16: Layout<number> = { read: (r) => r.u16(), write: (w, value) => w.u16(value) };
export const u32: Layout<number> = { read: (r) => r.u32(), write: (w, value) => w.u32(value) };
export const u48: Layout<number> = { read: (r) => r.u48(), write: (w, value) => w.u48(value) };
export const u64: Layout<bigint> = { read: (r) => r.u64(), write: (w, value) => w.u64(value) };
export const rest: Layout<Buffer> = { read: (r) => r.rest(), write: (w, value) => w.put(value) };

/** A field that this version lacks. */
export function absent<T>(value: T): Layout<T> {
  return { read: () => value, write: () => undefined };
}

/** The value, then padding. */
export function padded<T>(layout: Layout<T>, length: number): Layout<T> {
  return {
    read(reader) {
      const value = layout.read(reader);
      reader.skip(length);
      return value;
    },
    write(writer, value) {
      layout.write(writer, value);
      writer.zeros(length);
    },
  };
}

/** Padding or room for a length, then the value. */
export function after<T>(length: number, layout: Layout<T>): Layout<T> {
  return {
    read(reader) {
      reader.skip(length);
      return layout.read(reader);
    },
    write: (writer, value) => layout.write(writer.zeros(length), value),
  };
}

export function converted<Wire, T>(
  layout: Layout<Wire>,
  from: (wire: Wire) => T,
  to: (value: T) => Wire,
): Layout<T> {
  return {
    read: (reader) => from(layout.read(reader)),
    write: (writer, value) => layout.write(writer, to(value)),
  };
}

/** Bits outside the mask mean nothing in this version, or something that the model does not. */
export function masked(layout: Layout<number>, mask: number): Layout<number> {
  const keep = (value: number) => (value & mask) >>> 0;
  return converted(layout, keep, keep);
}

/** An enumeration from zero to `max`. */
export function atMost(layout: Layout<number>, max: number, kind: ErrorKind): Layout<number> {
  const check = (value: number) => {
    if (value > max) throw new OpenFlowError(kind, `${value} is not one of the values 0 to ${max}`);
    return value;
  };
  return converted(layout, check, check);
}

/** UTF-8 that ends in a zero byte. Longer text is cut between characters. */
export function text(length: number): Layout<string> {
  return {
    read: (reader) => reader.take(length).toString().split('\0', 1)[0]!,
    write(writer, value) {
      const bytes = Buffer.alloc(length);
      bytes.write(value, 0, length - 1);
      writer.put(bytes);
    },
  };
}

/** The fields in the order given. */
export function record<T>(fields: { readonly [Name in keyof T]: Layout<T[Name]> }): Layout<T> {
  const names = Object.keys(fields) as (keyof T)[];
  return {
    read(reader) {
      const value = {} as T;
      for (const name of names) value[name] = fields[name].read(reader);
      return value;
    },
    write(writer, value) {
      for (const name of names) fields[name].write(writer, value[name]);
    },
  };
}

/** Items up to the end of the enclosing element, less those that read as undefined. */
export function list<T>(item: {
  readonly read: (reader: Reader) => T | undefined;
  readonly write: Layout<T>['write'];
}): Layout<readonly T[]> {
  return {
    read(reader) {
      const items: T[] = [];
      while (reader.remaining > 0) {
        const value = item.read(reader);
        if (value !== undefined) items.push(value);
      }
      return items;
    },
    write(writer, items) {
      for (const value of items) item.write(writer, value);
    },
  };
}

export function repeated(count: number, item: Layout<number>): Layout<readonly number[]> {
  return {
    read: (reader) => Array.from({ length: count }, () => item.read(reader)),
    write(writer, items) {
      for (let i = 0; i < count; i++) item.write(writer, items[i] ?? 0);
    },
  };
}

/** An element that holds its own length at `lengthAt`, where the layout leaves two bytes of padding. */
export function sized<T>(lengthAt: number, layout: Layout<T>, badLength?: ErrorKind): Layout<T> {
  return {
    read(reader) {
      const element = reader.element(lengthAt, 1, badLength);
      const value = layout.read(element);
      element.finish();
      return value;
    },
    write(writer, value) {
      const start = writer.at;
      layout.write(writer, value);
      writer.close(start, lengthAt);
    },
  };
}

/** For what a switch reports: undefined in place of a refusal. */
export function tolerate<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof OpenFlowError) return undefined;
    throw error;
  }
}
