import { OpenFlowError } from '@flowprism/openflow';
import type { ErrorMessage } from '@flowprism/openflow';
import type { Malformed } from './cursor.ts';

/** Enough for any ACL or Route_Mod; OpenFlow asks for at least 64. */
const ECHOED_BYTES = 512;

/** The answer to the request whose bytes these are. */
export function refusalMessage(error: OpenFlowError | Malformed, request: Buffer): ErrorMessage {
  const kind = error instanceof OpenFlowError ? error.kind : 'badRequest.badLen';
  return { type: 'error', xid: request.readUInt32BE(4), kind, data: request.subarray(0, ECHOED_BYTES) };
}
