import { encodeStatsReply, OF10, Role } from '@flowprism/openflow';
import type { AsyncConfig, ErrorKind, Message, StatsReplyBody, Version } from '@flowprism/openflow';
import type { Link, Outbox } from '../wire/outbox.ts';
import { TokenBucket } from '../datapath/token-bucket.ts';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';
import type { VirtualSwitch } from './virtual-switch.ts';

export type AsyncMasks = Omit<AsyncConfig, 'type' | 'xid'>;

/** OpenFlow 1.3, section 6.1.1: a slave hears port status alone, and nobody hears of bad TTLs. */
const DEFAULT_MASKS: AsyncMasks = {
  packetIn: [0b11, 0],
  portStatus: [0b111, 0b111],
  flowRemoved: [0b1111, 0],
};
/** An error is 12 bytes and then the offending message. */
const MAX_ERROR_DATA = 0xffff - 12;

/** One connection to a virtual switch, from the slice's controller or its management socket. */
export class Guest {
  readonly slice: VirtualSwitch;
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
  #delayed: Buffer[] = [];
  #served = 0;

  constructor(slice: VirtualSwitch, link: Link, management: boolean) {
    this.slice = slice;
    this.link = link;
    this.outbox = link.outbox;
    this.version = link.outbox.version;
    this.management = management;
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

  send(message: Message): void {
    if (this.closed) return;
    this.outbox.send(message);
    this.slice.trace('to-guest', message);
  }

  sendStats(xid: number, body: StatsReplyBody): void {
    if (this.closed) return;
    for (const part of encodeStatsReply(this.version, xid, body)) this.outbox.sendBytes(part);
    this.slice.trace('to-guest', { type: 'statsReply', xid, more: false, body });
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

  delay(message: Buffer, time: Millis): void {
    this.#delayed.push(message);
    this.delayedBytes += message.length;
    if (this.delayedBytes <= LIMITS.delayedBytes) return;
    this.floodingSince ??= time;
    this.link.hold(true);
  }

  putBack(message: Buffer): void {
    this.#delayed.splice(this.#served, 0, message);
    this.delayedBytes += message.length;
  }

  nextDelayed(): Buffer {
    const message = this.#delayed[this.#served++]!;
    this.delayedBytes -= message.length;
    if (this.#served > this.#delayed.length / 2) {
      this.#delayed = this.#delayed.slice(this.#served);
      this.#served = 0;
    }
    if (this.delayedBytes <= LIMITS.delayedBytes / 2) this.link.hold(false);
    if (this.delayedBytes === 0) this.floodingSince = undefined;
    return message;
  }

  /** Ends the connection, and with it the requests that still wait. */
  drop(reason: string): void {
    this.#delayed = [];
    this.#served = this.delayedBytes = 0;
    this.link.close(reason);
    this.slice.remove(this);
  }
}
