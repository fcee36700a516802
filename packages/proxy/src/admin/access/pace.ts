import { TokenBucket } from '../../datapath/token-bucket.ts';
import { now } from '../../time.ts';
import { ApiError } from '../http/api-error.ts';
import type { Caller } from './token-store.ts';

const RATES = { reads: { perSecond: 50, burst: 500 }, changes: { perSecond: 5, burst: 100 } };

/** The API shares a thread with the switches, so each token but an admin's has a budget. */
export class Pace {
  readonly #buckets = new Map<string, TokenBucket>();

  /** Throws a 429. */
  spend({ id, role }: Caller, kind: keyof typeof RATES): void {
    if (role === 'admin') return;
    const { perSecond, burst } = RATES[kind];
    const key = `${id} ${kind}`;
    if (!this.#buckets.has(key)) this.#buckets.set(key, new TokenBucket(perSecond, burst));
    if (!this.#buckets.get(key)!.take(now()))
      throw new ApiError(429, `your token may make ${perSecond} ${kind} a second; slow down`, {
        retry_after: 1,
      });
  }
}
