import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';

const CALM_MS = 600_000;
const MOST_DOUBLINGS = 4;

/** Stretches a time-out that keeps running out: its subject is then more likely slow than gone. */
export class Backoff {
  #count = 0;
  #lastAt: Millis = -Infinity;

  ranOut(time = now()): void {
    this.#count = this.#recent(time) + 1;
    this.#lastAt = time;
  }

  /** 1 until it has run out twice with no calm between, and then 2, 4, 8 and 16. */
  factor(time = now()): number {
    return 2 ** Math.min(Math.max(0, this.#recent(time) - 1), MOST_DOUBLINGS);
  }

  #recent(time: Millis): number {
    return time - this.#lastAt < CALM_MS ? this.#count : 0;
  }
}
