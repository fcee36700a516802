/** IPv4 and IPv6. Each `read` returns undefined for bytes that are not a whole packet. */
import { internetChecksum } from './checksums.ts';

export interface Ipv4 {
  readonly src: number;
  readonly dst: number;
  readonly proto: number;
  /** DSCP and ECN, as on the wire. */
  readonly tos?: number;
  readonly ttl?: number;
  readonly id?: number;
  /** The flags and the offset, as on the wire. */
  readonly fragment?: number;
  readonly payload: Buffer;
}

export function buildIpv4({
  src,
  dst,
  proto,
  tos = 0,
  ttl = 64,
  id = 0,
  fragment = 0,
  payload,
}: Ipv4): Buffer {
  const header = Buffer.from([0x45, tos, 0, 0, 0, 0, 0, 0, ttl, proto, ...Array<number>(10).fill(0)]);
  header.writeUInt16BE(header.length + payload.length, 2);
  header.writeUInt16BE(id, 4);
  header.writeUInt16BE(fragment, 6);
  header.writeUInt32BE(src >>> 0, 12);
  header.writeUInt32BE(dst >>> 0, 16);
  header.writeUInt16BE(internetChecksum(header), 10);
  return Buffer.concat([header, payload]);
}

/** The payload leaves out the options and the frame's padding. */
export function readIpv4(bytes: Buffer): Required<Ipv4> | undefined {
  if (bytes.length < 20 || bytes[0]! >> 4 !== 4) return undefined;
  const headerLength = (bytes[0]! & 0xf) * 4;
  const totalLength = bytes.readUInt16BE(2);
  if (headerLength < 20 || totalLength < headerLength || totalLength > bytes.length) return undefined;
  return {
    src: bytes.readUInt32BE(12),
    dst: bytes.readUInt32BE(16),
    proto: bytes[9]!,
    tos: bytes[1]!,
    ttl: bytes[8]!,
    id: bytes.readUInt16BE(4),
    fragment: bytes.readUInt16BE(6),
    payload: bytes.subarray(headerLength, totalLength),
  };
}

export interface Ipv6 {
  readonly src: bigint;
  readonly dst: bigint;
  /** The next header. Extension headers are part of the payload. */
  readonly proto: number;
  readonly tos?: number;
  readonly ttl?: number;
  readonly label?: number;
  readonly payload: Buffer;
}

export function ipv6Bytes(address: bigint): Buffer {
  return Buffer.from(address.toString(16).padStart(32, '0'), 'hex');
}

export function buildIpv6({ src, dst, proto, tos = 0, ttl = 64, label = 0, payload }: Ipv6): Buffer {
  const header = Buffer.from([0, 0, 0, 0, 0, 0, proto, ttl]);
  header.writeInt32BE((6 << 28) | (tos << 20) | label);
  header.writeUInt16BE(payload.length, 4);
  return Buffer.concat([header, ipv6Bytes(src), ipv6Bytes(dst), payload]);
}

export function readIpv6(bytes: Buffer): Required<Ipv6> | undefined {
  if (bytes.length < 40 || bytes[0]! >> 4 !== 6) return undefined;
  const end = 40 + bytes.readUInt16BE(4);
  if (end > bytes.length) return undefined;
  const first = bytes.readUInt32BE(0);
  return {
    src: BigInt(`0x${bytes.toString('hex', 8, 24)}`),
    dst: BigInt(`0x${bytes.toString('hex', 24, 40)}`),
    proto: bytes[6]!,
    tos: (first >> 20) & 0xff,
    ttl: bytes[7]!,
    label: first & 0xfffff,
    payload: bytes.subarray(40, end),
  };
}
