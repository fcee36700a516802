import { encode, NO_DATA, OF13 } from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import { Batch } from './batch.ts';
import { Deferred } from './deferred.ts';
import type { Run } from './deferred.ts';

/** The messages on their way to one peer. This is all that the state machines know of a connection. */
export class Outbox extends Batch {
  version: Version = OF13;
  /** Messages written so far. */
  messages = 0;
  /** Bytes that left the batch but that the peer has not taken yet. */
  backlog = 0;
  /** Sees each message given to `send`, while a slice is traced. */
  tap: ((message: Message) => void) | undefined;
  /** The numbers of the last mark sent, and of the last that the peer has answered. */
  readonly marks = { sent: 0, passed: 0 };
  /** What waits behind a run. While it has bytes, each `drain` gives a small piece, and the caller must come back. */
  readonly deferred = new Deferred();
  onDeferred: () => void = () => {};
  #nextMarkAt = -1;

  get waiting(): number {
    return this.backlog + this.length + this.deferred.bytes;
  }

  override drain(consume: (bytes: Buffer) => boolean): void {
    if (this.deferred.bytes === 0) return super.drain(consume);
    this.#setBatchAside();
    if (this.backlog <= LIMITS.switchCongested) consume(this.deferred.nextPiece());
  }

  send(message: Message | Run): void {
    if (message.type === 'run') return this.#defer(message);
    this.sendBytes(encode(this.version, message));
    this.tap?.(message);
  }

  sendBytes(bytes: Buffer): void {
    this.append(bytes);
    if (++this.messages === this.#nextMarkAt) this.#mark();
  }

  /** Ends a message that was written in place from `length` to `end`, by filling in its header. */
  commit(type: number, xid: number, end: number): void {
    this.view.setInt32(this.length, (this.version << 24) | (type << 16) | (end - this.length));
    this.view.setInt32(this.length + 4, xid);
    this.length = end;
    if (++this.messages === this.#nextMarkAt) this.#mark();
  }

  /**
   * Puts a numbered echo request between the messages at intervals. A switch answers no flow-mod, so without
   * these marks one that works through a long queue would be as silent as a dead one.
   */
  startMarking(): void {
    this.#nextMarkAt = this.messages + LIMITS.messagesPerMark;
  }

  /** Takes the xid of an echo reply, and returns whether it shows that the peer has got further. */
  pass(xid: number): boolean {
    const { marks } = this;
    const mark = marks.sent - ((marks.sent - xid) >>> 0);
    if (mark <= marks.passed) return false;
    marks.passed = mark;
    return true;
  }

  #defer(run: Run): void {
    const { marks } = this;
    const firstMark = marks.sent + 1;
    this.#setBatchAside();
    this.messages += run.count;
    if (this.#nextMarkAt >= 0) {
      marks.sent += Math.floor(run.count / LIMITS.messagesPerMark);
      this.#nextMarkAt += run.count;
    }
    this.deferred.addRun(run, this.version, firstMark, marks.sent);
    this.onDeferred();
  }

  #setBatchAside(): void {
    super.drain((bytes) => {
      const copied = bytes.length < LIMITS.switchCongested;
      this.deferred.addBytes(copied ? Buffer.from(bytes) : bytes);
      return copied;
    });
  }

  #mark(): void {
    this.append(encode(this.version, { type: 'echoRequest', xid: ++this.marks.sent >>> 0, data: NO_DATA }));
    this.startMarking();
  }
}

/** What the state machines may do to a connection. */
export interface Link {
  readonly outbox: Outbox;
  readonly peer: string;
  /** Stop, or go on, reading from the peer. */
  hold(held: boolean): void;
  close(reason: string): void;
}
