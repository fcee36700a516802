/** The 40-byte match of OpenFlow 1.0. Nothing here allocates. */
import { VLAN_PRESENT } from '../../match/fields.ts';
import type { Match } from '../../match/match.ts';
import * as Word from '../../match/words.ts';
import { EthType, IpProto } from '../../model/constants.ts';
import { fitsPort10, port10To13, port13To10 } from './ports.ts';

export const MATCH10_LENGTH = 40;
/** Every wildcard bit. */
export const WILDCARDS10 = 0x3fffff;

const WILD_IN_PORT = 1 << 0;
const WILD_VLAN = 1 << 1;
const WILD_DL_SRC = 1 << 2;
const WILD_DL_DST = 1 << 3;
const WILD_DL_TYPE = 1 << 4;
const WILD_NW_PROTO = 1 << 5;
const WILD_TP_SRC = 1 << 6;
const WILD_TP_DST = 1 << 7;
const NW_SRC_SHIFT = 8;
const NW_DST_SHIFT = 14;
const WILD_PCP = 1 << 20;
const WILD_NW_TOS = 1 << 21;

const AT_IN_PORT = 4;
const AT_DL_SRC = 6;
const AT_DL_DST = 12;
const AT_VLAN = 18;
const AT_PCP = 20;
const AT_DL_TYPE = 22;
const AT_NW_TOS = 24;
const AT_NW_PROTO = 25;
const AT_NW_SRC = 28;
const AT_NW_DST = 32;
const AT_TP = 36;

const VLAN_NONE = 0xffff;
const HIGH = ~0xffff;
const LOW = 0xffff;
const VID = 0x1fff;
const PCP = 0xe000;
const PROTO = 0xff << 24;
const DSCP = 0xfc0000;

const { IN_PORT, ETH_ADDRESSES, TYPE_AND_TAG, PROTO_AND_CLASS, OP_AND_ICMPV6 } = Word;
const { IPV4_SRC, IPV4_DST, ARP_SPA, ARP_TPA, TCP_PORTS, UDP_PORTS, SCTP_PORTS } = Word;
const { IPV4, IPV6, ARP, RARP } = EthType;

/** The word that `tp_src` and `tp_dst` stand for, or -1. */
function transportWord(ethType: number, proto: number): number {
  if (proto === IpProto.TCP) return TCP_PORTS;
  if (proto === IpProto.UDP) return UDP_PORTS;
  if (proto === IpProto.SCTP) return SCTP_PORTS;
  if (ethType === IPV4) return proto === IpProto.ICMP ? PROTO_AND_CLASS : -1;
  return proto === IpProto.ICMPV6 ? OP_AND_ICMPV6 : -1;
}

function isIcmp(word: number): boolean {
  return word === PROTO_AND_CLASS || word === OP_AND_ICMPV6;
}

function prefixMask(wildBits: number): number {
  return wildBits & 32 ? 0 : -1 << (wildBits & 31);
}

function wildBitsOf(mask: number): number {
  return mask === 0 ? 63 : 32 - Math.clz32(~mask);
}

/**
 * Clears and fills `into`. As in Open vSwitch, a field without its prerequisite is wild.
 * Returns whether the match has no wildcard bit, which makes it outrank every other.
 */
export function readMatch10(view: DataView, at: number, into: Match): boolean {
  const wild = view.getInt32(at) & WILDCARDS10;
  into.clear();
  if (!(wild & WILD_IN_PORT)) into.put(IN_PORT, port10To13(view.getUint16(at + AT_IN_PORT)) | 0, -1);
  if (!(wild & WILD_DL_DST)) {
    into.put(ETH_ADDRESSES, view.getInt32(at + AT_DL_DST), -1);
    into.put(ETH_ADDRESSES + 1, view.getUint16(at + AT_DL_DST + 4) << 16, HIGH);
  }
  if (!(wild & WILD_DL_SRC)) {
    into.put(ETH_ADDRESSES + 1, view.getUint16(at + AT_DL_SRC), LOW);
    into.put(ETH_ADDRESSES + 2, view.getInt32(at + AT_DL_SRC + 2), -1);
  }
  const vlan = view.getUint16(at + AT_VLAN);
  if (!(wild & WILD_VLAN) && vlan === VLAN_NONE) {
    into.put(TYPE_AND_TAG, 0, VID);
  } else {
    const mask = (wild & WILD_VLAN ? 0 : VID) | (wild & WILD_PCP ? 0 : PCP | VLAN_PRESENT);
    into.put(TYPE_AND_TAG, ((view.getUint8(at + AT_PCP) & 7) << 13) | VLAN_PRESENT | (vlan & 0xfff), mask);
  }
  if (!(wild & WILD_DL_TYPE)) readNetwork(view, at, wild, into);
  return wild === 0;
}

function readNetwork(view: DataView, at: number, wild: number, into: Match): void {
  const ethType = view.getUint16(at + AT_DL_TYPE);
  into.put(TYPE_AND_TAG, ethType << 16, HIGH);
  const isArp = ethType === ARP || ethType === RARP;
  if (isArp || ethType === IPV4) {
    into.put(isArp ? ARP_SPA : IPV4_SRC, view.getInt32(at + AT_NW_SRC), prefixMask(wild >> NW_SRC_SHIFT));
    into.put(isArp ? ARP_TPA : IPV4_DST, view.getInt32(at + AT_NW_DST), prefixMask(wild >> NW_DST_SHIFT));
  }
  const proto = view.getUint8(at + AT_NW_PROTO);
  if (isArp && !(wild & WILD_NW_PROTO)) into.put(OP_AND_ICMPV6, proto << 16, HIGH);
  if (ethType !== IPV4 && ethType !== IPV6) return;

  if (!(wild & WILD_NW_TOS)) into.put(PROTO_AND_CLASS, view.getUint8(at + AT_NW_TOS) << 16, DSCP);
  if (wild & WILD_NW_PROTO) return;
  into.put(PROTO_AND_CLASS, proto << 24, PROTO);
  const word = transportWord(ethType, proto);
  const ports = view.getInt32(at + AT_TP);
  const mask = (wild & WILD_TP_SRC ? 0 : HIGH) | (wild & WILD_TP_DST ? 0 : LOW);
  if (isIcmp(word)) into.put(word, packIcmp(ports), packIcmp(mask));
  else if (word >= 0) into.put(word, ports, mask);
}

/** The bytes of `tp_src` and `tp_dst` that an ICMP type and code leave unused, of a match that was just read. */
export function icmpExcess10(view: DataView, at: number, match: Match): number {
  return view.getInt32(at + AT_TP) & icmpExcessMask(match);
}

/** Puts them back, after `writeMatch10`. */
export function writeIcmpExcess10(view: DataView, at: number, match: Match, excess: number): void {
  view.setInt32(at + AT_TP, view.getInt32(at + AT_TP) | (excess & icmpExcessMask(match)));
}

function icmpExcessMask(match: Match): number {
  return unpackIcmp(match.maskAt(PROTO_AND_CLASS) | match.maskAt(OP_AND_ICMPV6)) << 8;
}

function packIcmp(ports: number): number {
  return ((ports >> 8) & 0xff00) | (ports & 0xff);
}

function unpackIcmp(word: number): number {
  return ((word & 0xff00) << 8) | (word & 0xff);
}

/** Writes all 40 bytes of a match that `fitsMatch10`. With `exact`, absent fields get no wildcard bit. */
export function writeMatch10(view: DataView, at: number, match: Match, exact: boolean): void {
  const inPort = port13To10(match.valueAt(IN_PORT));
  const macsHead = match.valueAt(ETH_ADDRESSES);
  const macs = match.valueAt(ETH_ADDRESSES + 1);
  const macsTail = match.valueAt(ETH_ADDRESSES + 2);
  const macsMask = match.maskAt(ETH_ADDRESSES + 1);

  const tag = match.valueAt(TYPE_AND_TAG);
  const tagMask = match.maskAt(TYPE_AND_TAG);
  const untagged = (tagMask & ~tag & VLAN_PRESENT) !== 0;
  const vlan = untagged ? VLAN_NONE : tag & 0xfff;
  const ethType = tag >>> 16;

  const isArp = ethType === ARP || ethType === RARP;
  const ip = match.valueAt(PROTO_AND_CLASS);
  const ipMask = match.maskAt(PROTO_AND_CLASS);
  const proto = isArp ? (match.valueAt(OP_AND_ICMPV6) >> 16) & 0xff : ip >>> 24;
  const protoMask = isArp ? match.maskAt(OP_AND_ICMPV6) : ipMask & PROTO;
  const source = isArp ? ARP_SPA : IPV4_SRC;
  const destination = isArp ? ARP_TPA : IPV4_DST;
  const nwSrc = match.valueAt(source);
  const nwDst = match.valueAt(destination);

  const word = isArp ? -1 : transportWord(ethType, proto);
  const rawPorts = word < 0 ? 0 : match.valueAt(word);
  const rawMask = word < 0 ? 0 : match.maskAt(word);
  const ports = isIcmp(word) ? unpackIcmp(rawPorts) : rawPorts;
  const portsMask = isIcmp(word) ? unpackIcmp(rawMask) : rawMask;

  const absent =
    (match.maskAt(IN_PORT) ? 0 : WILD_IN_PORT) |
    (macsMask & HIGH ? 0 : WILD_DL_DST) |
    (macsMask & LOW ? 0 : WILD_DL_SRC) |
    (untagged || tagMask & 0xfff ? 0 : WILD_VLAN) |
    (tagMask & PCP ? 0 : WILD_PCP) |
    (tagMask & HIGH ? 0 : WILD_DL_TYPE) |
    (ipMask & DSCP ? 0 : WILD_NW_TOS) |
    (protoMask ? 0 : WILD_NW_PROTO) |
    (wildBitsOf(match.maskAt(source)) << NW_SRC_SHIFT) |
    (wildBitsOf(match.maskAt(destination)) << NW_DST_SHIFT) |
    (portsMask & HIGH ? 0 : WILD_TP_SRC) |
    (portsMask & LOW ? 0 : WILD_TP_DST);
  const wild = exact ? 0 : absent;

  // V8 compiles a DataView call to one instruction only if its arguments take no branch.
  view.setInt32(at, wild);
  view.setInt32(at + AT_IN_PORT, (inPort << 16) | (macs & LOW));
  view.setInt32(at + AT_DL_SRC + 2, macsTail);
  view.setInt32(at + AT_DL_DST, macsHead);
  view.setInt32(at + AT_DL_DST + 4, (macs & HIGH) | vlan);
  view.setInt32(at + AT_PCP, ((tag & PCP) << 11) | ethType);
  view.setInt32(at + AT_NW_TOS, ((ip & DSCP) << 8) | (proto << 16));
  view.setInt32(at + AT_NW_SRC, nwSrc);
  view.setInt32(at + AT_NW_DST, nwDst);
  view.setInt32(at + AT_TP, ports);
}

/** Whether `mask` is made of some of the whole fields given. */
function madeOf(mask: number, a: number, b = 0, c = 0, d = 0): boolean {
  return mask === ((mask & a ? a : 0) | (mask & b ? b : 0) | (mask & c ? c : 0) | (mask & d ? d : 0));
}

function isPrefix(mask: number): boolean {
  return (~mask & (~mask + 1)) === 0;
}

function fitsTag(value: number, mask: number): boolean {
  if (mask === 0) return true;
  if (!(value & VLAN_PRESENT)) return value === 0 && (mask === VID || mask === VLAN_PRESENT);
  return mask === VID || mask === (VID | PCP) || mask === (VLAN_PRESENT | PCP);
}

/** Whether `writeMatch10` says exactly this set of packets. */
export function fitsMatch10(match: Match): boolean {
  const port = match.maskAt(IN_PORT);
  if (port !== 0 && (port !== -1 || !fitsPort10(match.valueAt(IN_PORT)))) return false;
  const dst = match.maskAt(ETH_ADDRESSES);
  const src = match.maskAt(ETH_ADDRESSES + 2);
  if (!madeOf(dst, -1) || !madeOf(src, -1)) return false;
  if (match.maskAt(ETH_ADDRESSES + 1) !== ((dst & HIGH) | (src & LOW))) return false;
  const tag = match.valueAt(TYPE_AND_TAG);
  const tagMask = match.maskAt(TYPE_AND_TAG);
  if (!madeOf(tagMask & HIGH, HIGH) || !fitsTag(tag & LOW, tagMask & LOW)) return false;

  const ethType = tag >>> 16;
  const isArp = ethType === ARP || ethType === RARP;
  const isIp = ethType === IPV4 || ethType === IPV6;
  const transport = isIp ? transportWord(ethType, match.valueAt(PROTO_AND_CLASS) >>> 24) : -1;
  for (let word = TYPE_AND_TAG + 1; word < match.span; word++) {
    const mask = match.maskAt(word);
    if (mask === 0) continue;
    let fits: boolean;
    if (word === PROTO_AND_CLASS) {
      fits =
        isIp && (word === transport ? madeOf(mask, PROTO, DSCP, 0xff00, 0xff) : madeOf(mask, PROTO, DSCP));
    } else if (word === transport) {
      fits = isIcmp(word) ? madeOf(mask, 0xff00, 0xff) : madeOf(mask, HIGH, LOW);
    } else if (word === OP_AND_ICMPV6) {
      fits = isArp && mask === HIGH && match.valueAt(word) >>> 24 === 0;
    } else if (word === IPV4_SRC || word === IPV4_DST) {
      fits = ethType === IPV4 && isPrefix(mask);
    } else {
      fits = isArp && (word === ARP_SPA || word === ARP_TPA) && isPrefix(mask);
    }
    if (!fits) return false;
  }
  return true;
}
