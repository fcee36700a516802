import { LIMITS } from '../limits.ts';

/**
 * The parts of replies that nobody is waiting for, such as an audit's listing. They are taken off the connection
 * unread and handled one in each turn, so that the packet-ins and answers behind them go first.
 */
export class SetAside {
  readonly #parts: Buffer[] = [];
  readonly #handle: (part: Buffer) => void;
  readonly #wake: () => void;
  #bytes = 0;

  constructor(handle: (part: Buffer) => void, wake: () => void) {
    this.#handle = handle;
    this.#wake = wake;
  }

  add(part: Buffer): void {
    this.#parts.push(Buffer.from(part));
    this.#bytes += part.length;
    this.#wake();
    while (this.#bytes > LIMITS.setAsideBytes) this.turn();
  }

  turn(): void {
    const part = this.#parts.shift();
    if (!part) return;
    this.#bytes -= part.length;
    if (this.#parts.length > 0) this.#wake();
    this.#handle(part);
  }
}
