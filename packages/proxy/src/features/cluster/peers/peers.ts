import type { Duplex } from 'node:stream';
import type { Server, TLSSocket } from 'node:tls';
import { parseAddress } from '../../../runtime/config/address.ts';
import type { Address } from '../../../runtime/config/address.ts';
import { listen } from '../../../runtime/connections/listen.ts';
import type { Warnings } from '../../../engine/warnings.ts';
import type { Directory } from '../records/directory.ts';
import { Link } from './link.ts';
import type { Answer, Parcel } from './link.ts';
import { createPeerServer, dialPeer } from './transport.ts';
import type { Purpose } from './transport.ts';

type TopicHandler<Value> = (parcel: Parcel<Value>, from: string) => Answer | Promise<Answer>;

interface Outgoing {
  readonly socket: TLSSocket;
  /** A node that joins again has a new lease, and its old connection may be dead without a sign. */
  readonly lease: string;
  link?: Link;
}

/** This node's connections to the others. It calls over the links that it dialled, and answers on the rest. */
export class Peers {
  /** Takes each connection that is not a link. */
  onStream: (stream: Duplex, purpose: Purpose) => void = (stream) => stream.destroy();
  readonly #watchers: ((node: string) => void)[] = [];
  readonly #name: string;
  readonly #key: Buffer;
  readonly #directory: Directory;
  readonly #warnings: Warnings;
  readonly #server: Server;
  readonly #handlers = new Map<string, TopicHandler<never>>();
  readonly #outgoing = new Map<string, Outgoing>();
  readonly #incoming = new Map<string, TLSSocket>();
  #closed = false;

  constructor(name: string, key: Buffer, directory: Directory, warnings: Warnings) {
    this.#name = name;
    this.#key = key;
    this.#directory = directory;
    this.#warnings = warnings;
    this.#server = createPeerServer(key, (socket, purpose) => this.#accept(socket, purpose));
  }

  async listen(address: Address): Promise<Address> {
    const bound = await listen(this.#server, address, '--peer');
    this.#server.on('error', ({ message: cause }: Error) =>
      this.#warnings.warn('accept node', { cause }, 'cannot accept a node'),
    );
    return parseAddress(bound)!;
  }

  /** The other nodes that are up, reachable or not. */
  get others(): string[] {
    return [...this.#directory.nodes.keys()].filter((name) => name !== this.#name);
  }

  link(node: string): Link | undefined {
    return this.#outgoing.get(node)?.link;
  }

  async call<Value>(node: string, topic: string, value: unknown, timeoutMs: number): Promise<Parcel<Value>> {
    const link = this.link(node);
    if (!link) throw new Error('there is no connection to it');
    return link.call(topic, value, timeoutMs);
  }

  /** `watcher` hears when a link to or from a node has opened or closed. */
  watch(watcher: (node: string) => void): void {
    this.#watchers.push(watcher);
  }

  /** A call's handler must return an answer; a notice's need not. */
  handle<Value>(topic: string, handler: TopicHandler<Value>): void {
    this.#handlers.set(topic, handler);
  }

  /** Makes the links match the directory. Call it a few times a second. */
  tick(): void {
    const { nodes } = this.#directory;
    for (const [node, { socket, lease }] of this.#outgoing)
      if (nodes.get(node)?.lease !== lease) socket.destroy();
    for (const node of this.others) if (!this.#outgoing.has(node) && !this.#closed) this.#connect(node);
  }

  close(): void {
    this.#closed = true;
    this.#server.close();
    for (const { socket } of this.#outgoing.values()) socket.destroySoon();
    for (const socket of this.#incoming.values()) socket.destroy();
  }

  #changed(node: string): void {
    for (const watcher of this.#watchers) watcher(node);
  }

  dial(node: string, purpose: Purpose): TLSSocket | undefined {
    const peer = this.#directory.nodes.get(node)?.peer ?? '';
    const address = parseAddress(peer);
    if (!address) return undefined;
    return dialPeer(address, this.#key, purpose).on('error', ({ message: cause }: Error) =>
      this.#warnings.warn(
        `node ${node}`,
        { node, peer, cause },
        'cannot reach a node; is its --peer address right?',
      ),
    );
  }

  #connect(node: string): void {
    const socket = this.dial(node, ['link', this.#name]);
    if (!socket) return;
    const outgoing: Outgoing = { socket, lease: this.#directory.nodes.get(node)!.lease };
    this.#outgoing.set(node, outgoing);
    socket.once('secureConnect', () => {
      outgoing.link = new Link(socket, () => undefined);
      this.#changed(node);
    });
    socket.once('close', () => {
      this.#outgoing.delete(node);
      if (outgoing.link) this.#changed(node);
    });
  }

  #accept(socket: TLSSocket, [kind, name]: Purpose): void {
    if (this.#closed) return void socket.destroy();
    if (kind !== 'link') return this.onStream(socket, [kind, name]);
    this.#incoming.get(name)?.destroy();
    this.#incoming.set(name, socket);
    new Link(socket, (topic, parcel) => this.#handlers.get(topic)?.(parcel as Parcel<never>, name));
    socket.once('close', () => {
      if (this.#incoming.get(name) === socket) this.#incoming.delete(name);
      this.#changed(name);
    });
  }
}
