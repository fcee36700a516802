/**
 * Discovery probes belong to their sender, whatever the flowspace says. On the way out the proxy appends a
 * signed trailer, and on the way back it takes it off. Trailers nest, so stacked proxies need not know of
 * each other. Trailer: padding, its length (2 bytes), the slice id (2), a signature (8), "FPRB".
 */
import { createHmac } from 'node:crypto';
import { EthType, FIELDS, Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';

const MAGIC = 0x46505242;
const TRAILER = 16;
/** The trailer must still be last if the frame loses a VLAN tag and is padded to Ethernet's minimum. */
const MIN_FRAME = 64;
/** The signature covers the end of the probe, which tagging on the way does not move. */
const SIGNED = 40;

export const PROBE_MATCHES = [EthType.LLDP, EthType.BDDP].map((type) => Match.ALL.with('eth_type', type));

export function isProbe(key: PacketKey): boolean {
  const type = key[FIELDS.eth_type.word]! >>> 16;
  return type === EthType.LLDP || type === EthType.BDDP;
}

export function tagProbe(frame: Buffer, sliceId: number, secret: Buffer): Buffer {
  const padding = Math.max(0, MIN_FRAME - frame.length);
  const tagged = Buffer.alloc(frame.length + padding + TRAILER);
  const at = tagged.length - TRAILER;
  frame.copy(tagged);
  tagged.writeUInt16BE(padding, at);
  tagged.writeUInt16BE(sliceId, at + 2);
  signature(tagged, secret).copy(tagged, at + 4);
  tagged.writeUInt32BE(MAGIC, at + 12);
  return tagged;
}

/** The sender and the length of the probe as it was sent; undefined if the tag is not this proxy's. */
export function readTag(frame: Buffer, secret: Buffer): { sliceId: number; length: number } | undefined {
  const at = frame.length - TRAILER;
  if (at < SIGNED || frame.readUInt32BE(at + 12) !== MAGIC) return undefined;
  if (!signature(frame, secret).equals(frame.subarray(at + 4, at + 12))) return undefined;
  return { sliceId: frame.readUInt16BE(at + 2), length: at - frame.readUInt16BE(at) };
}

function signature(tagged: Buffer, secret: Buffer): Buffer {
  const at = tagged.length - TRAILER;
  const signed = tagged.subarray(at - SIGNED, at + 4);
  return createHmac('sha256', secret).update(signed).digest().subarray(0, 8);
}
