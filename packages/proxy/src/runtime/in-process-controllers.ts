import type { Duplex } from 'node:stream';

/** The controllers that run inside the proxy. Each is an ordinary guest, on a connection that is not a socket. */
export interface InProcessControllers {
  /** Called with each new policy in force, before the switches are given it. */
  sync(): void;
  attach(slice: string, stream: Duplex): void;
  close(): Promise<void>;
}
