import { MAX_MESSAGE_LENGTH } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';

/** Room for a match, which is written before its length is known. */
const SLACK = 1024;

/** Builds one message at a time in a buffer that it reuses. */
export class Writer {
  private readonly bytes = Buffer.alloc(MAX_MESSAGE_LENGTH + SLACK);
  readonly view = new DataView(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length);
  at = 0;

  /** Returns the offset of the claimed bytes, which the caller must fill. */
  claim(length: number): number {
    if (this.at + length > MAX_MESSAGE_LENGTH) {
      throw new OpenFlowError('badRequest.badLen', `a message holds at most ${MAX_MESSAGE_LENGTH} bytes`);
    }
    this.at += length;
    return this.at - length;
  }

  u8(value: number): this {
    this.view.setUint8(this.claim(1), value);
    return this;
  }

  u16(value: number): this {
    this.view.setUint16(this.claim(2), value);
    return this;
  }

  u32(value: number): this {
    this.view.setUint32(this.claim(4), value);
    return this;
  }

  u48(value: number): this {
    return this.u16(value / 2 ** 32).u32(value);
  }

  u64(value: bigint): this {
    this.view.setBigUint64(this.claim(8), value);
    return this;
  }

  put(data: Uint8Array): this {
    this.bytes.set(data, this.claim(data.length));
    return this;
  }

  zeros(length: number): this {
    for (let at = this.claim(length); at < this.at; at++) this.bytes[at] = 0;
    return this;
  }

  /** Pads the element that began at `start` to a multiple of 8 bytes. */
  align(start: number): this {
    return this.zeros((start - this.at) & 7);
  }

  /** Fills in the length field of the element that began at `start`. */
  close(start: number, lengthAt: number): this {
    this.view.setUint16(start + lengthAt, this.at - start);
    return this;
  }

  reset(): this {
    this.at = 0;
    return this;
  }

  copy(): Buffer {
    const result = Buffer.allocUnsafe(this.at);
    this.bytes.copy(result, 0, 0, this.at);
    return result;
  }
}
