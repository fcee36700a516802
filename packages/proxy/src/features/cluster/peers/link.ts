/**
 * Calls and notices over one connection between two nodes. A frame is the lengths of its head and its body
 * (4 bytes each), a head in JSON, and a body of bytes. What a node does not know it ignores or refuses,
 * so that releases can be mixed during an upgrade.
 */
import type { Duplex } from 'node:stream';
import { chunksOf } from '../../../admin/chunks.ts';
import { parseJson } from '../../../admin/json/read.ts';
import { isLight, jsonPieces } from '../../../admin/json/write.ts';
import { inApiTurns } from '../../../admin/turns.ts';
import type { Work } from '../../../engine/work.ts';

const LENGTHS = 8;
const MAX_FRAME_BYTES = 1024 * 1024 * 1024;
/** A node that leaves this much unread is cut off, and gets fresh journals when it is back. */
const MAX_BACKLOG_BYTES = 256 * 1024 * 1024;
const NO_BODY = Buffer.alloc(0);

export interface Parcel<Value = unknown> {
  readonly value: Value;
  readonly body: Buffer;
}

/** A call has a topic and an id, a notice only a topic, and an answer only an id. */
interface Head {
  readonly topic?: string;
  readonly id?: number;
  readonly value?: unknown;
  readonly error?: string;
  /** In a call: a long value may come back as JSON in the bodies of several frames, to be read in turns. */
  readonly inParts?: boolean;
  /** In an answer: such a frame, or the empty one after them. */
  readonly part?: 'more' | 'end';
}

export type Answer = Partial<Parcel> | undefined;
export type Handler = (topic: string, parcel: Parcel) => Answer | Promise<Answer>;

export class Link {
  readonly #stream: Duplex;
  readonly #handle: Handler;
  readonly #calls = new Map<number, (answer: Parcel | Error) => void>();
  /** By call, the parts of its answer so far. */
  readonly #parts = new Map<number, Buffer[]>();
  #nextId = 1;
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = LENGTHS;

  constructor(stream: Duplex, handle: Handler) {
    this.#stream = stream;
    this.#handle = handle;
    stream.on('data', (chunk: Buffer) => this.#read(chunk));
    stream.on('error', () => {});
    stream.on('close', () => this.#calls.forEach((settle) => settle(new Error('the connection closed'))));
  }

  get backlog(): number {
    return this.#stream.writableLength;
  }

  /** The body is copied. */
  notify(topic: string, value: unknown, body?: Buffer): void {
    this.#send({ topic, value }, body);
  }

  call<Value>(topic: string, value: unknown, timeoutMs: number): Promise<Parcel<Value>> {
    return new Promise((resolve, reject) => {
      const id = this.#nextId++;
      const settle = (answer: Parcel | Error) => {
        clearTimeout(timer);
        this.#calls.delete(id);
        this.#parts.delete(id);
        if (answer instanceof Error) reject(answer);
        else resolve(answer as Parcel<Value>);
      };
      // After the socket has been read once more, in case it was this node that was slow.
      const timer = setTimeout(() => setImmediate(settle, new Error('no answer came')), timeoutMs);
      this.#calls.set(id, settle);
      this.#send({ topic, id, value, inParts: true });
    });
  }

  #send(head: Head, body: Buffer = NO_BODY): void {
    const stream = this.#stream;
    if (!stream.writable) return;
    if (stream.writableLength > MAX_BACKLOG_BYTES) return void stream.destroy();
    const json = JSON.stringify(head);
    const length = Buffer.byteLength(json);
    const frame = Buffer.allocUnsafe(LENGTHS + length + body.length);
    frame.writeUInt32BE(length, 0);
    frame.writeUInt32BE(body.length, 4);
    frame.write(json, LENGTHS);
    body.copy(frame, LENGTHS + length);
    stream.write(frame);
  }

  #read(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
    if (this.#buffered < this.#needed) return;
    let bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    try {
      for (;;) {
        this.#needed = LENGTHS + (bytes.length < LENGTHS ? 0 : bytes.readUInt32BE(0) + bytes.readUInt32BE(4));
        if (this.#needed > MAX_FRAME_BYTES) throw new Error('the frame is too large');
        if (bytes.length < this.#needed) break;
        const bodyAt = LENGTHS + bytes.readUInt32BE(0);
        this.#receive(
          JSON.parse(bytes.toString('utf8', LENGTHS, bodyAt)) as Head,
          bytes.subarray(bodyAt, this.#needed),
        );
        bytes = bytes.subarray(this.#needed);
      }
    } catch (error) {
      this.#stream.destroy(error as Error);
    }
    this.#chunks = bytes.length > 0 ? [bytes] : [];
    this.#buffered = bytes.length;
  }

  #receive({ topic, id, value, error, inParts, part }: Head, body: Buffer): void {
    if (part) this.#receivePart(id!, part, body);
    else if (topic === undefined)
      this.#calls.get(id!)?.(error === undefined ? { value, body } : new Error(error));
    else if (id === undefined) void this.#handle(topic, { value, body });
    else void this.#answer(id, topic, { value, body }, inParts);
  }

  #receivePart(id: number, part: Head['part'], body: Buffer): void {
    const settle = this.#calls.get(id);
    if (!settle) return;
    const parts = this.#parts.get(id) ?? [];
    if (part === 'more') this.#parts.set(id, [...parts, body]);
    else inApiTurns(valueIn(parts)).then((value) => settle({ value, body: NO_BODY }), settle);
  }

  async #answer(id: number, topic: string, parcel: Parcel, inParts = false): Promise<void> {
    try {
      const answer = await this.#handle(topic, parcel);
      if (!answer) throw new Error(`this release does not know "${topic}"`);
      const { value, body } = answer;
      if (!inParts || body || isLight(value)) return this.#send({ id, value }, body);
      for await (const chunk of chunksOf(jsonPieces(value))) this.#send({ id, part: 'more' }, chunk);
      this.#send({ id, part: 'end' });
    } catch (error) {
      this.#send({ id, error: error instanceof Error ? error.message : String(error) });
    }
  }
}

function* valueIn(parts: readonly Buffer[]): Work<unknown> {
  const text = Buffer.allocUnsafe(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    at += part.copy(text, at);
    yield;
  }
  return yield* parseJson(text);
}
