import { encode, OF13 } from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';
import { Batch } from './batch.ts';

/** The messages on their way to one peer. This is all that the state machines know of a connection. */
export class Outbox extends Batch {
  version: Version = OF13;
  /** Messages written so far. */
  messages = 0;
  /** Bytes that left the batch but that the peer has not taken yet. */
  backlog = 0;
  /** Sees each message given to `send`, while a slice is traced. */
  tap: ((message: Message) => void) | undefined;

  get waiting(): number {
    return this.backlog + this.length;
  }

  send(message: Message): void {
    this.sendBytes(encode(this.version, message));
    this.tap?.(message);
  }

  sendBytes(bytes: Buffer): void {
    this.append(bytes);
    this.messages++;
  }

  /** Ends a message that was written in place from `length` to `end`, by filling in its header. */
  commit(type: number, xid: number, end: number): void {
    this.view.setInt32(this.length, (this.version << 24) | (type << 16) | (end - this.length));
    this.view.setInt32(this.length + 4, xid);
    this.length = end;
    this.messages++;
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
