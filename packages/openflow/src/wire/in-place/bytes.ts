import type { Instructions } from '../../model/actions.ts';
import type { Version } from '../../model/constants.ts';
import { readInstructions } from '../instructions.ts';

export const NO_VIEW: DataView = new DataView(new ArrayBuffer(0));

/** The same memory as a buffer, by default up to the end of the message that begins at `start`. */
export function bytesIn(view: DataView, start: number, end = start + view.getUint16(start + 2)): Buffer {
  return Buffer.from(view.buffer, view.byteOffset + start, end - start);
}

/** The last view as a buffer. Most messages lie in one. */
let last = { view: NO_VIEW, bytes: Buffer.alloc(0) as Buffer };

export function instructionsIn(version: Version, view: DataView, start: number, end: number): Instructions {
  if (last.view !== view) last = { view, bytes: bytesIn(view, 0, view.byteLength) };
  return readInstructions(version, view, last.bytes, start, end);
}

export function cookieOf({ cookieHigh, cookieLow }: { cookieHigh: number; cookieLow: number }): bigint {
  return (BigInt(cookieHigh >>> 0) << 32n) | BigInt(cookieLow >>> 0);
}
