import { mkdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import type { ControllerAddress } from '@flowprism/policy';
import { formatAddress } from '../config/address.ts';
import { Channel } from '../connections/channel.ts';
import type { Receiver } from '../connections/channel.ts';
import { Dialer } from '../connections/dialer.ts';
import { versionName } from '../connections/hello.ts';
import { inProcessConnection } from '../connections/in-process.ts';
import { removeSocket, socketName } from '../connections/socket-name.ts';
import { LIMITS } from '../../engine/limits.ts';
import type { Millis } from '../../engine/time.ts';
import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { Guest } from '../../engine/virtual/guest.ts';
import type { VirtualSwitch } from '../../engine/virtual/virtual-switch.ts';
import type { SessionContext } from './context.ts';

const MANAGEMENT = 'management';
const IN_PROCESS_RETRY_MS = 250;

/** The connections of one virtual switch: those to the slice's controllers, and its management socket. */
export class SliceConnections {
  readonly slice: VirtualSwitch;
  readonly #datapath: SlicedDatapath;
  readonly #context: SessionContext;
  readonly #wake: () => void;
  /** What stops the dialling of each controller, by its address. */
  readonly #dialling = new Map<string, () => void>();
  readonly #channels = new Set<Channel>();
  #unlisten = () => {};

  constructor(datapath: SlicedDatapath, slice: VirtualSwitch, context: SessionContext, wake: () => void) {
    this.slice = slice;
    this.#datapath = datapath;
    this.#context = context;
    this.#wake = wake;
    try {
      this.#listen();
    } catch (error) {
      this.#cannotListen(error as Error);
    }
  }

  /** Dials the controllers that the slice names now, and hangs up on those that it no longer does. */
  dial(): void {
    const wanted = new Map(this.slice.share.slice.controllers.map((address) => [nameOf(address), address]));
    for (const [name, address] of wanted)
      if (!this.#dialling.has(name)) this.#dialling.set(name, this.#dial(name, address));
    for (const [name, stop] of this.#dialling) {
      if (wanted.has(name)) continue;
      stop();
      this.#dialling.delete(name);
      for (const channel of this.#channels)
        if (channel.peer === name) channel.close('the slice has another controller');
    }
  }

  tick(time: Millis): void {
    for (const channel of this.#channels) channel.tick(time);
  }

  /** Makes no more connections. */
  stop(): void {
    for (const stop of this.#dialling.values()) stop();
    this.#dialling.clear();
    this.#unlisten();
    this.#unlisten = () => {};
  }

  close(reason: string): void {
    this.stop();
    for (const channel of this.#channels) channel.close(reason);
  }

  #dial(name: string, address: ControllerAddress): () => void {
    const { warnings, guestTls } = this.#context;
    const slice = this.slice.name;
    if (address.kind === 'hybrid') return this.#connectInProcess(name);
    const dialer: Dialer = new Dialer(
      { host: address.host, port: address.port, tls: address.kind === 'ssl' ? guestTls : undefined },
      (socket) => this.#serve(socket, name, () => dialer.succeeded()),
      (error) =>
        warnings.warn(
          `dial ${slice}`,
          { slice, controller: name, cause: error.message },
          'cannot reach the controller; retrying',
          60,
        ),
    );
    return () => dialer.stop();
  }

  #connectInProcess(name: string): () => void {
    let timer: NodeJS.Timeout | undefined;
    let stopped = false;
    const connect = () => {
      const [ours, theirs] = inProcessConnection();
      ours.once('close', () => (timer = stopped ? undefined : setTimeout(connect, IN_PROCESS_RETRY_MS)));
      this.#serve(ours, name);
      this.#context.attachInProcess(this.slice.name, theirs);
    };
    connect();
    return () => {
      stopped = true;
      clearTimeout(timer);
    };
  }

  #listen(): void {
    const folder = join(this.#context.store.runDir, this.slice.name);
    const path = join(folder, `${this.slice.datapath.dpid}.mgmt`);
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    removeSocket(path);
    const { name, release } = socketName(path);
    const server = createServer((socket) => {
      const lingering = this.slice.guests.filter((guest) => guest.management && guest.closed).length;
      const open = [...this.#channels].filter((channel) => channel.peer === MANAGEMENT).length;
      if (open + lingering < LIMITS.managementGuests) return this.#serve(socket, MANAGEMENT);
      this.#context.warnings.warn(
        `busy ${this.slice.name}`,
        { socket: path },
        'too many connections to a management socket',
      );
      return void socket.destroy();
    });
    // The slice's folder decides who may connect.
    server
      .on('error', (error) => this.#cannotListen(error))
      .listen({ path: name, readableAll: true, writableAll: true });
    this.#unlisten = () => {
      server.close();
      release();
    };
  }

  #cannotListen({ message: cause }: Error): void {
    this.#context.warnings.warn(
      'management',
      { slice: this.slice.name, cause },
      'cannot open a management socket',
    );
  }

  #serve(stream: Duplex, peer: string, onConfirmed?: () => void): void {
    const { slice } = this;
    const datapath = this.#datapath;
    const context = this.#context;
    const management = peer === MANAGEMENT;
    const about = { dpid: datapath.dpid, slice: slice.name, peer };
    let guest: Guest | undefined;
    const receiver: Receiver = {
      opened: () => {
        datapath.now = datapath.host.clock();
        guest = slice.attach(channel, management);
        guest.confirmed = false;
      },
      confirmed: () => {
        guest!.confirmed = true;
        onConfirmed?.();
        if (management) return;
        context.log.info({ ...about, version: versionName(guest!.version) }, 'controller connected');
        context.report({ type: 'guest', ...about, connected: true });
      },
      message: (view, _bytes, start, _length, time) => {
        datapath.now = time;
        datapath.scheduler.submit(slice, guest!, view, start);
      },
      drained: this.#wake,
      closed: (reason) => {
        this.#channels.delete(channel);
        if (guest) slice.detach(guest);
        if (management) return;
        if (!guest?.confirmed)
          return context.warnings.warn(
            `hello ${slice.name}`,
            { ...about, reason },
            'a controller did not finish its handshake',
          );
        context.log.info({ ...about, reason }, 'controller disconnected');
        context.report({ type: 'guest', ...about, connected: false, reason });
      },
    };
    const channel = new Channel(stream, peer, receiver, context);
    // A controller that restarts must be redialled, however long its old requests wait.
    channel.probesWhileHeld = !management;
    this.#channels.add(channel);
  }
}

function nameOf(address: ControllerAddress): string {
  return address.kind === 'hybrid' ? 'hybrid' : `${address.kind}:${formatAddress(address)}`;
}
