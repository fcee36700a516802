import { threadSeconds } from '../harness/index.ts';

const PAUSE_MS = 1;
/** A question with no answer for this long may have been dropped. It is asked again, and the wait goes on. */
const LOST_MS = 1_000;

export interface Wait {
  readonly ms: number;
  /** What the proxy's main thread ran in one wait. Other work on the machine does not add to it. */
  readonly cpuMs: number;
}

const NO_WAIT: Wait = { ms: 0, cpuMs: 0 };

/** Asks one question over and over, and keeps the longest wait for an answer. */
export class Probe {
  #longest = NO_WAIT;
  #cpuAt = 0;
  #askedAt: number | undefined;
  readonly #retry = setInterval(() => this.ask(), LOST_MS);
  #waiting: (() => void) | undefined;

  constructor(
    private readonly pid: number,
    private readonly ask: () => void,
  ) {
    this.#begin();
  }

  answered(): void {
    if (this.#askedAt === undefined) return;
    this.#longest = {
      ms: Math.max(this.#longest.ms, performance.now() - this.#askedAt),
      cpuMs: Math.max(this.#longest.cpuMs, 1000 * (threadSeconds(this.pid) - this.#cpuAt)),
    };
    this.#askedAt = undefined;
    this.#waiting?.();
    setTimeout(() => this.#begin(), PAUSE_MS);
  }

  /** The longest wait since the last call, once the present one is over. */
  async take(): Promise<Wait> {
    await new Promise<void>((resolve) => (this.#waiting = resolve));
    const longest = this.#longest;
    this.#longest = NO_WAIT;
    return longest;
  }

  #begin(): void {
    this.#cpuAt = threadSeconds(this.pid);
    this.#askedAt = performance.now();
    this.#retry.refresh();
    this.ask();
  }
}
