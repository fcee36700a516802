import { decode, encodeStatsReply, OF10, OpenFlowError, Port, Role } from '@flowprism/openflow';
import type { AsyncConfig, ErrorKind, Message, StatsReplyBody, Version } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';
import type { Asker } from '../datapath/transactions.ts';
import { TokenBucket } from '../datapath/token-bucket.ts';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';
import { Batch, copyBytes } from '../wire/batch.ts';
import type { Link, Outbox } from '../wire/outbox.ts';
import { WorkQueue } from '../work.ts';

export type AsyncMasks = Omit<AsyncConfig, 'type' | 'xid'>;

/** OpenFlow 1.3, section 6.1.1: a slave hears port status alone, and nobody hears of bad TTLs. */
const DEFAULT_MASKS: AsyncMasks = {
  packetIn: [0b11, 0],
  portStatus: [0b111, 0b111],
  flowRemoved: [0b1111, 0],
};
/** An error is 12 bytes and then the offending message. */
const MAX_ERROR_DATA = 0xffff - 12;
const LAST_PORT_10 = 0xfeff;

/** What a guest needs of its virtual switch. */
export interface GuestSlice {
  readonly name: string;
  readonly id: number;
  readonly datapath: Datapath;
  readonly traced: boolean;
  trace(direction: 'to-guest', message: Message): void;
  refuse(guest: Guest, by: 'proxy' | 'switch', error: OpenFlowError, raw: Buffer): void;
  remove(guest: Guest): void;
}

/** One connection to a virtual switch, from the slice's controller or its management socket. */
export class Guest implements Asker {
  readonly slice: GuestSlice;
  readonly link: Link;
  readonly outbox: Outbox;
  readonly version: Version;
  readonly management: boolean;
  readonly malformed = new TokenBucket(LIMITS.malformedPerSecond, LIMITS.malformedBurst);
  role: number = Role.EQUAL;
  masks = DEFAULT_MASKS;
  configFlags = 0;
  missLength = 128;
  /** False while the peer has sent HELLO alone, and may yet refuse ours. */
  confirmed = true;
  closed = false;
  delayedBytes = 0;
  /** When the queue of delayed requests filled, unless it has emptied since. */
  floodingSince: Millis | undefined;
  /** Requests that wait for their turn, from the offset `#served` on. */
  readonly delayed = new Batch();
  /** Long replies, and what must follow them. */
  readonly replies: WorkQueue;
  #served = 0;

  constructor(slice: GuestSlice, link: Link, management: boolean) {
    this.slice = slice;
    this.link = link;
    this.outbox = link.outbox;
    this.version = link.outbox.version;
    this.management = management;
    this.replies = new WorkQueue(slice.datapath, () => this.delayedBytes > 0 && slice.datapath.host.wake(0));
  }

  /** It reads too slowly to be sent what can be left out. */
  get congested(): boolean {
    return this.outbox.waiting > LIMITS.guestCongested;
  }

  /** It reads too slowly to be served. */
  get blocked(): boolean {
    return !this.closed && this.outbox.waiting > LIMITS.guestBlocked;
  }

  /** A table miss reaches a 1.0 controller, and is dropped in 1.3. */
  get hearsMisses(): boolean {
    return this.version === OF10 && this.role !== Role.SLAVE && !this.closed;
  }

  wants(kind: keyof AsyncMasks, reason: number): boolean {
    return !this.closed && ((this.masks[kind][this.role === Role.SLAVE ? 1 : 0] >> reason) & 1) === 1;
  }

  /** A 1.0 guest cannot be shown a port whose number needs more than 16 bits. */
  canName(port: number): boolean {
    return this.version !== OF10 || port <= LAST_PORT_10 || port > Port.MAX;
  }

  send(message: Message): void {
    if (this.closed) return;
    this.outbox.send(message);
    this.slice.trace('to-guest', message);
  }

  sendBytes(message: Buffer): void {
    if (this.closed) return;
    this.outbox.sendBytes(message);
    if (this.slice.traced) this.slice.trace('to-guest', decode(this.version, message));
  }

  sendStats(xid: number, body: StatsReplyBody): void {
    if (!this.closed) for (const part of encodeStatsReply(this.version, xid, body)) this.sendBytes(part);
  }

  /** Passes on the switch's refusal of a request, or its silence. */
  rejected(kind: ErrorKind | undefined, raw: Buffer): void {
    const reason = kind ? 'the switch refused it' : 'the switch did not answer';
    this.slice.refuse(this, 'switch', new OpenFlowError(kind ?? 'badRequest.badMultipart', reason), raw);
  }

  /** An error always carries the guest's own message and xid. */
  sendError(kind: ErrorKind, request: Buffer): void {
    this.send({
      type: 'error',
      xid: request.readUInt32BE(4),
      kind,
      data: request.subarray(0, MAX_ERROR_DATA),
    });
  }

  delay(view: DataView, start: number, time: Millis): void {
    const { delayed } = this;
    const length = view.getUint16(start + 2);
    const at = delayed.reserve(length);
    copyBytes(view, start, length, delayed.view, at);
    delayed.length += length;
    this.delayedBytes += length;
    if (this.delayedBytes <= LIMITS.delayedBytes) return;
    this.floodingSince ??= time;
    this.link.hold(true);
  }

  /** Takes the next delayed request, and returns where it is. It stays there until `tidy`. */
  nextDelayed(): number {
    const start = this.#served;
    this.#served += this.delayed.view.getUint16(start + 2);
    this.delayedBytes = this.delayed.length - this.#served;
    return start;
  }

  /** Returns whether more requests wait. */
  tidy(): boolean {
    const { delayed } = this;
    if (this.#served >= this.delayedBytes) {
      delayed.bytes.copyWithin(0, this.#served, this.#served + this.delayedBytes);
      delayed.length = this.delayedBytes;
      this.#served = 0;
    }
    if (this.delayedBytes <= LIMITS.delayedBytes / 2) this.link.hold(false);
    if (this.delayedBytes > 0) return true;
    this.floodingSince = undefined;
    delayed.drain(() => true);
    return false;
  }

  /** Ends the connection, and with it the requests that still wait. */
  drop(reason: string): void {
    this.#served = this.delayedBytes = this.delayed.length = 0;
    this.link.close(reason);
    this.slice.remove(this);
  }
}
