import { EthType, FIELDS, IpProto, newPacketKey, readPacketKey } from '@flowprism/openflow';
import type { FieldName, PacketKey } from '@flowprism/openflow';
import { contains } from '../addresses/prefix.ts';
import type { Address } from '../addresses/prefix.ts';
import type { Sample, Selector } from './messages.ts';

/** The ports are 0 for protocols that have none. */
export interface Flow {
  readonly from: Address;
  readonly to: Address;
  readonly protocol: number;
  readonly fromPort: number;
  readonly toPort: number;
}

const PORTS: Readonly<Record<number, FieldName>> = {
  [IpProto.TCP]: 'tcp_src',
  [IpProto.UDP]: 'udp_src',
  [IpProto.SCTP]: 'sctp_src',
};

function addressIn(key: PacketKey, name: FieldName): Address {
  const { word, bits } = FIELDS[name];
  let address = '';
  for (let at = 0; 32 * at < bits; at++) address += (key[word + at]! >>> 0).toString(16).padStart(8, '0');
  return address;
}

/** Longer than any IP packet: a header that was cut short is read as the start of a whole one. */
const padded = Buffer.alloc(0x10100);
const view = new DataView(padded.buffer);

export function sampleKey({ header, inPort }: Sample): PacketKey {
  const key = newPacketKey();
  header.copy(padded);
  readPacketKey(view, 0, padded.length, inPort, key);
  padded.fill(0, 0, header.length);
  return key;
}

/** Undefined for what is not IP. */
export function flowOf(key: PacketKey): Flow | undefined {
  const type = key[FIELDS.eth_type.word]! >>> 16;
  if (type !== EthType.IPV4 && type !== EthType.IPV6) return undefined;
  const family = type === EthType.IPV4 ? 'ipv4' : 'ipv6';
  const protocol = key[FIELDS.ip_proto.word]! >>> 24;
  const field = PORTS[protocol];
  const ports = field ? key[FIELDS[field].word]! : 0;
  const [from, to] = [addressIn(key, `${family}_src`), addressIn(key, `${family}_dst`)];
  return { from, to, protocol, fromPort: ports >>> 16, toPort: ports & 0xffff };
}

export function selects(selector: Selector, flow: Flow): boolean {
  return (
    (!selector.from || contains(selector.from, flow.from)) &&
    (!selector.to || contains(selector.to, flow.to)) &&
    (selector.protocol ?? flow.protocol) === flow.protocol &&
    (selector.fromPort ?? flow.fromPort) === flow.fromPort &&
    (selector.toPort ?? flow.toPort) === flow.toPort
  );
}
