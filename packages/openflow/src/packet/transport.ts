/** TCP, UDP, SCTP and ICMP. Builders fill in checksums; readers do not check them, as switches do not. */
import { IpProto } from '../model/constants.ts';
import { crc32c, internetChecksum } from './checksums.ts';
import { ipv6Bytes } from './ip.ts';

/** The addresses that a checksum covers: numbers for IPv4, bigints for IPv6. */
export interface Endpoints {
  readonly src: number | bigint;
  readonly dst: number | bigint;
}

interface Datagram {
  readonly srcPort: number;
  readonly dstPort: number;
  readonly payload: Buffer;
}

export type Udp = Datagram;

export interface Tcp extends Datagram {
  readonly seq?: number;
  readonly ack?: number;
  readonly flags?: number;
  readonly window?: number;
}

export interface Sctp extends Datagram {
  readonly tag?: number;
}

export interface Icmp {
  readonly type: number;
  readonly code: number;
  /** The second word of the header: the id and sequence number of an echo. */
  readonly rest?: number;
  readonly payload: Buffer;
}

export const TcpFlag = { FIN: 1, SYN: 2, RST: 4, PSH: 8, ACK: 16 } as const;

/** Zero words add nothing to the sum, so the IPv6 pseudo-header serves for IPv4 too. */
function checksum(bytes: Buffer, proto: number, { src, dst }: Endpoints): number {
  const addresses = [src, dst].map((address) =>
    ipv6Bytes(typeof address === 'number' ? BigInt(address >>> 0) : address),
  );
  return internetChecksum(
    Buffer.concat([...addresses, Buffer.from([bytes.length >> 8, bytes.length, 0, proto]), bytes]),
  );
}

function withPorts(headerLength: number, { srcPort, dstPort, payload }: Datagram): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(headerLength), payload]);
  bytes.writeUInt16BE(srcPort, 0);
  bytes.writeUInt16BE(dstPort, 2);
  return bytes;
}

function readPorts(bytes: Buffer, headerLength: number): Datagram {
  return {
    srcPort: bytes.readUInt16BE(0),
    dstPort: bytes.readUInt16BE(2),
    payload: bytes.subarray(headerLength),
  };
}

export function buildTcp(segment: Tcp, endpoints: Endpoints): Buffer {
  const { seq = 0, ack = 0, flags = TcpFlag.ACK, window = 0xffff } = segment;
  const bytes = withPorts(20, segment);
  bytes.writeUInt32BE(seq, 4);
  bytes.writeUInt32BE(ack, 8);
  bytes.writeUInt16BE(0x5000 | flags, 12);
  bytes.writeUInt16BE(window, 14);
  bytes.writeUInt16BE(checksum(bytes, IpProto.TCP, endpoints), 16);
  return bytes;
}

export function readTcp(bytes: Buffer): Required<Tcp> | undefined {
  const headerLength = ((bytes[12] ?? 0) >> 4) * 4;
  if (headerLength < 20 || headerLength > bytes.length) return undefined;
  return {
    ...readPorts(bytes, headerLength),
    seq: bytes.readUInt32BE(4),
    ack: bytes.readUInt32BE(8),
    flags: bytes.readUInt16BE(12) & 0xfff,
    window: bytes.readUInt16BE(14),
  };
}

export function buildUdp(datagram: Udp, endpoints: Endpoints): Buffer {
  const bytes = withPorts(8, datagram);
  bytes.writeUInt16BE(bytes.length, 4);
  // Zero would mean that there is no checksum (RFC 768).
  bytes.writeUInt16BE(checksum(bytes, IpProto.UDP, endpoints) || 0xffff, 6);
  return bytes;
}

export function readUdp(bytes: Buffer): Udp | undefined {
  const length = bytes.length < 8 ? 0 : bytes.readUInt16BE(4);
  return length < 8 || length > bytes.length ? undefined : readPorts(bytes.subarray(0, length), 8);
}

export function buildSctp(packet: Sctp): Buffer {
  const bytes = withPorts(12, packet);
  bytes.writeUInt32BE(packet.tag ?? 0, 4);
  bytes.writeUInt32LE(crc32c(bytes), 8);
  return bytes;
}

export function readSctp(bytes: Buffer): Required<Sctp> | undefined {
  return bytes.length < 12 ? undefined : { ...readPorts(bytes, 12), tag: bytes.readUInt32BE(4) };
}

/** With `ipv6` endpoints, an ICMPv6 message. */
export function buildIcmp({ type, code, rest = 0, payload }: Icmp, ipv6?: Endpoints): Buffer {
  const bytes = Buffer.concat([Buffer.from([type, code, 0, 0, 0, 0, 0, 0]), payload]);
  bytes.writeUInt32BE(rest >>> 0, 4);
  bytes.writeUInt16BE(ipv6 ? checksum(bytes, IpProto.ICMPV6, ipv6) : internetChecksum(bytes), 2);
  return bytes;
}

export function readIcmp(bytes: Buffer): Required<Icmp> | undefined {
  if (bytes.length < 8) return undefined;
  return { type: bytes[0]!, code: bytes[1]!, rest: bytes.readUInt32BE(4), payload: bytes.subarray(8) };
}
