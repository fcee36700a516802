import { HEADER_LENGTH } from '../model/constants.ts';

/** The stream has lost its message boundaries, so the connection cannot go on. */
export class FramingError extends Error {
  override readonly name = 'FramingError';
}

/** `view` and `bytes` share offsets. Returning false leaves the message for `resume`. */
// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- most handlers return nothing
export type OnMessage = (view: DataView, bytes: Buffer, start: number, length: number) => boolean | void;

/** The bytes of a header up to the end of its length field. */
const LENGTH_END = 4;

/**
 * Cuts a byte stream into messages. They are handed over in place; only one that straddles chunks is copied.
 *
 * It is idle (it holds less than a message), delivering, or paused. In the last two states `push` only keeps
 * the chunk, so a handler may call it. A chunk must not be reused while it is held.
 */
export class Framer {
  private state: 'idle' | 'delivering' | 'paused' = 'idle';
  private readonly chunks: Buffer[] = [];
  /** Where the next message starts in the first chunk. */
  private offset = 0;
  private view: DataView | undefined;
  private held = 0;

  constructor(private readonly onMessage: OnMessage) {}

  /** The bytes held. */
  get pending(): number {
    return this.held;
  }

  get paused(): boolean {
    return this.state === 'paused';
  }

  /** Throws FramingError at a length under 8, once the messages before it are delivered. */
  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.chunks.push(chunk);
    this.held += chunk.length;
    if (this.state === 'idle') this.deliver();
  }

  /** Copies what it still holds of the last chunk, so that the caller may reuse it. Not for use in a handler. */
  copyLast(): void {
    const last = this.chunks.pop();
    if (!last) return;
    const alone = this.chunks.length === 0;
    this.chunks.push(Buffer.from(alone ? last.subarray(this.offset) : last));
    if (!alone) return;
    this.offset = 0;
    this.view = undefined;
  }

  /** Goes on, beginning with the message that was left. */
  resume(): void {
    if (this.state !== 'delivering') this.deliver();
  }

  private deliver(): void {
    this.state = 'delivering';
    let paused = false;
    try {
      while (!paused && this.held >= LENGTH_END) {
        const length = this.nextLength();
        if (length < HEADER_LENGTH)
          throw new FramingError(`a message claims ${length} bytes, less than its header`);
        if (length > this.held) break;
        if (this.offset + length > this.chunks[0]!.length) this.join(length);
        const bytes = this.chunks[0]!;
        this.view ??= new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
        paused = this.onMessage(this.view, bytes, this.offset, length) === false;
        if (!paused) this.consume(length, bytes);
      }
    } finally {
      this.state = paused ? 'paused' : 'idle';
    }
  }

  private nextLength(): number {
    const first = this.chunks[0]!;
    const at = this.offset;
    if (at + LENGTH_END <= first.length) return (first[at + 2]! << 8) | first[at + 3]!;
    return Buffer.concat([first.subarray(at), ...this.chunks.slice(1, LENGTH_END)], LENGTH_END).readUInt16BE(
      2,
    );
  }

  private consume(length: number, first: Buffer): void {
    this.held -= length;
    this.offset += length;
    if (this.offset < first.length) return;
    this.chunks.shift();
    this.offset = 0;
    this.view = undefined;
  }

  /** Makes the next `length` bytes a chunk of their own. */
  private join(length: number): void {
    const message = Buffer.allocUnsafe(length);
    let filled = this.chunks[0]!.copy(message, 0, this.offset);
    let used = 1;
    let taken = 0;
    for (; filled < length; filled += taken) taken = this.chunks[used++]!.copy(message, filled);
    const last = this.chunks[used - 1]!;
    if (taken < last.length) this.chunks.splice(0, used, message, last.subarray(taken));
    else this.chunks.splice(0, used, message);
    this.offset = 0;
    this.view = undefined;
  }
}
