import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { decode, Framer, FramingError, MessageType13, OF10, OF13 } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import type { Logger } from '../log.ts';
import { now } from '../time.ts';
import type { Millis } from '../time.ts';
import { copyBytes } from './batch.ts';
import type { Flusher } from './flusher.ts';
import { LendingSocket, READ_BYTES } from './lending-socket.ts';
import { Outbox } from './outbox.ts';
import type { Link } from './outbox.ts';

/** HELLO and the echoes have the same numbers in both versions. */
const { HELLO, ECHO_REQUEST, ECHO_REPLY } = MessageType13;

export interface Receiver {
  /** A version is agreed. */
  opened(): void;
  /** The bytes are valid only during the call. */
  message(view: DataView, bytes: Buffer, start: number, length: number, time: Millis): void;
  /** The peer took output that was waiting. */
  drained(): void;
  closed(reason: string): void;
}

export interface ChannelContext {
  readonly flusher: Flusher;
  readonly log: Logger;
}

/** One OpenFlow connection, to a switch or a guest: framing, version, echoes, batched writes. */
export class Channel implements Link {
  readonly outbox = new Outbox();
  readonly peer: string;
  readonly stream: Duplex;
  receiver: Receiver;
  readonly #context: ChannelContext;
  readonly #framer = new Framer((view, bytes, start, length) => this.#message(view, bytes, start, length));
  /** A plain socket is done with a buffer once `write` leaves nothing queued; other streams may keep it. */
  readonly #plain: boolean;
  #state: 'greeting' | 'open' | 'closed' = 'greeting';
  #held = false;
  #heardAt = now();
  #progressAt = now();
  #probed = false;

  constructor(stream: Duplex, peer: string, receiver: Receiver, context: ChannelContext) {
    this.stream = stream;
    this.peer = peer;
    this.receiver = receiver;
    this.#context = context;
    this.#plain = stream.constructor === Socket || stream instanceof LendingSocket;
    if (stream instanceof Socket) stream.setNoDelay(true);
    const flush = () => this.outbox.drain(this.#write);
    this.outbox.onFirst = () => context.flusher.socket(flush);
    this.outbox.onLarge = context.flusher.hurry;
    if (stream instanceof LendingSocket) stream.onBytes = (bytes) => this.#read(bytes, true);
    else stream.on('data', (chunk: Buffer) => this.#read(chunk, false));
    stream.on('error', (error) => this.close(error.message));
    stream.on('end', () => this.close('the peer closed the connection'));
    stream.on('close', () => this.close('the peer closed the connection'));
    this.outbox.send({ type: 'hello', xid: 0, versions: [OF10, OF13] });
  }

  /** When the peer last sent anything, the reply to an echo included. */
  get heardAt(): Millis {
    return this.#heardAt;
  }

  hold(held: boolean): void {
    if (held === this.#held) return;
    this.#held = held;
    this.#heardAt = now();
    if (held) this.stream.pause();
    else this.stream.resume();
  }

  close(reason: string): void {
    if (this.#state === 'closed') return;
    this.outbox.drain(this.#write);
    this.#state = 'closed';
    this.outbox.backlog = 0;
    // The grace lets a last error reach a peer that still reads.
    this.stream.end(() => this.stream.destroy());
    setTimeout(() => this.stream.destroy(), 1000).unref();
    this.receiver.closed(reason);
  }

  /** Called about once a second. */
  tick(time: Millis): void {
    const silence = time - this.#heardAt;
    if (this.outbox.backlog === 0) this.#progressAt = time;
    if (time - this.#progressAt > LIMITS.stalledMs) return this.close('the peer stopped reading');
    if (this.#held) return;
    if (this.#state === 'greeting' && silence > LIMITS.handshakeMs) return this.close('no HELLO came');
    if (silence > LIMITS.silenceMs && this.#probed) return this.close('no reply to an echo request');
    if (silence > LIMITS.idleBeforeEchoMs && !this.#probed && this.#state === 'open') {
      this.#probed = true;
      this.#heardAt = time - LIMITS.idleBeforeEchoMs;
      this.outbox.send({ type: 'echoRequest', xid: 0, data: Buffer.alloc(0) });
    }
  }

  #read(chunk: Buffer, lent: boolean): void {
    const { flusher, log } = this.#context;
    this.#heardAt = now();
    this.#probed = false;
    flusher.beforeRead();
    try {
      if (this.#state !== 'closed') this.#framer.push(chunk);
    } catch (error) {
      if (!(error instanceof FramingError)) log.error({ peer: this.peer, err: error }, 'internal error');
      this.close(error instanceof Error ? error.message : String(error));
    }
    if (lent) this.#framer.copyLast();
    flusher.afterRead(chunk.length >= READ_BYTES);
  }

  #message(view: DataView, bytes: Buffer, start: number, length: number): boolean {
    const type = view.getUint8(start + 1);
    if (this.#state !== 'open') this.#negotiate(bytes.subarray(start, start + length));
    else if (type === ECHO_REQUEST) this.#echo(view, start, length);
    else if (type !== ECHO_REPLY && type !== HELLO) {
      this.receiver.message(view, bytes, start, length, this.#heardAt);
    }
    return this.#state !== 'closed';
  }

  #echo(view: DataView, start: number, length: number): void {
    const { outbox } = this;
    if (outbox.waiting > LIMITS.guestDropped) return this.close('the peer stopped reading');
    const at = outbox.reserve(length);
    copyBytes(view, start, length, outbox.view, at);
    outbox.commit(ECHO_REPLY, view.getInt32(start + 4), at + length);
  }

  #negotiate(hello: Buffer): void {
    const version = commonVersion(hello);
    if (typeof version === 'string') {
      this.outbox.version = hello[0]! < OF13 ? OF10 : OF13;
      const data = Buffer.from(version);
      this.outbox.send({ type: 'error', xid: hello.readUInt32BE(4), kind: 'helloFailed.incompatible', data });
      return this.close(version);
    }
    this.outbox.version = version;
    this.#state = 'open';
    this.receiver.opened();
  }

  readonly #write = (bytes: Buffer): boolean => {
    const { stream, outbox } = this;
    if (this.#state === 'closed' || !stream.writable) return true;
    const lend = this.#plain && stream.writableLength === 0;
    stream.write(lend ? bytes : Buffer.from(bytes), this.#written);
    outbox.backlog = stream.writableLength;
    if (outbox.backlog > LIMITS.guestDropped) stream.destroy(new Error('the peer stopped reading'));
    // Someone may be waiting for a large batch to leave, though nothing of it is queued now.
    if (bytes.length > LIMITS.switchCongested) this.#relieved = true;
    return !lend || outbox.backlog === 0;
  };

  #relieved = false;

  readonly #written = (): void => {
    if (this.#state === 'closed' || (this.outbox.backlog === 0 && !this.#relieved)) return;
    this.#relieved = false;
    this.outbox.backlog = this.stream.writableLength;
    this.#progressAt = now();
    this.receiver.drained();
  };
}

/** The version to speak, or why there is none (OpenFlow 1.3, section 6.3.1). */
function commonVersion(bytes: Buffer): Version | string {
  if (bytes[1] !== HELLO) return 'the first message was not an OpenFlow HELLO';
  const highest = bytes[0]!;
  const offered = bitmapOf(bytes) ?? [Math.min(highest, OF13)];
  if (offered.includes(OF13)) return OF13;
  if (offered.includes(OF10)) return OF10;
  return `flowprism speaks OpenFlow 1.0 and 1.3; the peer offers wire version ${offered.join(', ') || highest}`;
}

function bitmapOf(bytes: Buffer): readonly number[] | undefined {
  try {
    const hello = decode(OF13, bytes);
    return hello.type === 'hello' ? hello.versions : undefined;
  } catch {
    // The body of a HELLO must be ignored where it is not understood.
    return undefined;
  }
}
