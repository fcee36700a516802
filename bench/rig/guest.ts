import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo, Socket } from 'node:net';
import { decode, describe, encode, Framer, MessageType10, MessageType13, OF10 } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';

const PATIENCE_MS = 180_000;

/** A controller's connection to one switch. It sends ready-made requests, and only counts the answers. */
export class Guest {
  /** Flows listed in statistics replies so far. */
  listed = 0;
  readonly #socket: Socket;
  readonly #version: Version;
  /** Barriers and statistics requests that have no full answer yet. */
  #open = 0;
  #settle: (error?: Error) => void = () => {};
  #failure: Error | undefined;

  constructor(socket: Socket, version: Version, greeted: (dpid: number) => void) {
    this.#socket = socket;
    this.#version = version;
    const [barrierReply, statsReply, firstFlow] =
      version === OF10
        ? [MessageType10.BARRIER_REPLY, MessageType10.STATS_REPLY, 12]
        : [MessageType13.BARRIER_REPLY, MessageType13.MULTIPART_REPLY, 16];
    const framer = new Framer((view, bytes, start, length) => {
      const type = view.getUint8(start + 1);
      if (type === statsReply) {
        for (let at = start + firstFlow; at < start + length; at += view.getUint16(at)) this.listed++;
        if (view.getUint16(start + 10) === 0) this.#answered();
      } else if (type === barrierReply) this.#answered();
      else if (type === MessageType13.FEATURES_REPLY) greeted(view.getUint32(start + 12));
      else if (type === MessageType13.ECHO_REQUEST) {
        const data = bytes.subarray(start + 8, start + length);
        socket.write(encode(version, { type: 'echoReply', xid: view.getUint32(start + 4), data }));
      } else if (type === MessageType13.ERROR && !this.#failure)
        this.#fail(
          `a request was refused: ${describe(decode(version, bytes.subarray(start, start + length)))}`,
        );
    });
    socket.on('data', (chunk) => framer.push(chunk));
    socket.on('error', () => {}).on('close', () => this.#fail('the connection closed'));
    socket.write(encode(version, { type: 'hello', xid: 0 }));
    socket.write(encode(version, { type: 'featuresRequest', xid: 1 }));
  }

  /** Sends the requests and a barrier, and waits for that and for `lists` lists of flows. Throws if any is refused. */
  async ask(requests: Buffer, lists = 0): Promise<void> {
    if (this.#failure) throw this.#failure;
    this.#open = lists + 1;
    this.#socket.cork();
    this.#socket.write(requests);
    this.#socket.write(encode(this.#version, { type: 'barrierRequest', xid: 2 }));
    this.#socket.uncork();
    const timer = setTimeout(() => this.#fail(`no answer in ${PATIENCE_MS / 1000} s`), PATIENCE_MS);
    const error = await new Promise<Error | undefined>((resolve) => (this.#settle = resolve));
    clearTimeout(timer);
    if (error) throw error;
  }

  close(): void {
    this.#socket.destroy();
  }

  #answered(): void {
    if (--this.#open === 0) this.#settle();
  }

  #fail(why: string): void {
    this.#settle((this.#failure ??= new Error(why)));
  }
}

/** Accepts the connections of a proxy, or of switches. */
export class GuestListener {
  /** By datapath id. */
  readonly guests = new Map<number, Guest>();
  readonly #server;

  static async listen(version: Version, port = 0): Promise<GuestListener> {
    const listener = new GuestListener(version);
    await once(listener.#server.listen({ host: '127.0.0.1', port }), 'listening');
    return listener;
  }

  private constructor(version: Version) {
    this.#server = createServer({ noDelay: true }, (socket) => {
      const guest: Guest = new Guest(socket, version, (dpid) => this.guests.set(dpid, guest));
    });
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  close(): void {
    for (const guest of this.guests.values()) guest.close();
    this.#server.close();
  }
}
