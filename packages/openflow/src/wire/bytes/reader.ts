import { OpenFlowError } from '../../model/errors.ts';
import type { ErrorKind } from '../../model/errors.ts';

/** A cursor over part of a message. Reading past its end throws the length error that fits that part. */
export class Reader {
  constructor(
    readonly bytes: Buffer,
    readonly view: DataView,
    public at: number,
    readonly end: number,
    private readonly badLength: ErrorKind,
  ) {}

  static of(bytes: Buffer): Reader {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    return new Reader(bytes, view, 0, bytes.length, 'badRequest.badLen');
  }

  get remaining(): number {
    return this.end - this.at;
  }

  /** Returns the offset of the skipped bytes. */
  skip(length: number): number {
    if (length > this.remaining) {
      throw new OpenFlowError(
        this.badLength,
        `${length} bytes are needed at offset ${this.at}, but ${this.remaining} are left`,
      );
    }
    this.at += length;
    return this.at - length;
  }

  u8(): number {
    return this.view.getUint8(this.skip(1));
  }

  u16(): number {
    return this.view.getUint16(this.skip(2));
  }

  u32(): number {
    return this.view.getUint32(this.skip(4));
  }

  u48(): number {
    return this.bytes.readUIntBE(this.skip(6), 6);
  }

  u64(): bigint {
    return this.view.getBigUint64(this.skip(8));
  }

  take(length: number): Buffer {
    return this.bytes.subarray(this.skip(length), this.at);
  }

  rest(): Buffer {
    return this.take(this.remaining);
  }

  /** Moves past the next `length` bytes, and returns a reader of them. */
  part(length: number, badLength = this.badLength): Reader {
    return new Reader(this.bytes, this.view, this.skip(length), this.at, badLength);
  }

  /** The same for an element that holds its own length, in 16 bits at `lengthAt`. */
  element(lengthAt: number, multipleOf = 1, badLength = this.badLength): Reader {
    const length = this.remaining < lengthAt + 2 ? 0 : this.view.getUint16(this.at + lengthAt);
    if (length < lengthAt + 2 || length > this.remaining || length % multipleOf !== 0) {
      throw new OpenFlowError(
        badLength,
        `the element at offset ${this.at} has the impossible length ${length}`,
      );
    }
    return this.part(length, badLength);
  }

  /** Skips what is there of the padding that follows an element of this length. */
  skipPadding(length: number): void {
    this.skip(Math.min(-length & 7, this.remaining));
  }

  finish(): void {
    if (this.remaining !== 0) {
      throw new OpenFlowError(this.badLength, `${this.remaining} bytes are left over at offset ${this.at}`);
    }
  }
}
