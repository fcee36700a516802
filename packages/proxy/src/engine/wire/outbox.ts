import { decode, encode, HEADER_LENGTH, MessageType13, OF13 } from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import { Batch } from './batch.ts';

/** The messages on their way to one peer. This is all that the state machines know of a connection. */
export class Outbox extends Batch {
  version: Version = OF13;
  /** Messages written so far. */
  messages = 0;
  /** Bytes that left the batch but that the peer has not taken yet. */
  backlog = 0;
  /** Sees each message while a slice is traced. */
  tap: ((message: Message) => void) | undefined;
  /** The numbers of the last mark sent, and of the last that the peer has answered. */
  readonly marks = { sent: 0, passed: 0 };
  #nextMarkAt = -1;

  get waiting(): number {
    return this.backlog + this.length;
  }

  send(message: Message): void {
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
    this.tap?.(decode(this.version, this.bytes.subarray(this.length, end)));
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

  #mark(): void {
    const at = this.reserve(HEADER_LENGTH);
    this.view.setInt32(at, (this.version << 24) | (MessageType13.ECHO_REQUEST << 16) | HEADER_LENGTH);
    this.view.setInt32(at + 4, ++this.marks.sent);
    this.length += HEADER_LENGTH;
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
