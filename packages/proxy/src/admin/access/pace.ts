import { TokenBucket } from '../../engine/datapath/token-bucket.ts';
import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';
import { ApiError } from '../http/api-error.ts';
import { startMeter } from '../turns.ts';
import type { Caller } from './token-store.ts';

const RATES = {
  reads: { perSecond: 50, burst: 500 },
  changes: { perSecond: 5, burst: 100 },
  /** Milliseconds of the processor. */
  work: { perSecond: 100, burst: 3_000 },
};

export interface Clocks {
  wall(): Millis;
  processor(): Millis;
}

const CLOCKS: Clocks = {
  wall: now,
  processor() {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1000;
  },
};

/** The API shares a thread with the switches, so each token but an admin's has a budget. */
export class Pace {
  readonly #buckets = new Map<string, TokenBucket>();

  constructor(private readonly clocks = CLOCKS) {}

  /** Throws a 429. */
  spend(caller: Caller, kind: 'reads' | 'changes'): void {
    if (caller.role === 'admin' || this.#bucket(caller, kind).take(this.clocks.wall())) return;
    throw new ApiError(429, `your token may make ${RATES[kind].perSecond} ${kind} a second; slow down`, {
      retry_after: 1,
    });
  }

  /**
   * Runs a request, and charges its token for the processor time that it takes before it first waits for I/O, and
   * for its turns. So a route needs no price of its own. Throws a 429 while the token is in debt.
   *
   * Many requests can start before any has cost much, so one that `onlyReads` is ended once the debt is deep.
   */
  charge<Result>(caller: Caller, work: () => Result, onlyReads = false): Result {
    if (caller.role === 'admin') return work();
    const { wall, processor } = this.clocks;
    const bucket = this.#bucket(caller, 'work');
    const refuseBeyond = (owedSeconds: number) => {
      const seconds = Math.ceil(bucket.wait(wall()) / 1000);
      if (seconds <= owedSeconds) return;
      const allowed = `your token may use ${RATES.work.perSecond} ms of the processor a second`;
      throw new ApiError(429, `${allowed}; try again in ${seconds} s`, { retry_after: seconds });
    };
    refuseBeyond(0);
    startMeter(() => {
      if (onlyReads) refuseBeyond(RATES.work.burst / RATES.work.perSecond);
      const [started, used] = [wall(), processor()];
      // The one clock also counts other processes, and the other this one's other threads.
      return () => bucket.spend(Math.min(wall() - started, processor() - used));
    });
    return work();
  }

  /** For work that is done on another thread. */
  bill(caller: Caller, ms: Millis): void {
    if (caller.role !== 'admin') this.#bucket(caller, 'work').spend(ms);
  }

  #bucket({ id }: Caller, kind: keyof typeof RATES): TokenBucket {
    const key = `${id} ${kind}`;
    if (!this.#buckets.has(key))
      this.#buckets.set(key, new TokenBucket(RATES[kind].perSecond, RATES[kind].burst));
    return this.#buckets.get(key)!;
  }
}
