/** Ethernet, VLAN, ARP and MPLS. Each `read` returns undefined for bytes that are not such a header. */
import { EthType } from '../model/constants.ts';

export const BROADCAST_MAC = 0xffffffffffff;
export const ArpOp = { REQUEST: 1, REPLY: 2 } as const;

export interface Ethernet {
  readonly dst: number;
  readonly src: number;
  readonly vlan?: { readonly vid: number; readonly pcp?: number };
  readonly ethType: number;
  readonly payload: Buffer;
}

/** Adds no padding: the sending interface does that. */
export function buildEthernet({ dst, src, vlan, ethType, payload }: Ethernet): Buffer {
  const header = Buffer.alloc(vlan ? 18 : 14);
  header.writeUIntBE(dst, 0, 6);
  header.writeUIntBE(src, 6, 6);
  if (vlan) {
    header.writeUInt16BE(EthType.VLAN, 12);
    header.writeUInt16BE(((vlan.pcp ?? 0) << 13) | (vlan.vid & 0xfff), 14);
  }
  header.writeUInt16BE(ethType, header.length - 2);
  return Buffer.concat([header, payload]);
}

export function readEthernet(frame: Buffer): Ethernet | undefined {
  if (frame.length < 14) return undefined;
  const addresses = { dst: frame.readUIntBE(0, 6), src: frame.readUIntBE(6, 6) };
  const ethType = frame.readUInt16BE(12);
  if (ethType !== EthType.VLAN && ethType !== EthType.QINQ)
    return { ...addresses, ethType, payload: frame.subarray(14) };
  if (frame.length < 18) return undefined;
  const tag = frame.readUInt16BE(14);
  const vlan = { vid: tag & 0xfff, pcp: tag >> 13 };
  return { ...addresses, vlan, ethType: frame.readUInt16BE(16), payload: frame.subarray(18) };
}

/** Sender and target, hardware and protocol addresses. */
export interface Arp {
  readonly op: number;
  readonly sha: number;
  readonly spa: number;
  readonly tha: number;
  readonly tpa: number;
}

/** Hardware type, protocol type and their address lengths. */
const ARP_FOR_IPV4 = 0x0001_0800_06_04;

export function buildArp({ op, sha, spa, tha, tpa }: Arp): Buffer {
  const bytes = Buffer.alloc(28);
  bytes.writeUIntBE(ARP_FOR_IPV4, 0, 6);
  bytes.writeUInt16BE(op, 6);
  bytes.writeUIntBE(sha, 8, 6);
  bytes.writeUInt32BE(spa >>> 0, 14);
  bytes.writeUIntBE(tha, 18, 6);
  bytes.writeUInt32BE(tpa >>> 0, 24);
  return bytes;
}

export function readArp(bytes: Buffer): Arp | undefined {
  if (bytes.length < 28 || bytes.readUIntBE(0, 6) !== ARP_FOR_IPV4) return undefined;
  return {
    op: bytes.readUInt16BE(6),
    sha: bytes.readUIntBE(8, 6),
    spa: bytes.readUInt32BE(14),
    tha: bytes.readUIntBE(18, 6),
    tpa: bytes.readUInt32BE(24),
  };
}

/** One entry of a label stack. */
export interface Mpls {
  readonly label: number;
  readonly tc?: number;
  readonly bottom: boolean;
  readonly ttl?: number;
  readonly payload: Buffer;
}

export function buildMpls({ label, tc = 0, bottom, ttl = 64, payload }: Mpls): Buffer {
  const entry = Buffer.alloc(4);
  entry.writeInt32BE((label << 12) | (tc << 9) | (bottom ? 0x100 : 0) | ttl);
  return Buffer.concat([entry, payload]);
}

export function readMpls(bytes: Buffer): Required<Mpls> | undefined {
  if (bytes.length < 4) return undefined;
  const entry = bytes.readUInt32BE(0);
  const payload = bytes.subarray(4);
  return {
    label: entry >>> 12,
    tc: (entry >> 9) & 7,
    bottom: (entry & 0x100) !== 0,
    ttl: entry & 0xff,
    payload,
  };
}
