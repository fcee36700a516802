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

/** Puts a reply's entries into as many parts as they need: at least one, and MORE on all but the last. */
export class StatsParts<Body extends Extract<StatsReplyBody, { entries: unknown }>> {
  readonly #encode: (entries: readonly unknown[]) => Buffer;
  readonly #send: (part: Buffer) => void;
  readonly #head: Buffer;
  #pieces: Buffer[];
  #length: number;

  constructor(version: Version, xid: number, kind: Body['kind'], send: (part: Buffer) => void) {
    this.#encode = (entries) =>
      encode(version, { type: 'statsReply', xid, more: false, body: { kind, entries } as Body });
    this.#send = send;
    this.#pieces = [(this.#head = this.#encode([]))];
    this.#length = this.#head.length;
  }

  add(entry: Body['entries'][number]): void {
    const piece = this.#encode([entry]).subarray(this.#head.length);
    if (this.#length + piece.length > MAX_MESSAGE_LENGTH) this.finish(true);
    this.#pieces.push(piece);
    this.#length += piece.length;
  }

  finish(more = false): void {
    const part = Buffer.concat(this.#pieces, this.#length);
    part.writeUInt16BE(this.#length, 2);
    part.writeUInt16BE(Number(more), HEADER_LENGTH + 2);
    this.#pieces = [this.#head];
    this.#length = this.#head.length;
    this.#send(part);
  }
}

export function encodeStatsReply(version: Version, xid: number, body: StatsReplyBody): Buffer[] {
  if (!('entries' in body)) return [encode(version, { type: 'statsReply', xid, more: false, body })];
  const encoded: Buffer[] = [];
  const parts = new StatsParts(version, xid, body.kind, (part) => encoded.push(part));
  for (const entry of body.entries) parts.add(entry);
  parts.finish();
  return encoded;
}
