import type { Message } from '@flowprism/openflow';
import { prefixKey } from '../addresses/prefix.ts';
import type { RouterTable } from '../tables/router-table.ts';
import { Batcher } from './batcher.ts';
import type { Batching } from './batcher.ts';
import { changeTlv, sampleTlv } from './encode.ts';
import type { Change, Sample } from './messages.ts';

/** The far end of a connection. */
export interface Peer {
  send(message: Message): void;
  /** Whether it has fallen behind, so that what can wait should. */
  congested(): boolean;
}

/** Records written before others get a turn of the event loop. */
const TURN = 1000;
const CONGESTED_RETRY_MS = 10;

/**
 * Keeps one peer's copy of a router's table current: all of it first, then the changes.
 *
 * A slow peer costs bounded memory. The dump is read from the table as the peer takes it, waiting
 * changes of one prefix merge, and when they outnumber the table they give way to a fresh dump.
 */
export class Feed {
  /** Samples that a congested peer missed. */
  dropped = 0;
  private readonly status: Batcher;
  private readonly samples: Batcher;
  private readonly waiting = new Map<string, Change>();
  private dump: Iterator<Change> | undefined;
  private following = false;
  /** A table that is itself still filling is not passed on: its copy would look whole. */
  private started = false;
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;

  constructor(
    private readonly table: RouterTable,
    private readonly peer: Peer,
    batching: Batching,
    private readonly sees: (change: Change) => boolean = () => true,
  ) {
    this.status = new Batcher('status', batching, (message) => peer.send(message));
    this.samples = new Batcher('samples', batching, (message) => peer.send(message));
  }

  follow(routes: boolean, resend: boolean): void {
    const starts = routes && (resend || !this.following);
    this.following = routes;
    if (starts || !routes) this.resend();
  }

  /** Starts over, for a peer that follows. */
  resend(): void {
    this.waiting.clear();
    this.started = this.following && this.table.synced;
    this.dump = this.started ? this.table.dump() : undefined;
    this.wake(0);
  }

  /** Call after the table took the change. */
  changed(change: Change): void {
    if (change.kind === 'end' && !this.started) this.resend();
    if (change.kind === 'end' || !this.started || !this.sees(change)) return;
    this.waiting.set(subjectOf(change), change);
    if (this.waiting.size > this.table.routes.size + 10 * TURN) this.resend();
    else this.wake(0);
  }

  sampled(sample: Sample): void {
    if (this.peer.congested()) {
      this.dropped++;
      return;
    }
    this.samples.add(sampleTlv(sample), performance.now());
    this.wake(this.samples.due);
  }

  close(): void {
    this.following = this.started = false;
    clearTimeout(this.timer);
    this.timerAt = -Infinity;
  }

  private wake(at: number): void {
    if (at >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = at;
    this.timer = setTimeout(() => this.run(), Math.max(0, at - performance.now()));
  }

  private run(): void {
    this.timerAt = Infinity;
    const now = performance.now();
    let budget = TURN;
    // Changes go first. The dump reads the table as it is now, so it never undoes one of them.
    for (const [subject, change] of this.waiting) {
      if (budget-- <= 0 || this.peer.congested()) break;
      this.waiting.delete(subject);
      this.status.add(changeTlv(change), now);
    }
    while (this.dump && budget-- > 0 && !this.peer.congested()) {
      const next = this.dump.next();
      if (next.done) this.dump = undefined;
      else if (this.sees(next.value)) this.status.add(changeTlv(next.value), now);
    }
    for (const batcher of [this.status, this.samples]) {
      if (batcher.due <= now) batcher.flush();
      this.wake(batcher.due);
    }
    if (this.dump || this.waiting.size > 0) this.wake(this.peer.congested() ? now + CONGESTED_RETRY_MS : 0);
  }
}

function subjectOf(change: Change): string {
  switch (change.kind) {
    case 'route':
      return prefixKey(change.route.prefix);
    case 'routeGone':
      return prefixKey(change.prefix);
    case 'interface':
      return String(change.interface.port);
    case 'interfaceGone':
      return String(change.port);
    default:
      return change.kind;
  }
}
