import type { Experimenter } from '@flowprism/openflow';
import { envelope } from './encode.ts';

export interface Batching {
  /** TLVs of at most this many bytes share a message. */
  readonly bufferBytes: number;
  /** The buffer goes out when nothing was added for this long... */
  readonly idleMs: number;
  /** ...or when its oldest TLV has waited this long. */
  readonly maxDelayMs: number;
}

export const DEFAULT_BATCHING: Batching = { bufferBytes: 1300, idleMs: 5, maxDelayMs: 20 };

/** The paper's buffer and timer (section III.B.3). It is told the time, and sets no timer itself. */
export class Batcher {
  private tlvs: Buffer[] = [];
  private bytes = 0;
  private first = 0;
  private last = 0;

  constructor(
    private readonly type: 'status' | 'samples',
    private readonly batching: Batching,
    private readonly send: (message: Experimenter) => void,
  ) {}

  add(tlv: Buffer, now: number): void {
    if (this.bytes + tlv.length > this.batching.bufferBytes || now >= this.due) this.flush();
    if (this.tlvs.length === 0) this.first = now;
    this.last = now;
    this.tlvs.push(tlv);
    this.bytes += tlv.length;
  }

  /** When `flush` should next be called; Infinity while the buffer is empty. */
  get due(): number {
    if (this.tlvs.length === 0) return Infinity;
    return Math.min(this.last + this.batching.idleMs, this.first + this.batching.maxDelayMs);
  }

  flush(): void {
    if (this.tlvs.length === 0) return;
    const data = Buffer.concat(this.tlvs, this.bytes);
    this.tlvs = [];
    this.bytes = 0;
    this.send(envelope(this.type, data));
  }
}
