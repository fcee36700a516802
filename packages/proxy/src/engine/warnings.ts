import type { Logger } from 'pino';

/** Warns of each topic only now and then, so that a peer cannot fill the log. */
export class Warnings {
  readonly #log: Logger;
  readonly #topics = new Map<string, { until: number; suppressed: number }>();

  constructor(log: Logger) {
    this.#log = log;
  }

  /** `topic` must come from a bounded set. */
  warn(topic: string, fields: object, message: string, quietSeconds = 10): void {
    const last = this.#topics.get(topic);
    if (last && Date.now() < last.until) {
      last.suppressed++;
      return;
    }
    this.#log.warn(last?.suppressed ? { ...fields, suppressed: last.suppressed } : fields, message);
    this.#topics.set(topic, { until: Date.now() + 1000 * quietSeconds, suppressed: 0 });
  }
}
