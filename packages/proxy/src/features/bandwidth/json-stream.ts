const [QUOTE, BACKSLASH, OPEN, CLOSE] = Buffer.from('"\\{}');

/** Cuts a stream of JSON objects, which OVSDB sends with nothing between them. Throws on anything else. */
export class JsonStream {
  private parts: Buffer[] = [];
  private held = 0;
  private depth = 0;
  private quoted = false;
  private escaped = false;

  constructor(private readonly maxBytes: number) {}

  *push(chunk: Buffer): Generator<unknown> {
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at]!;
      if (this.escaped) this.escaped = false;
      else if (this.quoted) [this.escaped, this.quoted] = [byte === BACKSLASH, byte !== QUOTE];
      else if (byte === OPEN) this.depth++;
      else if (this.depth === 0 && byte > 0x20) throw new Error('the peer does not speak JSON-RPC');
      else if (byte === QUOTE) this.quoted = true;
      else if (byte === CLOSE && --this.depth === 0) {
        this.hold(chunk.subarray(start, (start = at + 1)));
        const text = Buffer.concat(this.parts).toString();
        [this.parts, this.held] = [[], 0];
        yield JSON.parse(text);
      }
    }
    this.hold(chunk.subarray(start));
  }

  private hold(part: Buffer): void {
    this.held += part.length;
    if (this.held > this.maxBytes) throw new Error(`a message is longer than ${this.maxBytes} bytes`);
    this.parts.push(part);
  }
}
