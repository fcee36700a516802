/** Rounds in a row that must miss the SLA. */
const MISSES_TO_MOVE = 3;
const LONGEST_BACKOFF = 16;

/**
 * Says when a flow may leave a working path. A flow that itself fills each path it is given would otherwise
 * hop for ever, so every move doubles its hold, until it has met its SLA for twice that long.
 */
export class Hysteresis {
  private misses = 0;
  private backoff = 1;
  private movedAt = -Infinity;
  private metSince?: number;

  /** Once a round. True if it is time to look for a better path. */
  observe(met: boolean, now: number, holdMs: number): boolean {
    this.misses = met ? 0 : this.misses + 1;
    this.metSince = met ? (this.metSince ?? now) : undefined;
    const hold = holdMs * this.backoff;
    if (met && now - this.metSince! >= 2 * hold) this.backoff = 1;
    return this.misses >= MISSES_TO_MOVE && now - this.movedAt >= hold;
  }

  /** `byChoice` is false for a first path, and for the successor of one that failed. */
  moved(now: number, byChoice: boolean): void {
    if (byChoice) this.backoff = Math.min(2 * this.backoff, LONGEST_BACKOFF);
    this.misses = 0;
    this.movedAt = now;
    this.metSince = undefined;
  }
}
