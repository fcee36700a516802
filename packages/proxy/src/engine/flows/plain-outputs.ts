import { OF10, Port, port10To13, port13To10 } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import type { Scope } from './scope.ts';

const OUTPUT = 0;
const LENGTH_10 = 8;
const LENGTH_13 = 16;
const LAST_PORT_10 = 0xfeff;
const MAX_OUTPUTS = 512;

/** For the hot path: an action list that only outputs to physical ports of the slice. Refilled for each message. */
export class PlainOutputs {
  readonly #ports = new Uint32Array(MAX_OUTPUTS);
  readonly #maxLens = new Uint16Array(MAX_OUTPUTS);
  #count = 0;

  /**
   * Returns false for any other list. `floodFrom` is the ingress port of a packet that may be flooded;
   * rules pass none, as their floods must follow the ports.
   */
  read(
    scope: Scope,
    version: Version,
    view: DataView,
    start: number,
    end: number,
    floodFrom?: number,
  ): boolean {
    const size = version === OF10 ? LENGTH_10 : LENGTH_13;
    this.#count = 0;
    for (let at = start; at < end; at += size) {
      if (at + size > end || view.getInt32(at) !== ((OUTPUT << 16) | size)) return false;
      const port = version === OF10 ? port10To13(view.getUint16(at + 4)) : view.getUint32(at + 4);
      if (port === Port.FLOOD && floodFrom !== undefined) {
        for (const each of scope.flood) if (each !== floodFrom && !this.#add(each, 0)) return false;
        continue;
      }
      if (port === 0 || port > LAST_PORT_10 || !scope.ports.has(port) || scope.muted.length > 0) return false;
      if (!this.#add(port, view.getUint16(version === OF10 ? at + 6 : at + 8))) return false;
    }
    return true;
  }

  /** Leaves out the outputs to this port. */
  omit(port: number): void {
    const count = this.#count;
    this.#count = 0;
    for (let i = 0; i < count; i++)
      if (this.#ports[i] !== port) this.#add(this.#ports[i]!, this.#maxLens[i]!);
  }

  length(version: Version): number {
    return this.#count * (version === OF10 ? LENGTH_10 : LENGTH_13);
  }

  /** Returns the offset after them. */
  write(version: Version, view: DataView, start: number): number {
    let at = start;
    for (let i = 0; i < this.#count; i++) {
      if (version === OF10) {
        view.setInt32(at, LENGTH_10);
        view.setInt32(at + 4, (port13To10(this.#ports[i]!) << 16) | this.#maxLens[i]!);
        at += LENGTH_10;
      } else {
        view.setInt32(at, LENGTH_13);
        view.setInt32(at + 4, this.#ports[i]!);
        view.setInt32(at + 8, this.#maxLens[i]! << 16);
        view.setInt32(at + 12, 0);
        at += LENGTH_13;
      }
    }
    return at;
  }

  #add(port: number, maxLen: number): boolean {
    if (this.#count === MAX_OUTPUTS || (port > LAST_PORT_10 && port !== Port.LOCAL)) return false;
    this.#ports[this.#count] = port;
    this.#maxLens[this.#count++] = maxLen;
    return true;
  }
}
