import { ApiError } from '../http/api-error.ts';

const FAILURES = 10;
const WINDOW_MS = 60_000;
const MAX_PEERS = 10_000;

/** Counts failed logins by the address that they come from. */
export class Lockout {
  total = 0;
  readonly #peers = new Map<string, { failures: number; until: number }>();

  /** Throws a 429 for a peer that has failed too often. */
  check(peer: string): void {
    const known = this.#peers.get(peer);
    if (!known || known.failures < FAILURES || known.until <= Date.now()) return;
    const seconds = Math.ceil((known.until - Date.now()) / 1000);
    throw new ApiError(429, `too many failed logins; try again in ${seconds} s`, { retry_after: seconds });
  }

  fail(peer: string): void {
    this.total++;
    const known = this.#peers.get(peer);
    if (known && known.until > Date.now()) return void known.failures++;
    this.#peers.delete(peer);
    if (this.#peers.size >= MAX_PEERS) this.#peers.delete(this.#peers.keys().next().value!);
    this.#peers.set(peer, { failures: 1, until: Date.now() + WINDOW_MS });
  }
}
