/** Input that breaks its format: a TLV, a netlink message or an sFlow datagram. */
export class Malformed extends Error {}

/** Reads big-endian fields in order, and throws `Malformed` rather than pass the end. */
export class Cursor {
  constructor(
    private readonly data: Buffer,
    private at = 0,
    private readonly end = data.length,
  ) {}

  get left(): number {
    return this.end - this.at;
  }

  /** Returns the offset of what it skipped. */
  skip(length: number): number {
    if (length > this.left) throw new Malformed(`${length} bytes are called for where ${this.left} are left`);
    this.at += length;
    return this.at - length;
  }

  u8(): number {
    return this.data[this.skip(1)]!;
  }

  u16(): number {
    return this.data.readUInt16BE(this.skip(2));
  }

  u32(): number {
    return this.data.readUInt32BE(this.skip(4));
  }

  bytes(length: number): Buffer {
    return this.data.subarray(this.skip(length), this.at);
  }

  hex(length: number): string {
    return this.data.toString('hex', this.skip(length), this.at);
  }

  /** A cursor over the next `length` bytes. */
  part(length: number): Cursor {
    return new Cursor(this.data, this.skip(length), this.at);
  }
}
