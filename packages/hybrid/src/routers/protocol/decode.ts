import { OpenFlowError } from '@flowprism/openflow';
import type { Experimenter } from '@flowprism/openflow';
import { bitsOf, prefixOf } from '../addresses/prefix.ts';
import type { Address, Prefix } from '../addresses/prefix.ts';
import { Cursor, Malformed } from './cursor.ts';
import {
  MAX_ADDRESSES,
  MAX_NEXT_HOPS,
  MAX_SELECTORS,
  ROUTE_FLOW,
  ROUTER_NAME,
  SAMPLE_BYTES,
  Subtype,
  Tlv,
} from './messages.ts';
import type { Change, NextHop, RouteMod, RouterMessage, Sample, Selector, Subscribe } from './messages.ts';

/** Undefined for another experimenter's message, or an unknown subtype. Throws `Malformed`. */
export function decodeRouterMessage(message: Experimenter): RouterMessage | undefined {
  if (message.experimenter !== ROUTE_FLOW) return undefined;
  const body = new Cursor(message.data);
  switch (message.subtype) {
    case Subtype.subscribe: {
      const flags = body.u32();
      const selectors = tlvs(body, selector);
      expect(selectors.length <= MAX_SELECTORS, `more than ${MAX_SELECTORS} selectors`);
      return { type: 'subscribe', routes: (flags & 1) !== 0, resend: (flags & 2) !== 0, selectors };
    }
    case Subtype.status:
      return { type: 'status', changes: tlvs(body, change) };
    case Subtype.samples:
      return { type: 'samples', samples: tlvs(body, sample) };
    case Subtype.routeMod:
      return routeMod(body);
    case Subtype.done:
      return { type: 'done' };
    case Subtype.routeRemoved:
      return { type: 'routeRemoved', prefix: prefix(body) };
    default:
      return undefined;
  }
}

/** What may be sent to a router. Throws the `OpenFlowError` that refuses anything else. */
export function decodeRequest(message: Experimenter): Subscribe | RouteMod {
  if (message.experimenter !== ROUTE_FLOW)
    throw new OpenFlowError('badRequest.badExperimenter', 'not OpenRouteFlow');
  const known = message.subtype === Subtype.subscribe || message.subtype === Subtype.routeMod;
  if (!known)
    throw new OpenFlowError('badRequest.badExpType', `a router takes no subtype ${message.subtype}`);
  try {
    return decodeRouterMessage(message) as Subscribe | RouteMod;
  } catch (error) {
    throw error instanceof Malformed ? new OpenFlowError('badRequest.badLen', error.message) : error;
  }
}

function expect(condition: boolean, fault: string): asserts condition {
  if (!condition) throw new Malformed(fault);
}

/** Unknown types, and bytes after the known fields of a TLV, are skipped: later versions may add them. */
function tlvs<Item>(body: Cursor, read: (type: number, value: Cursor) => Item | undefined): Item[] {
  const items: Item[] = [];
  while (body.left > 0) {
    const type = body.u16();
    const length = body.u16();
    expect(length >= 4, 'a TLV shorter than its header');
    const item = read(type, body.part(length - 4));
    if (item !== undefined) items.push(item);
  }
  return items;
}

function address(from: Cursor): Address | undefined {
  const size = from.u8();
  expect(size === 0 || size === 4 || size === 16, 'an address of neither 4 nor 16 bytes');
  return from.hex(size) || undefined;
}

function hostAndLength(from: Cursor): Prefix | undefined {
  const host = address(from);
  const length = from.u8();
  if (host === undefined) return undefined;
  expect(length <= bitsOf(host), 'a prefix longer than its address');
  return { address: host, length };
}

function optionalPrefix(from: Cursor): Prefix | undefined {
  const read = hostAndLength(from);
  expect(!read || prefixOf(read.address, read.length).address === read.address, 'a prefix with host bits');
  return read;
}

function present(read: Prefix | undefined): Prefix {
  expect(read !== undefined, 'a prefix without an address');
  return read;
}

const prefix = (from: Cursor) => present(optionalPrefix(from));

function list<Item>(count: number, limit: number, what: string, read: () => Item): Item[] {
  expect(count <= limit, `more than ${limit} ${what}`);
  return Array.from({ length: count }, read);
}

function nextHops(from: Cursor): NextHop[] {
  return list(from.u8(), MAX_NEXT_HOPS, 'next hops', () => {
    const port = from.u32();
    const gateway = address(from);
    return gateway === undefined ? { port } : { port, gateway };
  });
}

function text(from: Cursor): string {
  const size = from.u8();
  expect(size <= 63, 'a name of more than 63 bytes');
  return from.bytes(size).toString();
}

function change(type: number, from: Cursor): Change | undefined {
  switch (type) {
    case Tlv.begin:
      return { kind: 'begin' };
    case Tlv.end:
      return { kind: 'end' };
    case Tlv.router: {
      const source = from.u8() === 1 ? 'fpm' : 'kernel';
      const info = {
        source,
        malformedFpm: from.u32(),
        malformedSflow: from.u32(),
        name: text(from),
      } as const;
      expect(ROUTER_NAME.test(info.name), 'an invalid router name');
      return { kind: 'router', info };
    }
    case Tlv.interface: {
      const port = from.u32();
      const flags = from.u8();
      const name = text(from).replace(/\p{Cc}|\uFFFD/gu, '?');
      const addresses = list(from.u16(), MAX_ADDRESSES, 'addresses', () => present(hostAndLength(from)));
      const state = { up: (flags & 1) !== 0, loopback: (flags & 2) !== 0 };
      return { kind: 'interface', interface: { port, name, ...state, addresses } };
    }
    case Tlv.interfaceGone:
      return { kind: 'interfaceGone', port: from.u32() };
    case Tlv.route:
      return {
        kind: 'route',
        route: { prefix: prefix(from), protocol: from.u8(), nextHops: nextHops(from) },
      };
    case Tlv.routeGone:
      return { kind: 'routeGone', prefix: prefix(from) };
    default:
      return undefined;
  }
}

function sample(type: number, from: Cursor): Sample | undefined {
  if (type !== Tlv.sample) return undefined;
  const counts = { inPort: from.u32(), outPort: from.u32(), rate: from.u32(), frameLength: from.u32() };
  return { ...counts, header: from.bytes(from.u8()).subarray(0, SAMPLE_BYTES) };
}

function selector(type: number, value: Cursor): Selector | undefined {
  if (type !== Tlv.selector) return undefined;
  const [from, to] = [optionalPrefix(value), optionalPrefix(value)];
  const [protocol, fromPort, toPort] = [value.u8(), value.u16(), value.u16()];
  return {
    ...(from && { from }),
    ...(to && { to }),
    ...(protocol > 0 && { protocol }),
    ...(fromPort > 0 && { fromPort }),
    ...(toPort > 0 && { toPort }),
  };
}

function routeMod(from: Cursor): RouteMod {
  const code = from.u8();
  expect(code <= 1, 'an unknown Route_Mod command');
  const fields = { distance: from.u8(), prefix: prefix(from), nextHops: nextHops(from) };
  expect(from.left === 0, 'bytes after a Route_Mod');
  expect(code === 1 || (fields.distance >= 1 && fields.distance <= 254), 'a distance outside 1 to 254');
  return { type: 'routeMod', command: code === 0 ? 'add' : 'delete', ...fields };
}
