/** No batch waits for more reads than this, so that the peers have work meanwhile. */
const MAX_READS = 16;

/**
 * Writes each connection's batch once the event that filled it has been handled. When several reads come in one
 * turn of the event loop, small batches wait for each other: a write costs as much as a dozen messages.
 */
export class Flusher {
  #sockets: (() => void)[] = [];
  #journals: (() => void)[] = [];
  #due = false;
  #hurried = false;
  #reads = 0;
  #readInThisTurn = false;

  socket(flush: () => void): void {
    this.#sockets.push(flush);
    this.#schedule();
  }

  /** Journals go last: the peers get to work while the disk is written. */
  journal(flush: () => void): void {
    this.#journals.push(flush);
    this.#schedule();
  }

  /** Some batch is large enough to go. */
  readonly hurry = (): void => {
    this.#hurried = true;
  };

  /** Promises an `afterRead` before the current event ends, which saves scheduling a flush. */
  beforeRead(): void {
    this.#due = true;
  }

  afterRead(): void {
    if (!this.#readInThisTurn || this.#hurried || ++this.#reads >= MAX_READS) this.#flush();
    if (!this.#readInThisTurn) setImmediate(this.#endTurn);
    this.#readInThisTurn = true;
  }

  readonly #endTurn = (): void => {
    this.#readInThisTurn = false;
    this.#flush();
  };

  readonly #flush = (): void => {
    this.#due = true;
    while (this.#sockets.length + this.#journals.length > 0) {
      const sockets = this.#sockets;
      const journals = this.#journals;
      this.#sockets = [];
      this.#journals = [];
      for (const flush of sockets) flush();
      for (const flush of journals) flush();
    }
    this.#due = this.#hurried = false;
    this.#reads = 0;
  };

  #schedule(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(this.#flush);
  }
}
