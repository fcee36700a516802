import { Socket } from 'node:net';
import type { SocketConstructorOpts } from 'node:net';

/** The most that one read gives, as on an ordinary socket. */
export const READ_BYTES = 64 * 1024;
/** A read is handled to its end before the next begins, so one buffer serves every socket. */
const shared = Buffer.allocUnsafeSlow(READ_BYTES);

interface WithHandle {
  _handle?: object | null;
}

/**
 * A TCP socket that lends out what it reads, and emits no 'data'. An ordinary socket allocates for each read,
 * which at full load keeps the garbage collector running.
 */
export class LendingSocket extends Socket {
  /** The bytes are valid only during the call. */
  onBytes: (bytes: Buffer) => void = () => {};

  constructor(handle?: object) {
    const callback = (length: number) => this.onBytes(shared.subarray(0, length));
    super({ handle, onread: { buffer: shared, callback } } as SocketConstructorOpts);
  }

  /**
   * Takes over a connection that a server accepted with `pauseOnConnect`, and which that server then counts as
   * closed. Node has `onread` only for new sockets, so this moves the handle, or gives up if there is none.
   */
  static adopt(accepted: Socket): Socket {
    const handle = (accepted as WithHandle)._handle;
    if (!handle) return accepted.resume();
    (accepted as WithHandle)._handle = null;
    accepted.destroy();
    return new LendingSocket(handle);
  }
}
