/**
 * Frame to packet key, without allocation.
 *
 * The proxy and the switch must agree on who owns a packet, so this follows Open vSwitch in its default
 * settings, also for bad frames: one VLAN tag, a header that fails its checks leaves its fields zero,
 * and no fragment has ports, not even the first. `Reading` has the ways in which other switches differ.
 */
import { KEY_WORDS, newPacketKey, VLAN_PRESENT } from '../match/fields.ts';
import type { PacketKey } from '../match/fields.ts';
import * as Word from '../match/words.ts';
import { EthType, Icmpv6Type, IpProto } from '../model/constants.ts';

const MIN_ETHERTYPE = 0x600;
const Header = { HOP: 0, ROUTING: 43, FRAGMENT: 44, ESP: 50, AUTH: 51, NONE: 59, DESTINATION: 60 } as const;
/** The bits of `ipv6_exthdr`. */
const Seen = { NONE: 1, ESP: 2, AUTH: 4, DESTINATION: 8, FRAGMENT: 16, ROUTING: 32, HOP: 64 } as const;

export const Reading = {
  /** The headers behind a second VLAN tag count. */
  TWO_TAGS: 1,
  /** Only 0x8100 is a tag, as OpenFlow 1.0 has it. */
  NO_QINQ: 2,
  /** The first fragment of a packet has its ports. */
  FIRST_FRAGMENT: 4,
} as const;

export function packetKey(frame: Uint8Array, inPort: number): PacketKey {
  const key = newPacketKey();
  readPacketKey(new DataView(frame.buffer, frame.byteOffset, frame.length), 0, frame.length, inPort, key);
  return key;
}

/** Fills `key` from the frame at `start`. Returns false when the frame is cut short or malformed. */
export function readPacketKey(
  view: DataView,
  start: number,
  end: number,
  inPort: number,
  key: PacketKey,
  reading = 0,
): boolean {
  // For so few words, a loop beats the call to `fill`.
  for (let word = 0; word < KEY_WORDS; word++) key[word] = 0;
  key[Word.IN_PORT] = inPort;
  if (end - start < 14) return false;
  copyWords(view, start, key, Word.ETH_ADDRESSES, 3);

  let type = view.getUint16(start + 12);
  let at = start + 14;
  let tag = 0;
  if (type === EthType.VLAN || (type === EthType.QINQ && !(reading & Reading.NO_QINQ))) {
    if (end - at < 4) {
      key[Word.TYPE_AND_TAG] = type << 16;
      return false;
    }
    tag = view.getUint16(at) | VLAN_PRESENT;
    type = view.getUint16(at + 2);
    at += 4;
    if (reading & Reading.TWO_TAGS && (type === EthType.VLAN || type === EthType.QINQ) && end - at >= 4) {
      type = view.getUint16(at + 2);
      at += 4;
    }
  }
  if (type < MIN_ETHERTYPE) {
    const isSnap = end - at >= 8 && view.getUint32(at) === 0xaaaa0300 && view.getUint16(at + 4) === 0;
    type = isSnap ? Math.max(view.getUint16(at + 6), EthType.NONE) : EthType.NONE;
    at += 8;
  }
  key[Word.TYPE_AND_TAG] = (type << 16) | tag;

  switch (type) {
    case EthType.IPV4:
      return readIpv4(view, at, end, key, reading);
    case EthType.IPV6:
      return readIpv6(view, at, end, key, reading);
    case EthType.ARP:
    case EthType.RARP:
      return readArp(view, at, end, key);
    case EthType.MPLS:
    case EthType.MPLS_MULTICAST:
      if (end - at < 4) return false;
      key[Word.MPLS_ENTRY] = view.getInt32(at) & ~0xff;
      return true;
    case EthType.PBB:
      if (end - at < 4) return false;
      key[Word.PBB_ISID] = view.getInt32(at) << 8;
      return true;
    default:
      return true;
  }
}

function copyWords(view: DataView, at: number, key: PacketKey, word: number, count: number): void {
  for (let i = 0; i < count; i++) key[word + i] = view.getInt32(at + 4 * i);
}

/** Two MAC addresses share three words. */
function copyFirstMac(view: DataView, at: number, key: PacketKey, word: number): void {
  key[word] = view.getInt32(at);
  key[word + 1]! |= view.getUint16(at + 4) << 16;
}

function copySecondMac(view: DataView, at: number, key: PacketKey, word: number): void {
  key[word + 1]! |= view.getUint16(at);
  key[word + 2] = view.getInt32(at + 2);
}

function readArp(view: DataView, at: number, end: number, key: PacketKey): boolean {
  if (end - at < 28 || view.getUint32(at) !== 0x00010800 || view.getUint16(at + 4) !== 0x0604) return false;
  const op = view.getUint16(at + 6);
  if (op <= 0xff) key[Word.OP_AND_ICMPV6] = op << 16;
  copyFirstMac(view, at + 8, key, Word.ARP_ADDRESSES);
  key[Word.ARP_SPA] = view.getInt32(at + 14);
  copySecondMac(view, at + 18, key, Word.ARP_ADDRESSES);
  key[Word.ARP_TPA] = view.getInt32(at + 24);
  return true;
}

function readIpv4(view: DataView, at: number, end: number, key: PacketKey, reading: number): boolean {
  if (end - at < 20) return false;
  const headerLength = (view.getUint8(at) & 0xf) * 4;
  const totalLength = view.getUint16(at + 2);
  if (headerLength < 20 || totalLength < headerLength || totalLength > end - at) return false;
  const proto = view.getUint8(at + 9);
  key[Word.PROTO_AND_CLASS] = (proto << 24) | (view.getUint8(at + 1) << 16);
  key[Word.IPV4_SRC] = view.getInt32(at + 12);
  key[Word.IPV4_DST] = view.getInt32(at + 16);
  if (view.getUint16(at + 6) & (reading & Reading.FIRST_FRAGMENT ? 0x1fff : 0x3fff)) return true;
  if (proto !== IpProto.ICMP) return readPorts(view, at + headerLength, at + totalLength, proto, key);
  if (totalLength - headerLength < 8) return false;
  key[Word.PROTO_AND_CLASS]! |= view.getUint16(at + headerLength);
  return true;
}

function extensionBit(header: number): number {
  if (header === Header.HOP) return Seen.HOP;
  if (header === Header.ROUTING) return Seen.ROUTING;
  if (header === Header.FRAGMENT) return Seen.FRAGMENT;
  if (header === Header.AUTH) return Seen.AUTH;
  return header === Header.DESTINATION ? Seen.DESTINATION : 0;
}

function readIpv6(view: DataView, start: number, frameEnd: number, key: PacketKey, reading: number): boolean {
  if (frameEnd - start < 40) return false;
  let at = start + 40;
  const end = at + view.getUint16(start + 4);
  if (end > frameEnd) return false;
  copyWords(view, start + 8, key, Word.IPV6_ADDRESSES, 8);

  let proto = view.getUint8(start + 6);
  let seen = 0;
  let fragment = 0;
  for (let bit = extensionBit(proto); bit !== 0; bit = extensionBit(proto)) {
    if (end - at < 8) return false;
    seen |= bit;
    const units = view.getUint8(at + 1);
    if (bit === Seen.FRAGMENT) {
      fragment |= view.getUint16(at + 2);
      // What follows a later fragment's header is data, so its protocol stays 44.
      if (fragment & 0xfff8) break;
    }
    proto = view.getUint8(at);
    at += bit === Seen.FRAGMENT ? 8 : bit === Seen.AUTH ? (units + 2) * 4 : (units + 1) * 8;
    if (at > end) return false;
  }
  if (proto === Header.ESP) seen |= Seen.ESP;
  if (proto === Header.NONE) seen |= Seen.NONE;

  const first = view.getInt32(start);
  key[Word.PROTO_AND_CLASS] = (proto << 24) | ((first >> 4) & 0xff0000);
  key[Word.EXTHDR_AND_LABEL] = (seen << 23) | (first & 0xfffff);
  if (fragment & (reading & Reading.FIRST_FRAGMENT ? 0xfff8 : 0xffff)) return true;
  return proto === IpProto.ICMPV6 ? readIcmpv6(view, at, end, key) : readPorts(view, at, end, proto, key);
}

function readPorts(view: DataView, at: number, end: number, proto: number, key: PacketKey): boolean {
  if (proto === IpProto.TCP) {
    if (end - at < 20) return false;
    const headerLength = (view.getUint8(at + 12) >> 4) * 4;
    if (headerLength < 20 || headerLength > end - at) return false;
    key[Word.TCP_PORTS] = view.getInt32(at);
  } else if (proto === IpProto.UDP) {
    if (end - at < 8) return false;
    key[Word.UDP_PORTS] = view.getInt32(at);
  } else if (proto === IpProto.SCTP) {
    if (end - at < 12) return false;
    key[Word.SCTP_PORTS] = view.getInt32(at);
  }
  return true;
}

function readIcmpv6(view: DataView, start: number, end: number, key: PacketKey): boolean {
  if (end - start < 8) return false;
  const typeAndCode = view.getUint16(start);
  key[Word.OP_AND_ICMPV6] = typeAndCode;
  const solicits = typeAndCode === Icmpv6Type.NEIGHBOR_SOLICIT << 8;
  if (!solicits && typeAndCode !== Icmpv6Type.NEIGHBOR_ADVERT << 8) return true;
  if (end - start < 24) return false;

  // Where the source and target link-layer options hold an address other than zero.
  let source = 0;
  let target = 0;
  let whole = true;
  for (let at = start + 24, length; end - at >= 8; at += length) {
    length = view.getUint8(at + 1) * 8;
    whole = length !== 0 && length <= end - at;
    if (!whole) break;
    const option = length === 8 ? view.getUint8(at) : 0;
    if ((option === 1 && source !== 0) || (option === 2 && target !== 0)) return false;
    if ((view.getUint16(at + 2) | view.getInt32(at + 4)) === 0) continue;
    if (option === 1) source = at + 2;
    if (option === 2) target = at + 2;
  }
  copyWords(view, start + 8, key, Word.ND_TARGET, 4);
  if (solicits && source !== 0) copyFirstMac(view, source, key, Word.ND_ADDRESSES);
  if (!solicits && target !== 0) copySecondMac(view, target, key, Word.ND_ADDRESSES);
  return whole;
}
