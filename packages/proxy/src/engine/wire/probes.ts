/**
 * Discovery probes belong to their sender, whatever the flowspace says. On the way out the proxy appends a
 * signed trailer, and on the way back it takes it off. Trailers nest, so stacked proxies need not know of
 * each other. Trailer: padding, its length (2 bytes), the slice id (2), the switch (8) and the port (4) that
 * it left by, a signature (8), "FPRB".
 */
import { createHmac } from 'node:crypto';
import { EthType, FIELDS, Match, Port } from '@flowprism/openflow';
import type { Action, PacketKey } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';

const MAGIC = 0x46505242;
const [PADDING, SLICE, DPID, PORT, SIGNATURE, END, TRAILER] = [0, 2, 4, 12, 16, 24, 28];
/** The trailer must still be last if the frame loses a VLAN tag and is padded to Ethernet's minimum. */
const MIN_FRAME = 64;
/** The signature covers the end of the probe, which tagging on the way does not move. */
const SIGNED = 40;

export const PROBE_MATCHES = [EthType.LLDP, EthType.BDDP].map((type) => Match.ALL.with('eth_type', type));

export interface ProbeSource {
  readonly sliceId: number;
  readonly dpid: Dpid;
  /** Zero when it left by several ports. */
  readonly port: number;
}

export function ethTypeOf(key: PacketKey): number {
  return key[FIELDS.eth_type.word]! >>> 16;
}

export function isProbe(key: PacketKey): boolean {
  const type = ethTypeOf(key);
  return type === EthType.LLDP || type === EthType.BDDP;
}

/** The one physical port that these actions send to, or zero. */
export function onlyPort(actions: readonly Action[]): number {
  const ports = actions.flatMap((action) => ('port' in action ? [action.port] : []));
  return ports.length === 1 && ports[0]! <= Port.MAX ? ports[0]! : 0;
}

export function tagProbe(frame: Buffer, { sliceId, dpid, port }: ProbeSource, secret: Buffer): Buffer {
  const padding = Math.max(0, MIN_FRAME - frame.length);
  const tagged = Buffer.alloc(frame.length + padding + TRAILER);
  const at = tagged.length - TRAILER;
  frame.copy(tagged);
  tagged.writeUInt16BE(padding, at + PADDING);
  tagged.writeUInt16BE(sliceId, at + SLICE);
  tagged.write(dpid, at + DPID, 'hex');
  tagged.writeUInt32BE(port, at + PORT);
  signature(tagged, secret).copy(tagged, at + SIGNATURE);
  tagged.writeUInt32BE(MAGIC, at + END);
  return tagged;
}

/** Its source, and its length as it was sent; undefined if the tag is not this proxy's. */
export function readTag(frame: Buffer, secret: Buffer): (ProbeSource & { length: number }) | undefined {
  const at = frame.length - TRAILER;
  if (at < SIGNED || frame.readUInt32BE(at + END) !== MAGIC) return undefined;
  if (!signature(frame, secret).equals(frame.subarray(at + SIGNATURE, at + END))) return undefined;
  return {
    sliceId: frame.readUInt16BE(at + SLICE),
    dpid: frame.toString('hex', at + DPID, at + PORT),
    port: frame.readUInt32BE(at + PORT),
    length: Math.max(0, at - frame.readUInt16BE(at + PADDING)),
  };
}

function signature(tagged: Buffer, secret: Buffer): Buffer {
  const at = tagged.length - TRAILER;
  const signed = tagged.subarray(at - SIGNED, at + SIGNATURE);
  return createHmac('sha256', secret)
    .update(signed)
    .digest()
    .subarray(0, END - SIGNATURE);
}
