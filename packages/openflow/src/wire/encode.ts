import { HEADER_LENGTH, MAX_MESSAGE_LENGTH, OF10 } from '../model/constants.ts';
import type { Version } from '../model/constants.ts';
import { OpenFlowError } from '../model/errors.ts';
import type { Message } from '../model/messages.ts';
import type { StatsReplyBody } from '../model/stats.ts';
import { NICIRA, NiciraSubtype, role10 } from './bodies/session.ts';
import type { Layout } from './bytes/layout.ts';
import { Writer } from './bytes/writer.ts';
import { MessageType10 } from './message-types.ts';
import { MESSAGES10, MESSAGES13 } from './messages.ts';

const writer = new Writer();

function header(version: Version, type: number, xid: number): Writer {
  return writer.reset().u8(version).u8(type).u16(0).u32(xid);
}

/** Throws an OpenFlowError when the version cannot say the message, or when it is too long. */
export function encode(version: Version, message: Message): Buffer {
  const known = (version === OF10 ? MESSAGES10 : MESSAGES13)[message.type];
  if (known) {
    (known[1] as Layout<object>).write(header(version, known[0], message.xid), message);
  } else if (message.type === 'roleRequest' || message.type === 'roleReply') {
    header(version, MessageType10.VENDOR, message.xid).u32(NICIRA).u32(NiciraSubtype[message.type]);
    role10.write(writer, message);
  } else {
    throw new OpenFlowError('badRequest.badType', `OpenFlow 1.0 has no ${message.type} message`);
  }
  return writer.close(0, 2).copy();
}

/** A reply in as many parts as its entries need: at least one, and MORE on all but the last. */
export function encodeStatsReply(version: Version, xid: number, body: StatsReplyBody): Buffer[] {
  const reply = (part: StatsReplyBody) =>
    encode(version, { type: 'statsReply', xid, more: false, body: part });
  if (!('entries' in body)) return [reply(body)];

  const head = reply({ ...body, entries: [] });
  const parts: Buffer[] = [];
  let pieces = [head];
  let length = head.length;
  const flush = (more: boolean) => {
    const part = Buffer.concat(pieces, length);
    part.writeUInt16BE(length, 2);
    part.writeUInt16BE(Number(more), HEADER_LENGTH + 2);
    parts.push(part);
    pieces = [head];
    length = head.length;
  };
  for (const entry of body.entries) {
    const piece = reply({ kind: body.kind, entries: [entry] } as StatsReplyBody).subarray(head.length);
    if (length + piece.length > MAX_MESSAGE_LENGTH) flush(true);
    pieces.push(piece);
    length += piece.length;
  }
  flush(false);
  return parts;
}
