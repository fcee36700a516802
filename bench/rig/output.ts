import type { Socket } from 'node:net';

const SIZE = 2 ** 18;

/** Gathers messages that are written field by field, for one write to a socket. */
export class Output {
  bytes = Buffer.alloc(0);
  view = new DataView(this.bytes.buffer);
  #start = 0;
  #end = 0;

  constructor(private readonly socket: Socket) {}

  /** Returns the offset of `length` zeroes. */
  reserve(length: number): number {
    if (this.#end + length > this.bytes.length) {
      this.flush();
      this.bytes = Buffer.alloc(Math.max(length, Math.min(SIZE, 2 * this.bytes.length + 1024)));
      this.view = new DataView(this.bytes.buffer);
      this.#start = this.#end = 0;
    }
    return (this.#end += length) - length;
  }

  add(message: Buffer): void {
    const at = this.reserve(message.length);
    message.copy(this.bytes, at);
  }

  flush(): void {
    if (this.#end > this.#start) this.socket.write(this.bytes.subarray(this.#start, this.#end));
    this.#start = this.#end;
  }
}
