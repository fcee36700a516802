/** Writes each connection's batch once, when the event that filled it has been handled. */
export class Flusher {
  #sockets: (() => void)[] = [];
  #journals: (() => void)[] = [];
  #due = false;

  socket(flush: () => void): void {
    this.#sockets.push(flush);
    this.#schedule();
  }

  /** Journals go last: the peers get to work while the disk is written. */
  journal(flush: () => void): void {
    this.#journals.push(flush);
    this.#schedule();
  }

  /** Promises a `flush` before the current event ends, which saves scheduling one. */
  expect(): void {
    this.#due = true;
  }

  readonly flush = (): void => {
    this.#due = true;
    while (this.#sockets.length + this.#journals.length > 0) {
      const sockets = this.#sockets;
      const journals = this.#journals;
      this.#sockets = [];
      this.#journals = [];
      for (const flush of sockets) flush();
      for (const flush of journals) flush();
    }
    this.#due = false;
  };

  #schedule(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(this.flush);
  }
}
