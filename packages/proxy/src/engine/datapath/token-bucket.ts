import type { Millis } from '../time.ts';

/** A token bucket that can go into debt, because the cost of a message is known only once it is handled. */
export class TokenBucket {
  readonly rate: number;
  readonly #burst: number;
  #tokens: number;
  #filledAt: Millis = 0;

  constructor(perSecond: number, burst: number) {
    this.rate = perSecond;
    this.#burst = burst;
    this.#tokens = burst;
  }

  /** Keeps `bucket` while its rate is still the wanted one, so that a reload gives no fresh burst. */
  static retune(bucket: TokenBucket | undefined, rate: number | undefined, seconds: number) {
    if (rate === undefined) return undefined;
    return bucket?.rate === rate
      ? bucket
      : new TokenBucket(rate, rate === 0 ? 0 : Math.max(1, rate * seconds));
  }

  /** How long until there is a token; zero when there is one now. */
  wait(time: Millis): Millis {
    if (time > this.#filledAt) {
      this.#tokens = Math.min(this.#burst, this.#tokens + ((time - this.#filledAt) * this.rate) / 1000);
      this.#filledAt = time;
    }
    return this.#tokens >= 1 ? 0 : ((1 - this.#tokens) * 1000) / this.rate;
  }

  spend(tokens: number): void {
    this.#tokens -= tokens;
  }

  take(time: Millis): boolean {
    if (this.wait(time) > 0) return false;
    this.#tokens--;
    return true;
  }
}
