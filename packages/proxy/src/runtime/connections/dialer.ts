import type { Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { ConnectionOptions } from 'node:tls';
import { LIMITS } from '../../engine/limits.ts';
import { LendingSocket } from './lending-socket.ts';

const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 4_000;
/** A controller that was reached a moment ago is likely to be back soon. Open vSwitch waits as long. */
const RETRY_AFTER_CONTACT_MS = 1_000;
/** A connection that lasted this long was a good one, and resets the backoff. */
const STABLE_MS = 5_000;

export interface DialTarget {
  readonly host: string;
  readonly port: number;
  readonly tls?: ConnectionOptions;
}

/** Keeps one connection to a controller, redialling with backoff until it is stopped. */
export class Dialer {
  readonly #target: DialTarget;
  readonly #connected: (socket: Socket) => void;
  readonly #failed: (error: Error) => void;
  #delay = FIRST_RETRY_MS;
  #timer: NodeJS.Timeout | undefined;
  #connecting: Socket | undefined;
  #stopped = false;

  constructor(target: DialTarget, connected: (socket: Socket) => void, failed: (error: Error) => void) {
    this.#target = target;
    this.#connected = connected;
    this.#failed = failed;
    this.#dial();
  }

  /** The controller has finished a handshake on the present connection. */
  succeeded(): void {
    this.#delay = Math.min(this.#delay, RETRY_AFTER_CONTACT_MS);
  }

  /** A connection that was already handed over is its new owner's to close. */
  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    this.#connecting?.destroy();
  }

  #dial(): void {
    const { host, port, tls } = this.#target;
    const socket = tls ? connectTls({ ...tls, host, port }) : new LendingSocket().connect({ host, port });
    const startedAt = Date.now();
    this.#connecting = socket;
    socket.setTimeout(LIMITS.handshakeMs, () => socket.destroy(new Error('connecting timed out')));
    socket.on('error', this.#failed);
    socket.once(tls ? 'secureConnect' : 'connect', () => {
      // Dialling an unused loopback port now and then connects a socket to itself.
      if (socket.localPort === port && socket.localAddress === socket.remoteAddress) return socket.destroy();
      this.#connecting = undefined;
      socket.setTimeout(0).off('error', this.#failed);
      return this.#connected(socket);
    });
    socket.once('close', () => {
      if (this.#stopped) return;
      if (!this.#connecting && Date.now() - startedAt > STABLE_MS) this.#delay = FIRST_RETRY_MS;
      // The jitter keeps many switches from dialling a restarted controller in step.
      this.#timer = setTimeout(() => this.#dial(), this.#delay * (0.75 + Math.random() / 4));
      this.#delay = Math.min(2 * this.#delay, LAST_RETRY_MS);
    });
  }
}
