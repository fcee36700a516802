/** sFlow version 5 datagrams, as specified at sflow.org. Counter samples are of no use here. */
import { EthType } from '@flowprism/openflow';
import { Cursor, Malformed } from '../protocol/cursor.ts';
import { SAMPLE_BYTES } from '../protocol/messages.ts';
import type { Sample } from '../protocol/messages.ts';

const FLOW_SAMPLE = 1;
const EXPANDED_FLOW_SAMPLE = 3;
const RAW_HEADER = 1;
const HeaderProtocol = { ETHERNET: 1, IPV4: 11, IPV6: 12 } as const;
const ETHERNET_BYTES = 14;
/** As an ifindex: the device itself. */
const INTERNAL = 0x3fffffff;

/** The flow samples that carry a packet header. Throws `Malformed`. */
export function parseSflow(datagram: Buffer): Sample[] {
  const from = new Cursor(datagram);
  if (from.u32() !== 5) throw new Malformed('not sFlow version 5');
  const agentBytes = [0, 4, 16][from.u32()];
  if (agentBytes === undefined) throw new Malformed('an unknown kind of agent address');
  // Then the sub-agent, the sequence number and the uptime.
  from.skip(agentBytes + 12);
  return opaques(from).flatMap(({ format, body }) =>
    format === FLOW_SAMPLE || format === EXPANDED_FLOW_SAMPLE
      ? (flowSample(body, format === EXPANDED_FLOW_SAMPLE) ?? [])
      : [],
  );
}

/** A counted list of records, each with its format and length. */
function opaques(from: Cursor): { format: number; body: Cursor }[] {
  const found = [];
  for (let count = from.u32(); count > 0; count--)
    found.push({ format: from.u32(), body: from.part(from.u32()) });
  return found;
}

/** Formats other than 0 say that the packet was dropped, or left by several interfaces. */
function port(from: Cursor, expanded: boolean): number {
  const first = from.u32();
  const [format, index] = expanded ? [first, from.u32()] : [first >>> 30, first & INTERNAL];
  return format === 0 && index < INTERNAL ? index : 0;
}

function flowSample(from: Cursor, expanded: boolean): Sample | undefined {
  // The sequence number and the source.
  from.skip(expanded ? 12 : 8);
  const rate = from.u32();
  if (rate === 0) throw new Malformed('a sampling rate of 0');
  // The pool and the drops.
  from.skip(8);
  const ports = { inPort: port(from, expanded), outPort: port(from, expanded) };
  const raw = opaques(from).find(({ format }) => format === RAW_HEADER)?.body;
  if (!raw) return undefined;
  const [protocol, length, stripped] = [raw.u32(), raw.u32(), raw.u32()];
  const bytes = raw.bytes(raw.u32());
  const frame = asEthernet(protocol, bytes);
  if (!frame) return undefined;
  const frameLength = Math.max(0, length - stripped + frame.length - bytes.length);
  return {
    ...ports,
    rate,
    frameLength: Math.min(frameLength, 0xffffffff),
    header: frame.subarray(0, SAMPLE_BYTES),
  };
}

/** The frame as routing meets it: behind a VLAN interface, so without tags. */
function asEthernet(protocol: number, bytes: Buffer): Buffer | undefined {
  if (protocol === HeaderProtocol.IPV4 || protocol === HeaderProtocol.IPV6) {
    const header = Buffer.alloc(ETHERNET_BYTES);
    header.writeUInt16BE(protocol === HeaderProtocol.IPV4 ? EthType.IPV4 : EthType.IPV6, 12);
    return Buffer.concat([header, bytes]);
  }
  if (protocol !== HeaderProtocol.ETHERNET) return undefined;
  for (let at = 12; at + 2 <= bytes.length; at += 4) {
    const type = bytes.readUInt16BE(at);
    if (type !== EthType.VLAN && type !== EthType.QINQ)
      return Buffer.concat([bytes.subarray(0, 12), bytes.subarray(at)]);
  }
  return undefined;
}
