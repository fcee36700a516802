import { output, packetOut } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Channel } from './channel.ts';
import { dpidOf, numberOf } from './ports.ts';
import type { PortId } from './ports.ts';

/** Frames per second and switch, where the slice has no lower limit. */
const DEFAULT_RATE = 2000;
const MAX_QUEUED = 65_536;
const BURST_SECONDS = 0.25;

interface Letter {
  readonly port: PortId;
  readonly frame: Buffer;
  readonly onSent?: () => void;
}

interface Queue {
  readonly letters: Map<string, Letter>;
  tokens: number;
}

/**
 * Paces probes and seeds to half of the slice's message rate, so that a flow-mod never waits behind them.
 * A frame that is already waiting is not queued again: under load, periodic work slows down evenly.
 */
export class Outbox {
  sent = 0;
  private rate = DEFAULT_RATE;
  private filledAt?: number;
  private readonly queues = new Map<Dpid, Queue>();

  constructor(private readonly channels: ReadonlyMap<Dpid, Pick<Channel, 'send' | 'barrier'>>) {}

  limit(messagesPerSecond: number | undefined): void {
    this.rate = Math.min(DEFAULT_RATE, (messagesPerSecond ?? Infinity) / 2);
  }

  /** At once, for a frame that traffic is waiting on. */
  send(port: PortId, frame: Buffer): boolean {
    const channel = this.channels.get(dpidOf(port));
    if (!channel) return false;
    this.sent++;
    channel.send(packetOut({ actions: [output(numberOf(port))], data: frame }));
    return true;
  }

  /** In turn. False, and `onSent` is never called, when the frame was not taken. */
  post(port: PortId, frame: Buffer, onSent?: () => void): boolean {
    const dpid = dpidOf(port);
    if (!this.channels.has(dpid)) return false;
    let queue = this.queues.get(dpid);
    if (!queue) this.queues.set(dpid, (queue = { letters: new Map(), tokens: this.burst }));
    const key = `${port}/${frame.toString('latin1')}`;
    const waiting = queue.letters.get(key);
    if (waiting ? onSent && waiting.onSent : queue.letters.size >= MAX_QUEUED) return false;
    queue.letters.set(key, { port, frame, onSent: onSent ?? waiting?.onSent });
    this.drain(queue);
    return true;
  }

  /** As `post`, and settles when the frame has had its turn. */
  posted(port: PortId, frame: Buffer): Promise<boolean> {
    return new Promise((resolve) => this.post(port, frame, () => resolve(true)) || resolve(false));
  }

  /**
   * True once the switches of these ports have acted on all that was sent so far, and what they had caught
   * by then has been read. False if one is not connected.
   */
  async flushed(...ports: readonly PortId[]): Promise<boolean> {
    const barriers = [...new Set(ports.map(dpidOf))].map(async (dpid) => this.channels.get(dpid)?.barrier());
    return (await Promise.all(barriers)).every(Boolean);
  }

  reaches(port: PortId): boolean {
    return this.channels.has(dpidOf(port));
  }

  tick(now: number): void {
    const earned = ((now - (this.filledAt ?? now)) / 1000) * this.rate;
    this.filledAt = now;
    for (const queue of this.queues.values()) {
      queue.tokens = Math.min(this.burst, queue.tokens + earned);
      this.drain(queue);
    }
  }

  private get burst(): number {
    return Math.max(1, this.rate * BURST_SECONDS);
  }

  private drain(queue: Queue): void {
    for (const [key, { port, frame, onSent }] of queue.letters) {
      if (queue.tokens < 1) return;
      queue.tokens--;
      queue.letters.delete(key);
      this.send(port, frame);
      onSent?.();
    }
  }
}
