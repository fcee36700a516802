import {
  FIELDS,
  fitsPort10,
  Match,
  MAX_MATCH13_LENGTH,
  MAX_MESSAGE_LENGTH,
  MessageType13,
  OF10,
  oxmHeader,
  port10To13,
  port13To10,
  writeMatch13,
} from '@flowprism/openflow';
import type { PacketIn } from '@flowprism/openflow';
import { copyBytes, viewOf } from '../wire/batch.ts';
import type { Outbox } from '../wire/outbox.ts';

const DATA_10 = 18;
const MATCH_13 = 24;
const OXM_MATCH = 1;
const IN_PORT = oxmHeader('in_port', false) | 0;
const METADATA = oxmHeader('metadata', false) | 0;
const HIGH = FIELDS.metadata.word;
const outgoing = new Match();

/** The packet-in in hand. One instance is refilled for each, and the frame stays where it was read. */
export class Arrival {
  /** As a signed integer, so that no buffer is -1. */
  bufferId = 0;
  totalLen = 0;
  inPort = 0;
  reason = 0;
  tableId = 0;
  cookieHigh = 0;
  cookieLow = 0;
  metadataHigh = 0;
  metadataLow = 0;
  /** Pipeline fields other than the port and the metadata. */
  context = Match.ALL;
  view: DataView = new DataView(new ArrayBuffer(0));
  start = 0;
  end = 0;

  /** Returns false for a message that is malformed or unusual. */
  read(version: number, view: DataView, start: number, length: number): boolean {
    if (length < (version === OF10 ? DATA_10 : MATCH_13 + 8)) return false;
    this.view = view;
    this.end = start + length;
    this.bufferId = view.getInt32(start + 8);
    this.totalLen = view.getUint16(start + 12);
    this.context = Match.ALL;
    this.metadataHigh = this.metadataLow = 0;
    if (version !== OF10) return this.#read13(view, start);
    this.inPort = port10To13(view.getUint16(start + 14));
    this.reason = view.getUint8(start + 16);
    this.tableId = 0;
    this.cookieHigh = this.cookieLow = -1;
    this.start = start + DATA_10;
    return true;
  }

  take(message: PacketIn): void {
    this.bufferId = message.bufferId | 0;
    this.totalLen = message.totalLen;
    this.inPort = message.inPort;
    this.reason = message.reason;
    this.tableId = message.tableId;
    this.cookieHigh = Number(message.cookie >> 32n) | 0;
    this.cookieLow = Number(message.cookie & 0xffffffffn) | 0;
    this.metadataHigh = message.context.valueAt(HIGH);
    this.metadataLow = message.context.valueAt(HIGH + 1);
    this.context = message.context.without('metadata');
    this.view = viewOf(message.data);
    this.start = 0;
    this.end = message.data.length;
  }

  /** Valid only while the message is in hand. */
  frame(): Buffer {
    return Buffer.from(this.view.buffer, this.view.byteOffset + this.start, this.end - this.start);
  }

  /** Writes it with at most `limit` bytes of the frame. Returns false if the guest's version cannot name the port. */
  write(outbox: Outbox, bufferId: number, reason: number, limit: number): boolean {
    if (outbox.version === OF10 && !fitsPort10(this.inPort)) return false;
    const wanted = Math.min(this.end - this.start, limit);
    const at = outbox.reserve(MATCH_13 + MAX_MATCH13_LENGTH + 2 + wanted);
    const { view } = outbox;
    view.setInt32(at + 8, bufferId);
    view.setUint16(at + 12, this.totalLen);
    let data = at + DATA_10;
    if (outbox.version === OF10) view.setInt32(at + 14, (port13To10(this.inPort) << 16) | (reason << 8));
    else data = this.#write13(view, at, reason);
    const length = Math.min(wanted, MAX_MESSAGE_LENGTH - (data - at));
    copyBytes(this.view, this.start, length, view, data);
    outbox.commit(MessageType13.PACKET_IN, 0, data + length);
    return true;
  }

  #read13(view: DataView, start: number): boolean {
    this.reason = view.getUint8(start + 14);
    this.tableId = view.getUint8(start + 15);
    this.cookieHigh = view.getInt32(start + 16);
    this.cookieLow = view.getInt32(start + 20);
    const at = start + MATCH_13;
    const head = view.getInt32(at);
    const withMetadata = head === ((OXM_MATCH << 16) | 24);
    this.start = at + (withMetadata ? 24 : 16) + 2;
    if ((!withMetadata && head !== ((OXM_MATCH << 16) | 12)) || this.start > this.end) return false;
    if (view.getInt32(at + 4) !== IN_PORT || (withMetadata && view.getInt32(at + 12) !== METADATA))
      return false;
    this.inPort = view.getUint32(at + 8);
    if (withMetadata) {
      this.metadataHigh = view.getInt32(at + 16);
      this.metadataLow = view.getInt32(at + 20);
    }
    return true;
  }

  #write13(view: DataView, at: number, reason: number): number {
    view.setUint16(at + 14, (reason << 8) | this.tableId);
    view.setInt32(at + 16, this.cookieHigh);
    view.setInt32(at + 20, this.cookieLow);
    outgoing.clear();
    outgoing.put(FIELDS.in_port.word, this.inPort | 0, -1);
    if ((this.metadataHigh | this.metadataLow) !== 0) {
      outgoing.put(HIGH, this.metadataHigh, -1);
      outgoing.put(HIGH + 1, this.metadataLow, -1);
    }
    const end = writeMatch13(
      view,
      at + MATCH_13,
      this.context.span > 0 ? outgoing.overlay(this.context) : outgoing,
    );
    view.setUint16(end, 0);
    return end + 2;
  }
}
