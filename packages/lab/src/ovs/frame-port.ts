import { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { eventually, type Patience } from '../processes/eventually.ts';

const LENGTH_BYTES = 2;

/** The far end of a dummy port's cable. Emits `frame` for each frame that the switch sends out of the port. */
export class FramePort extends EventEmitter<{ frame: [Buffer] }> {
  /** Frames not yet taken. They are not kept while something listens for `frame`. */
  readonly frames: Buffer[] = [];

  constructor(private readonly socket: Socket) {
    super();
    let pending = Buffer.alloc(0);
    socket.on('error', () => socket.destroy());
    socket.on('data', (chunk) => {
      pending = Buffer.concat([pending, chunk]);
      while (pending.length >= LENGTH_BYTES && pending.length >= LENGTH_BYTES + pending.readUInt16BE()) {
        const end = LENGTH_BYTES + pending.readUInt16BE();
        const frame = pending.subarray(LENGTH_BYTES, end);
        pending = pending.subarray(end);
        if (!this.emit('frame', frame)) this.frames.push(frame);
      }
    });
  }

  /** The switch receives this frame on the port. */
  send(frame: Uint8Array): void {
    const length = Buffer.alloc(LENGTH_BYTES);
    length.writeUInt16BE(frame.length);
    this.socket.write(Buffer.concat([length, frame]));
  }

  /** Waits for the first frame that fits, and takes it out of `frames`. */
  next(fits: (frame: Buffer) => boolean = () => true, patience?: Patience): Promise<Buffer> {
    const take = () => {
      const index = this.frames.findIndex(fits);
      return index >= 0 && this.frames.splice(index, 1)[0];
    };
    return eventually('a frame', take, patience);
  }

  close(): void {
    this.socket.destroy();
  }
}
