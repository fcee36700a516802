import type { Experimenter } from '@flowprism/openflow';
import type { Address, Prefix } from '../addresses/prefix.ts';
import { ROUTE_FLOW, Subtype, Tlv } from './messages.ts';
import type { Change, NextHop, RouterMessage, Sample, Selector } from './messages.ts';

// Fields are spelt in hexadecimal, as addresses already are, and become bytes once for each TLV.
const u8 = (value: number) => value.toString(16).padStart(2, '0');
const u16 = (value: number) => value.toString(16).padStart(4, '0');
const u32 = (value: number) => value.toString(16).padStart(8, '0');
const sized = (hex: string) => u8(hex.length / 2) + hex;
const text = (value: string) => sized(Buffer.from(value).toString('hex'));
const address = (value: Address | undefined) => sized(value ?? '');
const prefix = (value: Prefix | undefined) => address(value?.address) + u8(value?.length ?? 0);
const nextHops = (hops: readonly NextHop[]) =>
  u8(hops.length) + hops.map((hop) => u32(hop.port) + address(hop.gateway)).join('');

function tlv(type: number, value = ''): Buffer {
  return Buffer.from(u16(type) + u16(4 + value.length / 2) + value, 'hex');
}

export function changeTlv(change: Change): Buffer {
  const type = Tlv[change.kind];
  switch (change.kind) {
    case 'begin':
    case 'end':
      return tlv(type);
    case 'router': {
      const { name, source, malformedFpm, malformedSflow } = change.info;
      return tlv(
        type,
        u8(+(source === 'fpm')) + u32(malformedFpm >>> 0) + u32(malformedSflow >>> 0) + text(name),
      );
    }
    case 'interface': {
      const { port, name, up, loopback, addresses } = change.interface;
      const head = u32(port) + u8(+up | (+loopback << 1)) + text(name);
      return tlv(type, head + u16(addresses.length) + addresses.map(prefix).join(''));
    }
    case 'interfaceGone':
      return tlv(type, u32(change.port));
    case 'route':
      return tlv(
        type,
        prefix(change.route.prefix) + u8(change.route.protocol) + nextHops(change.route.nextHops),
      );
    case 'routeGone':
      return tlv(type, prefix(change.prefix));
  }
}

export function sampleTlv({ inPort, outPort, rate, frameLength, header }: Sample): Buffer {
  return tlv(
    Tlv.sample,
    [inPort, outPort, rate, frameLength].map(u32).join('') + sized(header.toString('hex')),
  );
}

function selectorTlv({ from, to, protocol = 0, fromPort = 0, toPort = 0 }: Selector): Buffer {
  return tlv(Tlv.selector, prefix(from) + prefix(to) + u8(protocol) + u16(fromPort) + u16(toPort));
}

function body(message: RouterMessage): Buffer {
  switch (message.type) {
    case 'subscribe': {
      const flags = Buffer.from(u32(+message.routes | (+message.resend << 1)), 'hex');
      return Buffer.concat([flags, ...message.selectors.map(selectorTlv)]);
    }
    case 'status':
      return Buffer.concat(message.changes.map(changeTlv));
    case 'samples':
      return Buffer.concat(message.samples.map(sampleTlv));
    case 'routeMod': {
      const head = u8(+(message.command === 'delete')) + u8(message.distance);
      return Buffer.from(head + prefix(message.prefix) + nextHops(message.nextHops), 'hex');
    }
    case 'done':
      return Buffer.alloc(0);
    case 'routeRemoved':
      return Buffer.from(prefix(message.prefix), 'hex');
  }
}

export function envelope(type: RouterMessage['type'], data: Buffer, xid = 0): Experimenter {
  return { type: 'experimenter', xid, experimenter: ROUTE_FLOW, subtype: Subtype[type], data };
}

export function encodeRouterMessage(message: RouterMessage, xid = 0): Experimenter {
  return envelope(message.type, body(message), xid);
}
