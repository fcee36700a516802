/** The rtnetlink messages about routes, as both FRR's FPM and `ip route save` write them: rtnetlink(7). */
import { endianness } from 'node:os';
import { prefixOf } from '../addresses/prefix.ts';
import type { Address, Prefix } from '../addresses/prefix.ts';
import { Malformed } from '../protocol/cursor.ts';
import { MAX_NEXT_HOPS } from '../protocol/messages.ts';
import type { NextHop } from '../protocol/messages.ts';

export interface NetlinkRoute {
  readonly kind: 'route' | 'routeGone';
  readonly prefix: Prefix;
  readonly protocol: number;
  readonly metric: number;
  readonly discards: boolean;
  /** Without the dead ones. */
  readonly nextHops: readonly NextHop[];
  /** The next-hop object that stands for `nextHops`, or 0. */
  readonly objectId: number;
}

export interface NextHopObject {
  readonly kind: 'object' | 'objectGone';
  readonly id: number;
  /** A group has members; a black hole has neither these nor a hop. */
  readonly members: readonly number[];
  readonly hop?: NextHop;
}

const Type = { NEWROUTE: 24, DELROUTE: 25, NEWNEXTHOP: 104, DELNEXTHOP: 105 } as const;
const Rta = { DST: 1, OIF: 4, GATEWAY: 5, PRIORITY: 6, MULTIPATH: 9, TABLE: 15, VIA: 18, NH_ID: 30 } as const;
const Nha = { ID: 1, GROUP: 2, OIF: 5, GATEWAY: 6 } as const;
const ADDRESS_BYTES: Readonly<Record<number, number>> = { 2: 4, 10: 16 };
const MAIN_TABLE = 254;
const UNICAST = 1;
/** Black hole, unreachable and prohibit. */
const DISCARDING = [6, 7, 8];
const DEAD = 1;
const LITTLE_ENDIAN = endianness() === 'LE';

type Attributes = (Buffer | undefined)[];

function uint(data: Buffer, at: number, size: number): number {
  if (at + size > data.length) throw new Malformed('a netlink field is cut short');
  return LITTLE_ENDIAN ? data.readUIntLE(at, size) : data.readUIntBE(at, size);
}

const u32 = (data: Buffer | undefined, absent = 0) => (data ? uint(data, 0, 4) : absent);

/** Messages, attributes and next hops all start with their own length, and are padded to 4 bytes. */
function* records(data: Buffer, lengthBytes: number, headerBytes: number): Generator<Buffer> {
  for (let at = 0; at < data.length;) {
    const length = uint(data, at, lengthBytes);
    if (length < headerBytes || at + length > data.length) throw new Malformed('a netlink length is wrong');
    yield data.subarray(at, at + length);
    at += (length + 3) & ~3;
  }
}

function attributes(data: Buffer): Attributes {
  const found: Attributes = [];
  for (const record of records(data, 2, 4)) {
    // The top two bits are the nested and byte-order flags.
    const type = uint(record, 2, 2) & 0x3fff;
    if (type <= Rta.NH_ID) found[type] = record.subarray(4);
  }
  return found;
}

function address(data: Buffer): Address {
  if (data.length !== 4 && data.length !== 16) throw new Malformed('an address of neither 4 nor 16 bytes');
  return data.toString('hex');
}

function hop(port: number, gateway: Buffer | undefined): NextHop {
  return gateway ? { port, gateway: address(gateway) } : { port };
}

/** VIA is a gateway of the other family, behind two bytes that name it. */
const gatewayOf = (found: Attributes) => found[Rta.GATEWAY] ?? found[Rta.VIA]?.subarray(2);

function nextHops(found: Attributes, flags: number): NextHop[] {
  const multipath = found[Rta.MULTIPATH];
  if (multipath) {
    return [...records(multipath, 2, 8)]
      .filter((record) => !(record[2]! & DEAD))
      .slice(0, MAX_NEXT_HOPS)
      .map((record) => hop(uint(record, 4, 4), gatewayOf(attributes(record.subarray(8)))));
  }
  return flags & DEAD || !found[Rta.OIF] ? [] : [hop(u32(found[Rta.OIF]), gatewayOf(found))];
}

function route(kind: NetlinkRoute['kind'], body: Buffer): NetlinkRoute | undefined {
  const flags = uint(body, 8, 4);
  const [family = 0, length = 0, sourceLength, tos, table, protocol = 0, , type = 0] = body.subarray(0, 8);
  const size = ADDRESS_BYTES[family];
  if (size === undefined || sourceLength !== 0 || tos !== 0) return undefined;
  const found = attributes(body.subarray(12));
  const discards = DISCARDING.includes(type);
  if (u32(found[Rta.TABLE], table) !== MAIN_TABLE) return undefined;
  if (kind === 'route' && type !== UNICAST && !discards) return undefined;
  const destination = found[Rta.DST] ?? (length === 0 ? Buffer.alloc(size) : undefined);
  if (destination?.length !== size || length > 8 * size) throw new Malformed('a route has no valid prefix');
  return {
    kind,
    prefix: prefixOf(address(destination), length),
    protocol,
    metric: u32(found[Rta.PRIORITY]),
    discards,
    nextHops: discards ? [] : nextHops(found, flags),
    objectId: discards ? 0 : u32(found[Rta.NH_ID]),
  };
}

function object(kind: NextHopObject['kind'], body: Buffer): NextHopObject {
  const found = attributes(body.subarray(8));
  if (!found[Nha.ID]) throw new Malformed('a next-hop object has no id');
  const group = found[Nha.GROUP] ?? Buffer.alloc(0);
  const members = Array.from({ length: Math.min(group.length >> 3, MAX_NEXT_HOPS) }, (_, n) =>
    uint(group, 8 * n, 4),
  );
  const own = found[Nha.OIF] && hop(u32(found[Nha.OIF]), found[Nha.GATEWAY]);
  return { kind, id: u32(found[Nha.ID]), members, ...(own && { hop: own }) };
}

/** The IPv4 and IPv6 routes of the main table, and the next-hop objects. Throws `Malformed`. */
export function* parseNetlink(data: Buffer): Generator<NetlinkRoute | NextHopObject> {
  for (const message of records(data, 4, 16)) {
    const type = uint(message, 4, 2);
    const body = message.subarray(16);
    if (type === Type.NEWROUTE || type === Type.DELROUTE) {
      const read = route(type === Type.NEWROUTE ? 'route' : 'routeGone', body);
      if (read) yield read;
    } else if (type === Type.NEWNEXTHOP || type === Type.DELNEXTHOP) {
      yield object(type === Type.NEWNEXTHOP ? 'object' : 'objectGone', body);
    }
  }
}
