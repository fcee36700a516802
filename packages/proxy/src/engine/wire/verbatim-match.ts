import { oxmHeader } from '@flowprism/openflow';
import { copyBytes } from './batch.ts';

const HAS_MASK = 0x100;
const IN_PORT = oxmHeader('in_port', false) | 0;
const IN_PHY_PORT = oxmHeader('in_phy_port', false) | 0;
const METADATA = oxmHeader('metadata', false) | 0;
const MASKED_METADATA = oxmHeader('metadata', true) | 0;
const MATCH_HEAD = 4;
const PORT_FIELD = 8;
const METADATA_FIELD = 20;

/**
 * Whether a valid 1.3 match is already what `writeMatch13` would make of it, so that it can be copied:
 * no masks, and the fields in order. It may not name what would come between `in_port` and the slice's label.
 */
export function isVerbatim(view: DataView, start: number): boolean {
  const end = start + view.getUint16(start + 2);
  let previous = -0x80000000;
  for (let at = start + MATCH_HEAD; at < end;) {
    const header = view.getInt32(at);
    if (header & HAS_MASK || header <= previous || header === METADATA || header === IN_PHY_PORT)
      return false;
    previous = header;
    at += 4 + (header & 0xff);
  }
  return true;
}

/** Copies such a match, with the top word of a metadata field added unless `labelMask` is 0. Returns the offset after it. */
export function copyMatch(
  from: DataView,
  start: number,
  to: DataView,
  at: number,
  label: number,
  labelMask: number,
): number {
  const length = from.getUint16(start + 2);
  const added = labelMask === 0 ? 0 : METADATA_FIELD;
  const before =
    MATCH_HEAD + (length > MATCH_HEAD && from.getInt32(start + MATCH_HEAD) === IN_PORT ? PORT_FIELD : 0);
  const end = at + ((length + added + 7) & ~7);
  to.setFloat64(end - 8, 0);
  copyBytes(from, start, before, to, at);
  copyBytes(from, start + before, length - before, to, at + before + added);
  to.setUint16(at + 2, length + added);
  if (added === 0) return end;
  to.setInt32(at + before, MASKED_METADATA);
  to.setInt32(at + before + 4, label);
  to.setInt32(at + before + 8, 0);
  to.setInt32(at + before + 12, labelMask);
  to.setInt32(at + before + 16, 0);
  return end;
}
