import type { Datapath } from './datapath.ts';
import type { Millis } from '../time.ts';

/**
 * How far the switch has got with what it was sent. A switch that is busy can be many seconds behind, so the
 * time since a message was sent says nothing of what has become of it.
 */
export class Progress {
  readonly #datapath: Datapath;
  /** The switch has dealt with everything that was sent before this time. */
  #confirmed: Millis = -Infinity;
  #messages = -1;
  #asking = false;

  constructor(datapath: Datapath) {
    this.#datapath = datapath;
  }

  /** Whether the switch has dealt with what was sent at this time. */
  confirms(sentAt: Millis): boolean {
    return sentAt < this.#confirmed;
  }

  tick(time: Millis): void {
    const { outbox } = this.#datapath;
    if (this.#asking) return;
    if (outbox.messages === this.#messages) return void (this.#confirmed = time);
    this.#asking = true;
    this.#datapath.transactions(0).barrier(() => {
      this.#asking = false;
      this.#confirmed = time;
    });
    this.#messages = outbox.messages;
  }
}
