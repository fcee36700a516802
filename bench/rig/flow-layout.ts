/** Where each version has the fields of an entry, for the emulated switch, which cannot afford to decode. */
import { match13Length, MessageType13, OF10, OF13, RemovedReason } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import type { Output } from './output.ts';

/** `command` is the offset of its low byte. */
export const FLOW_MOD = {
  [OF10]: { match: 8, cookie: 48, command: 57, timeouts: 58, priority: 62, outPort: 68, flags: 70 },
  [OF13]: { match: 48, cookie: 8, command: 25, timeouts: 26, priority: 30, outPort: 36, flags: 44 },
} as const;
export const COOKIE_MASK_13 = 16;
export const TABLE_13 = 24;

const REMOVED = {
  [OF10]: { match: 8, cookie: 48, priority: 56, reason: 58, timeouts: 68 },
  [OF13]: { match: 48, cookie: 8, priority: 16, reason: 18, timeouts: 28 },
} as const;
const LISTED = {
  [OF10]: { match: 4, cookie: 64, priority: 52, timeouts: 54 },
  [OF13]: { match: 48, cookie: 24, priority: 12, timeouts: 14 },
} as const;

/** Lengths are multiples of four. A loop beats a call into Node for so few bytes. */
export function copyWords(from: DataView, start: number, to: DataView, at: number, length: number): void {
  for (let done = 0; done < length; done += 4) to.setInt32(at + done, from.getInt32(start + done));
}

function matchLength(version: Version, view: DataView, mod: number): number {
  return version === OF10 ? 40 : match13Length(view, mod + FLOW_MOD[OF13].match);
}

/** The offset of the instructions in the flow-mod at `mod`. */
export function instructionsAt(version: Version, view: DataView, mod: number): number {
  return version === OF10 ? 72 : 48 + matchLength(version, view, mod);
}

function copyIdentity(
  version: Version,
  view: DataView,
  mod: number,
  out: DataView,
  at: number,
  listed: boolean,
) {
  const from = FLOW_MOD[version];
  const to = (listed ? LISTED : REMOVED)[version];
  copyWords(view, mod + from.match, out, at + to.match, matchLength(version, view, mod));
  copyWords(view, mod + from.cookie, out, at + to.cookie, 8);
  copyWords(view, mod + from.timeouts, out, at + to.timeouts, 4);
  out.setUint16(at + to.priority, view.getUint16(mod + from.priority));
}

/** The flow-removed message for the deletion of the entry that the flow-mod at `mod` added. */
export function writeRemoved(version: Version, view: DataView, mod: number, output: Output): void {
  const length = 48 + matchLength(version, view, mod);
  const at = output.reserve(length);
  output.view.setInt32(at, (version << 24) | (MessageType13.FLOW_REMOVED << 16) | length);
  copyIdentity(version, view, mod, output.view, at, false);
  output.view.setUint8(at + REMOVED[version].reason, RemovedReason.DELETE);
  if (version === OF13) output.view.setUint8(at + 19, view.getUint8(mod + TABLE_13));
}

export function listedLength(version: Version, view: DataView, mod: number): number {
  return view.getUint16(mod + 2) + (version === OF10 ? 16 : 0);
}

/** Its item in a list of flows, with counters of zero. */
export function writeListed(version: Version, view: DataView, mod: number, out: DataView, at: number): void {
  const length = listedLength(version, view, mod);
  const skipped = instructionsAt(version, view, mod);
  const rest = view.getUint16(mod + 2) - skipped;
  out.setUint16(at, length);
  copyIdentity(version, view, mod, out, at, true);
  copyWords(view, mod + skipped, out, at + length - rest, rest);
  if (version === OF10) return;
  out.setUint8(at + 2, view.getUint8(mod + TABLE_13));
  out.setUint16(at + 18, view.getUint16(mod + FLOW_MOD[OF13].flags));
}
