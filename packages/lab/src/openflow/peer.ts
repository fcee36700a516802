import { EventEmitter, once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import {
  decode,
  encode,
  type ErrorMessage,
  EVERY_FLOW,
  type FlowStats,
  formatDpid,
  Framer,
  type Message,
  OF13,
  type StatsReplyBody,
  type StatsRequestBody,
  type Version,
} from '@flowprism/openflow';
import { readDpid } from '../description/values.ts';
import { eventually, Hopeless, type Patience } from '../processes/eventually.ts';

type OfType<Type extends Message['type'], Each = Message> = Each extends { type: infer Types }
  ? Type extends Types
    ? Each
    : never
  : never;
/** A message whose xid may be left out, or 0, to get a fresh one. */
export type Draft<Each = Message> = Each extends Message ? Omit<Each, 'xid'> & { xid?: number } : never;

/**
 * The controller's end of an OpenFlow connection, driven by a test. It answers echoes, and keeps all else that
 * nothing asked for in `inbox`, unless something listens for `message`.
 */
export class Peer extends EventEmitter<{ message: [Message] }> {
  readonly inbox: Message[] = [];
  /** 16 hex digits. */
  dpid = '';
  /** How long a request waits for its answer. */
  answerMs = 30_000;
  private xid = 0x1000_0000;
  private readonly answers = new Map<number, (part: Message | Error) => void>();
  private failure = 'the connection closed';

  /** Connects to a management socket, or to a TCP port of 127.0.0.1. */
  static async connect(where: string | number, version: Version = OF13): Promise<Peer> {
    const socket = typeof where === 'string' ? connect(where) : connect(where, '127.0.0.1');
    await once(socket, 'connect');
    return Peer.greet(socket, version);
  }

  static async greet(socket: Socket, version: Version): Promise<Peer> {
    const peer = new Peer(socket, version);
    peer.send({ type: 'hello', versions: version === OF13 ? [version] : undefined });
    const features = await peer.request({ type: 'featuresRequest' });
    if (features.type !== 'featuresReply') throw new Error(`a features request got ${features.type}`);
    peer.dpid = formatDpid(features.dpid);
    return peer;
  }

  private constructor(
    readonly socket: Socket,
    readonly version: Version,
  ) {
    super();
    const framer = new Framer((_view, bytes, start, length) => {
      // The HELLO alone may be of another version.
      if (bytes[start + 1] !== 0) this.receive(decode(version, bytes.subarray(start, start + length)));
    });
    socket.setNoDelay(true);
    socket.on('data', (chunk) => framer.push(chunk));
    socket.on('error', (error) => (this.failure = error.message));
    socket.on('close', () => this.answers.forEach((answer) => answer(new Error(this.failure))));
  }

  get closed(): boolean {
    return this.socket.destroyed;
  }

  /** Returns the xid. */
  send(message: Draft): number {
    const xid = message.xid || this.xid++;
    this.socket.write(encode(this.version, { ...message, xid } as Message));
    return xid;
  }

  /** The reply, or the error. */
  async request(message: Draft): Promise<Message> {
    return (await this.exchange(message))[0]!;
  }

  async barrier(): Promise<void> {
    await this.request({ type: 'barrierRequest' });
  }

  /** Sends messages and a barrier, and returns the errors that they drew. */
  async apply(...messages: Draft[]): Promise<ErrorMessage[]> {
    const errors: ErrorMessage[] = [];
    const xids = messages.map((message) => this.send(message));
    for (const xid of xids) this.answers.set(xid, (part) => 'kind' in part && errors.push(part));
    await this.barrier();
    for (const xid of xids) this.answers.delete(xid);
    return errors;
  }

  /** A statistics reply, with the entries of all its parts. Throws if the answer is an error. */
  async stats<Body extends StatsRequestBody>(body: Body): Promise<StatsReplyBody & { kind: Body['kind'] }> {
    const parts = (await this.exchange({ type: 'statsRequest', more: false, body })).map((part) => {
      if (part.type === 'statsReply') return part.body;
      throw new Error(`a ${body.kind} request got ${part.type === 'error' ? part.kind : part.type}`);
    });
    const entries = parts.flatMap((part): readonly unknown[] => ('entries' in part ? part.entries : []));
    return ('entries' in parts[0]! ? { ...parts[0], entries } : parts[0]) as StatsReplyBody & {
      kind: Body['kind'];
    };
  }

  async flows(): Promise<readonly FlowStats[]> {
    return (await this.stats({ kind: 'flow', ...EVERY_FLOW })).entries;
  }

  /** Waits for the first message of a type that fits, and takes it out of `inbox`. */
  next<Type extends Message['type']>(
    type: Type,
    fits: (message: OfType<Type>) => boolean = () => true,
    patience?: Patience,
  ): Promise<OfType<Type>> {
    const take = () => {
      const index = this.inbox.findIndex((message) => message.type === type && fits(message as OfType<Type>));
      if (index < 0 && this.closed) throw new Hopeless(`while waiting for ${type}: ${this.failure}`);
      return index >= 0 && this.inbox.splice(index, 1)[0];
    };
    return eventually(`a message of type ${type}`, take, patience) as Promise<OfType<Type>>;
  }

  close(): void {
    this.socket.destroy();
  }

  private exchange(message: Draft): Promise<Message[]> {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(new Error(this.failure));
      const xid = this.send(message);
      const parts: Message[] = [];
      const answer = (part: Message | Error) => {
        if (!(part instanceof Error)) parts.push(part);
        if ('more' in part && part.more) return;
        clearTimeout(timer);
        this.answers.delete(xid);
        if (part instanceof Error) reject(part);
        else resolve(parts);
      };
      const timer = setTimeout(
        () => answer(new Error(`no answer to ${message.type} in ${this.answerMs} ms`)),
        this.answerMs,
      );
      this.answers.set(xid, answer);
    });
  }

  private receive(message: Message): void {
    const answer = this.answers.get(message.xid);
    if (message.type === 'echoRequest')
      this.socket.write(encode(this.version, { ...message, type: 'echoReply' }));
    else if (answer) answer(message);
    else if (!this.emit('message', message)) this.inbox.push(message);
  }
}

/** Listens as a controller. Emits `switch` for each connection whose handshake is done. */
export class PeerListener extends EventEmitter<{ switch: [Peer] }> {
  /** All connections so far, closed ones too. */
  readonly peers: Peer[] = [];
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer((socket) => {
    this.sockets.add(socket.on('close', () => this.sockets.delete(socket)));
    Peer.greet(socket, this.version).then(
      (peer) => {
        this.peers.push(peer);
        this.emit('switch', peer);
      },
      () => socket.destroy(),
    );
  });

  static async listen(version: Version = OF13): Promise<PeerListener> {
    const listener = new PeerListener(version);
    await once(listener.server.listen(0, '127.0.0.1'), 'listening');
    return listener;
  }

  private constructor(private readonly version: Version) {
    super();
  }

  /** What a slice or a switch takes as its controller. */
  get target(): string {
    return `tcp:127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  /** Waits for an open connection from a switch. */
  switch(dpid: number | string, patience?: Patience): Promise<Peer> {
    const find = () => this.peers.findLast((peer) => !peer.closed && peer.dpid === readDpid(dpid));
    return eventually(`switch ${dpid} to connect`, find, patience);
  }

  close(): void {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }
}
