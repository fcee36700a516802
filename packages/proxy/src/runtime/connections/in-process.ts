import { Duplex } from 'node:stream';

/** One end of a connection within this process. Like a socket, it never calls the other end from inside `write`. */
class End extends Duplex {
  other!: End;
  #resume: (() => void) | undefined;

  override _read(): void {
    const resume = this.#resume;
    this.#resume = undefined;
    resume?.();
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk));
    setImmediate(() => {
      if (this.other.destroyed || this.other.push(bytes)) done();
      else this.other.#resume = done;
    });
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    setImmediate(() => this.other.destroy());
    done(error);
  }
}

export function inProcessConnection(): [Duplex, Duplex] {
  const [a, b] = [new End(), new End()];
  [a.other, b.other] = [b, a];
  return [a, b];
}
