import type { Change, Etcd } from './etcd.ts';

/** etcd takes 128 operations in a transaction, and counts nested ones against what is left. */
const BATCH = 64;
const IN_FLIGHT = 4;
const TIMEOUT_MS = 2_000;

interface Waiting {
  readonly change: Change;
  readonly resolve: (revision: number | undefined) => void;
  readonly reject: (error: unknown) => void;
}

/** Gathers changes to different keys into few transactions: a failover claims thousands of switches at once. */
export class Batcher {
  readonly #etcd: Etcd;
  readonly #waiting: Waiting[] = [];
  #inFlight = 0;

  constructor(etcd: Etcd) {
    this.#etcd = etcd;
  }

  /** The revision of the change; undefined if its condition did not hold. */
  write(change: Change): Promise<number | undefined> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ change, resolve, reject }) === 1) setImmediate(this.#send);
    });
  }

  readonly #send = (): void => {
    while (this.#waiting.length > 0 && this.#inFlight < IN_FLIGHT) {
      const batch = this.#waiting.splice(0, BATCH);
      const changes = batch.map(({ change }) => change);
      this.#inFlight++;
      void this.#etcd
        .write(changes, TIMEOUT_MS)
        .then(
          (revisions) => batch.forEach(({ resolve }, index) => resolve(revisions[index])),
          (error: unknown) => batch.forEach(({ reject }) => reject(error)),
        )
        .finally(() => {
          this.#inFlight--;
          this.#send();
        });
    }
  };
}
