import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import {
  decode,
  encode,
  formatDpid,
  Framer,
  NO_DATA,
  OF10,
  OF13,
  OpenFlowError,
  PortReason,
} from '@flowprism/openflow';
import type {
  Description,
  ErrorKind,
  Message,
  PortDesc,
  StatsOf,
  StatsRequestBody,
  Version,
} from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';

/** For each step of it. */
const HANDSHAKE_MS = 30_000;
const ECHO_MS = 5000;
const MAX_SILENT_ECHOES = 3;
/** A peer that leaves this much unread is cut off; the rules are reconciled when it returns. */
const MAX_BACKLOG_BYTES = 64 * 2 ** 20;

/** A message whose xid the channel fills in. */
export type Outgoing = { [Type in Message['type']]: Omit<Message & { type: Type }, 'xid'> }[Message['type']];

interface Request {
  readonly parts: Message[];
  readonly sentAt: number;
  resolve(parts: Message[]): void;
  reject(error: Error): void;
}

/** The controller's end of one OpenFlow connection. `message` is emitted for all that answers no request. */
export class Channel extends EventEmitter<{ message: [Message]; close: [reason: string] }> {
  version: Version = OF13;
  dpid: Dpid = '';
  description!: Description;
  readonly ports = new Map<number, PortDesc>();
  closed = false;

  private xid = 0;
  private readonly requests = new Map<number, Request>();
  /** In the order sent. A barrier's reply clears those before it. */
  private readonly errorHandlers = new Map<number, (kind: ErrorKind) => void>();
  private batch: Buffer[] = [];
  private nextBarrier?: { promise: Promise<boolean>; resolve(answered: boolean): void };
  private greeted?: () => void;
  private silentEchoes = 0;
  private timer: NodeJS.Timeout;

  constructor(private readonly stream: Duplex) {
    super();
    const framer = new Framer((_view, bytes, start, length) => {
      if (!this.closed) this.receive(bytes.subarray(start, start + length));
    });
    this.timer = setTimeout(() => this.close('the handshake timed out'), HANDSHAKE_MS);
    stream.on('data', (chunk: Buffer) => {
      this.silentEchoes = 0;
      try {
        framer.push(chunk);
      } catch (error) {
        this.close((error as Error).message);
      }
    });
    stream.on('error', (error) => this.close(error.message));
    for (const event of ['end', 'close'])
      stream.on(event, () => this.close('the peer closed the connection'));
  }

  /** Agrees on a version, and reads the datapath's id, description and ports. */
  async open(): Promise<void> {
    this.send({ type: 'hello', versions: [OF10, OF13] });
    await new Promise<void>((resolve, reject) => {
      this.greeted = resolve;
      this.once('close', (reason) => reject(new Error(reason)));
    });
    this.timer.refresh();
    const [features] = await this.request({ type: 'featuresRequest' });
    if (features?.type !== 'featuresReply') throw new Error('the peer did not report its features');
    this.dpid = formatDpid(features.dpid);
    this.timer.refresh();
    [this.description] = (await this.stats({ kind: 'desc' })) as [StatsOf<'desc'>];
    this.timer.refresh();
    if (this.version === OF13) await this.stats({ kind: 'portDesc' });
    clearTimeout(this.timer);
    if (!this.closed) this.timer = setInterval(() => this.echo(), ECHO_MS);
  }

  /** How long the oldest request has gone unanswered. */
  get waitedMs(): number {
    const [oldest] = this.requests.values();
    return oldest ? performance.now() - oldest.sentAt : 0;
  }

  /** `onError` hears of a refusal that comes before the next barrier's reply. Returns the xid. */
  send(message: Outgoing, onError?: (kind: ErrorKind) => void): number {
    const xid = (this.xid = (this.xid % 0xffffffff) + 1);
    try {
      this.write(encode(this.version, { ...message, xid } as Message));
      if (onError) this.errorHandlers.set(xid, onError);
    } catch (error) {
      if (!(error instanceof OpenFlowError) || !onError) throw error;
      onError(error.kind);
    }
    return xid;
  }

  /** The reply, in all its parts. Rejects on an OpenFlow error, or when the connection ends. */
  request(message: Outgoing): Promise<Message[]> {
    return new Promise((resolve, reject) => {
      if (this.closed) throw new Error('the connection is closed');
      this.requests.set(this.send(message), { parts: [], sentAt: performance.now(), resolve, reject });
    });
  }

  async stats<Body extends StatsRequestBody>(body: Body): Promise<StatsOf<Body['kind']>[]> {
    const parts = await this.request({ type: 'statsRequest', more: false, body });
    const bodies = parts.flatMap((part) =>
      part.type === 'statsReply' && part.body.kind === body.kind ? part.body : [],
    );
    if (bodies.length === 0) throw new Error(`the peer gave no ${body.kind} statistics`);
    return bodies as StatsOf<Body['kind']>[];
  }

  /** One barrier ends each batch, for all who ask. False if the connection ended first. */
  barrier(): Promise<boolean> {
    if (!this.nextBarrier) {
      let resolve!: (answered: boolean) => void;
      this.nextBarrier = { promise: new Promise((settle) => (resolve = settle)), resolve };
      this.write(NO_DATA);
    }
    return this.nextBarrier.promise;
  }

  close(reason: string): void {
    if (this.closed) return;
    this.closed = true;
    clearTimeout(this.timer);
    this.stream.destroy();
    for (const { reject } of this.requests.values()) reject(new Error(reason));
    this.requests.clear();
    this.emit('close', reason);
  }

  private write(bytes: Buffer): void {
    if (this.batch.push(bytes) === 1) queueMicrotask(() => this.flush());
  }

  private flush(): void {
    const barrier = this.nextBarrier;
    this.nextBarrier = undefined;
    if (barrier) {
      const covered = [...this.errorHandlers.keys()];
      this.request({ type: 'barrierRequest' }).then(
        () => {
          for (const xid of covered) this.errorHandlers.delete(xid);
          barrier.resolve(true);
        },
        () => barrier.resolve(false),
      );
    }
    const bytes = Buffer.concat(this.batch);
    this.batch = [];
    if (this.stream.writableLength > MAX_BACKLOG_BYTES) this.close('the peer has stopped reading');
    if (!this.closed) this.stream.write(bytes);
  }

  private echo(): void {
    if (this.silentEchoes++ >= MAX_SILENT_ECHOES) this.close('the peer has stopped answering');
    else this.request({ type: 'echoRequest', data: NO_DATA }).catch(() => {});
  }

  private receive(bytes: Buffer): void {
    let message: Message;
    try {
      message = decode(this.version, bytes);
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      return this.fail(bytes.readUInt32BE(4), error);
    }
    switch (message.type) {
      case 'hello':
        return this.negotiate(message.versions ?? [OF10, OF13].filter((version) => version <= bytes[0]!));
      case 'echoRequest':
        return this.write(encode(this.version, { ...message, type: 'echoReply' }));
      case 'error': {
        const onError = this.errorHandlers.get(message.xid);
        if (onError) return onError(message.kind);
        if (this.requests.has(message.xid))
          return this.fail(message.xid, new OpenFlowError(message.kind, message.kind));
        break;
      }
      case 'portStatus':
        if (message.reason === PortReason.DELETE) this.ports.delete(message.port.port);
        else this.ports.set(message.port.port, message.port);
        break;
      case 'packetIn':
      case 'flowRemoved':
        break;
      default:
        if (this.answer(message)) return;
    }
    this.emit('message', message);
  }

  private negotiate(theirs: readonly number[]): void {
    const version = ([OF13, OF10] as const).find((ours) => theirs.includes(ours));
    if (!this.greeted) return;
    if (!version) return this.close('the peer speaks neither OpenFlow 1.0 nor 1.3');
    this.version = version;
    this.greeted();
    this.greeted = undefined;
  }

  private answer(message: Message): boolean {
    const request = this.requests.get(message.xid);
    if (!request) return false;
    // Read here and not by the caller, so that a port status right behind the reply is not overwritten.
    const listed =
      message.type === 'statsReply' && message.body.kind === 'portDesc' ? message.body.entries : [];
    for (const port of message.type === 'featuresReply' ? message.ports : listed)
      this.ports.set(port.port, port);
    request.parts.push(message);
    if (message.type === 'statsReply' && message.more) return true;
    this.requests.delete(message.xid);
    request.resolve(request.parts);
    return true;
  }

  private fail(xid: number, error: Error): void {
    this.requests.get(xid)?.reject(error);
    this.requests.delete(xid);
  }
}
