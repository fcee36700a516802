import { encode, NO_DATA, OpenFlowError } from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';

/** Making this much output takes about a millisecond. */
const PIECE_BYTES = 16 * 1024;

/** Very many messages, which take their place in a connection's order at once, and are made when their turn comes. */
export interface Run {
  readonly type: 'run';
  readonly xid: number;
  /** About how many there are. */
  readonly count: number;
  messages(xid: number): Iterable<Message>;
}

/** The runs of one connection that have not left yet, and all that was written after the first of them. */
export class Deferred {
  /** Each run counts as enough to keep guests waiting. */
  bytes = 0;
  readonly #queue: (Buffer | Iterator<Buffer>)[] = [];
  #runs = 0;

  /** It keeps the memory. */
  addBytes(bytes: Buffer): void {
    this.#queue.push(bytes);
    this.bytes += bytes.length;
  }

  /** The echo requests `firstMark` to `lastMark` go between its messages. */
  addRun(run: Run, version: Version, firstMark: number, lastMark: number): void {
    this.#queue.push(encodeRun(run, version, firstMark, lastMark));
    if (this.#runs++ === 0) this.bytes += LIMITS.switchCongested + 1;
  }

  nextPiece(): Buffer {
    const parts: Buffer[] = [];
    for (let length = 0; length < PIECE_BYTES && this.#queue.length > 0;) {
      const part = this.#nextPart();
      if (!part) continue;
      parts.push(part);
      length += part.length;
    }
    return parts.length === 1 ? parts[0]! : Buffer.concat(parts);
  }

  #nextPart(): Buffer | undefined {
    const head = this.#queue[0]!;
    if (Buffer.isBuffer(head)) {
      this.#queue.shift();
      this.bytes -= head.length;
      return head;
    }
    const step = head.next();
    if (!step.done) return step.value;
    this.#queue.shift();
    if (--this.#runs === 0) this.bytes -= LIMITS.switchCongested + 1;
    return undefined;
  }
}

function* encodeRun(run: Run, version: Version, mark: number, lastMark: number): Iterator<Buffer> {
  let count = 0;
  for (const message of run.messages(run.xid)) {
    try {
      yield encode(version, message);
    } catch (error) {
      // The next audit misses the entry, and says so.
      if (!(error instanceof OpenFlowError)) throw error;
    }
    if (++count % LIMITS.messagesPerMark === 0 && mark <= lastMark) {
      yield encode(version, { type: 'echoRequest', xid: mark++ >>> 0, data: NO_DATA });
    }
  }
}
