import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Framer, FramingError, MessageType13, OF10, OF13 } from '@flowprism/openflow';
import { LIMITS } from '../../engine/limits.ts';
import type { Logger } from '../log.ts';
import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';
import { copyBytes } from '../../engine/wire/batch.ts';
import type { Flusher } from './flusher.ts';
import { commonVersion, describeOffers, helloFor, readOffer, readRefusal, versionName } from './hello.ts';
import type { Offer } from './hello.ts';
import { LendingSocket, READ_BYTES } from './lending-socket.ts';
import { Outbox } from '../../engine/wire/outbox.ts';
import type { Link } from '../../engine/wire/outbox.ts';

/** HELLO and the echoes have the same numbers in both versions. */
const { HELLO, ECHO_REQUEST, ECHO_REPLY } = MessageType13;
/** How long our HELLO waits for the peer's, so as to answer in kind. Some peers, such as ONOS, wait for ours. */
const HELLO_WAIT_MS = 200;
/** As much of a message as an error must carry. */
const QUOTED_BYTES = 64;

export interface Receiver {
  /** A version is agreed. */
  opened(): void;
  /** The peer has used that version, so it took our HELLO. Comes before the first message in it. */
  confirmed?(): void;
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
  /** A connection that is not read shows its end only to a write, which loses what the peer had still sent. */
  probesWhileHeld = false;
  readonly #context: ChannelContext;
  readonly #framer = new Framer((view, bytes, start, length) => this.#message(view, bytes, start, length));
  /** A plain socket is done with a buffer once `write` leaves nothing queued; other streams may keep it. */
  readonly #plain: boolean;
  #state: 'greeting' | 'agreed' | 'open' | 'closed' = 'greeting';
  #offer: Offer | undefined;
  #greeted = false;
  readonly #greeting: NodeJS.Timeout;
  #held = false;
  #resting = false;
  /** Spent on full reads in a row. */
  #busyMs = 0;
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
    stream.on('error', (error) => this.#lost(error.message));
    stream.on('end', () => this.#lost('the peer closed the connection'));
    stream.on('close', () => this.#lost('the peer closed the connection'));
    // The socket is read once more first, in case it was the proxy that was slow.
    this.#greeting = setTimeout(() => setImmediate(() => this.#greet()), HELLO_WAIT_MS);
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
    else if (!this.#resting) this.stream.resume();
  }

  close(reason: string): void {
    if (this.#state === 'closed') return;
    this.outbox.drain(this.#write);
    this.#state = 'closed';
    clearTimeout(this.#greeting);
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
    if (this.#held) {
      if (this.probesWhileHeld && silence > LIMITS.idleBeforeEchoMs) this.#probe();
      return;
    }
    if (this.#state === 'greeting' && silence > LIMITS.handshakeMs) return this.close('no HELLO came');
    if (silence > LIMITS.silenceMs && this.#probed) return this.close('no reply to an echo request');
    if (silence > LIMITS.idleBeforeEchoMs && !this.#probed && this.#state !== 'greeting') {
      this.#probed = true;
      this.#heardAt = time - LIMITS.idleBeforeEchoMs;
      this.#probe();
    }
  }

  #probe(): void {
    this.outbox.send({ type: 'echoRequest', xid: 0, data: Buffer.alloc(0) });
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
    flusher.afterRead();
    // Reads that cost little, as of a listing that is set aside, go on: packet-ins may lie behind them.
    this.#busyMs = chunk.length < READ_BYTES ? 0 : this.#busyMs + now() - this.#heardAt;
    if (this.#busyMs > LIMITS.turnMs / 4) this.#rest();
  }

  /** Lets the other connections go first. Node would read a busy socket 32 times in a row. */
  #rest(): void {
    this.#resting = true;
    this.#busyMs = 0;
    this.stream.pause();
    setImmediate(() => {
      this.#resting = false;
      if (!this.#held) this.stream.resume();
    });
  }

  #message(view: DataView, bytes: Buffer, start: number, length: number): boolean {
    const type = view.getUint8(start + 1);
    if (this.#state === 'agreed' && !this.#confirm(bytes.subarray(start, start + length))) return false;
    if (this.#state === 'greeting') this.#negotiate(bytes.subarray(start, start + length));
    else if (type === ECHO_REQUEST) this.#echo(view, start, length);
    else if (type === ECHO_REPLY) {
      if (this.outbox.pass(view.getUint32(start + 4))) this.#progressAt = this.#heardAt;
    } else if (type !== HELLO) this.receiver.message(view, bytes, start, length, this.#heardAt);
    return this.#state !== 'closed';
  }

  #echo(view: DataView, start: number, length: number): void {
    const { outbox } = this;
    if (outbox.waiting > LIMITS.guestDropped) return this.close('the peer stopped reading');
    if (view.getUint8(start) !== outbox.version) {
      const data = Buffer.from(view.buffer, view.byteOffset + start, Math.min(length, QUOTED_BYTES));
      return outbox.send({
        type: 'error',
        xid: view.getUint32(start + 4),
        kind: 'badRequest.badVersion',
        data,
      });
    }
    const at = outbox.reserve(length);
    copyBytes(view, start, length, outbox.view, at);
    outbox.commit(ECHO_REPLY, view.getInt32(start + 4), at + length);
  }

  #greet(): void {
    if (this.#greeted || this.#state === 'closed') return;
    this.#greeted = true;
    clearTimeout(this.#greeting);
    this.#write(helloFor(this.#offer));
  }

  #negotiate(first: Buffer): void {
    const offer = (this.#offer = readOffer(first));
    const version = offer && commonVersion(offer);
    this.#greet();
    if (version === undefined) {
      const reason = offer ? describeOffers(offer) : 'the first message was not an OpenFlow HELLO';
      this.outbox.version = first[0]! < OF13 ? OF10 : OF13;
      const data = Buffer.from(reason);
      this.outbox.send({ type: 'error', xid: first.readUInt32BE(4), kind: 'helloFailed.incompatible', data });
      return this.close(reason);
    }
    this.outbox.version = version;
    this.#state = 'agreed';
    this.receiver.opened();
  }

  /** Only what follows its HELLO shows whether the peer goes along. Returns false if it does not. */
  #confirm(message: Buffer): boolean {
    const said = readRefusal(message);
    const { version } = this.outbox;
    if (said !== undefined) {
      const refused = `the peer refused OpenFlow ${versionName(version)}${said && ` ("${said}")`}`;
      this.close(`${refused}: ${describeOffers(this.#offer!)}`);
      return false;
    }
    if (message[0] === version && message[1] !== HELLO) {
      this.#state = 'open';
      this.receiver.confirmed?.();
    }
    return true;
  }

  #lost(reason: string): void {
    const early = this.#state === 'agreed';
    this.close(early ? `${reason} right after HELLO: ${describeOffers(this.#offer!)}` : reason);
  }

  readonly #write = (bytes: Buffer): boolean => {
    const { stream, outbox } = this;
    if (this.#state === 'closed' || !stream.writable) return true;
    if (!this.#greeted) this.#greet();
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
