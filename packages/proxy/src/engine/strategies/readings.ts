/**
 * Switches differ on the headers of a few frames. Whoever gets such a frame or may send it must own it in each
 * way that this switch may read it, or else the switch and the proxy would give it to different slices.
 */
import { EthType, newPacketKey, OF10, Reading, readPacketKey } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import type { SwitchSettings } from '../switch-settings.ts';
import { copyBytes } from '../wire/batch.ts';
import { Refusal } from '../refusal.ts';
import type { Dialect } from './dialect.ts';

const TYPE_AT = 12;
const TAG = 4;
const IPV4_FLAGS = 6;
const IPV6_NEXT = 6;
const MORE_FRAGMENTS = 0x2000;
/** The IPv6 headers that can lead to a fragment header, and that one itself. */
const IPV6_EXTENSIONS = new Set([0, 43, 44, 51, 60]);
const MAX_POPS = 8;
const NONE: readonly PacketKey[] = [];
const padded = new DataView(new ArrayBuffer(0x10000));

function isTag(type: number): boolean {
  return type === EthType.VLAN || type === EthType.QINQ;
}

function readPadded(
  view: DataView,
  start: number,
  end: number,
  inPort: number,
  key: PacketKey,
  length: number,
  reading: number,
): boolean {
  if (length <= end - start) return readPacketKey(view, start, end, inPort, key, reading);
  copyBytes(view, start, end - start, padded, 0);
  const whole = readPacketKey(padded, 0, length, inPort, key, reading);
  new Uint8Array(padded.buffer).fill(0, 0, end - start);
  return whole;
}

export class Readings {
  readonly #usual: number;
  /** The bits of `Reading` in which the switch may differ from the usual. */
  readonly #doubts: number;

  constructor({ version, generous }: Dialect, { vlanLimit }: SwitchSettings) {
    const others = version === OF10 ? Reading.NO_QINQ : Reading.FIRST_FRAGMENT;
    this.#usual = vlanLimit === 2 ? Reading.TWO_TAGS : 0;
    this.#doubts = (vlanLimit === undefined ? Reading.TWO_TAGS : 0) | (generous ? 0 : others);
  }

  /** As `readPacketKey`. A frame that the switch has cut short is read as far as it goes. */
  read(view: DataView, start: number, end: number, inPort: number, key: PacketKey, length = 0): boolean {
    return readPadded(view, start, end, inPort, key, length, this.#usual);
  }

  /** For the hot path: false if there is only one way to read the frame, and it has no tag to uncover. */
  debatable(view: DataView, start: number, end: number): boolean {
    let at = start + TYPE_AT;
    if (end - at < TAG + 2 + IPV4_FLAGS + 2) return end - at >= 2 && isTag(view.getUint16(at));
    let type = view.getUint16(at);
    if (isTag(type)) {
      if (type === EthType.QINQ && this.#doubts & Reading.NO_QINQ) return true;
      type = view.getUint16((at += TAG));
      if (isTag(type)) return true;
    }
    if (!(this.#doubts & Reading.FIRST_FRAGMENT)) return false;
    if (type === EthType.IPV4) return (view.getUint16(at + 2 + IPV4_FLAGS) & MORE_FRAGMENTS) !== 0;
    return type === EthType.IPV6
      ? IPV6_EXTENSIONS.has(view.getUint8(at + 2 + IPV6_NEXT))
      : type < EthType.IPV4;
  }

  /** The other keys that the frame may have. */
  others(view: DataView, start: number, end: number, inPort: number, length = 0): readonly PacketKey[] {
    if (!this.debatable(view, start, end)) return NONE;
    const keys: PacketKey[] = [];
    for (let bits = this.#doubts; bits !== 0; bits = (bits - 1) & this.#doubts) {
      keys.push(newPacketKey());
      readPadded(view, start, end, inPort, keys.at(-1)!, length, this.#usual | bits);
    }
    return keys;
  }
}

/** The frame less its outer tag, then less the next, and so on up to `pops` tags, for as long as another lies beneath. */
export function* uncovered(frame: Buffer, pops: number): Generator<Buffer> {
  for (let gone = 1, at = TYPE_AT + TAG; gone <= pops && at + 2 <= frame.length; gone++, at += TAG) {
    if (!isTag(frame.readUInt16BE(at - TAG)) || !isTag(frame.readUInt16BE(at))) return;
    if (gone > MAX_POPS)
      throw new Refusal('badRequest.badPacket', `at most ${MAX_POPS} tags may be taken off a frame`);
    yield Buffer.concat([frame.subarray(0, TYPE_AT), frame.subarray(at)]);
  }
}
