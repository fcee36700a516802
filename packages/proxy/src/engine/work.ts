/**
 * Work that may take long, or must wait for the switch, is written as a generator. A bare `yield` marks a place
 * where it may be interrupted so that others get a turn. Whoever runs it reads the clock at each one, so a loop
 * over small items yields once in `STRIDE` of them.
 */
export type Work<Result = void> = Generator<Wait | undefined, Result, undefined>;

/** Yielded to sleep until `resume` is called, which may be at once. */
export type Wait = (resume: () => void) => void;

/** So many small items take well under a millisecond. */
export const STRIDE = 64;

/** Runs work that never waits to its end, for a caller that holds up nobody. */
export function finish<Result>(work: Work<Result>): Result {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
    if (step.value) throw new Error('work that waits cannot be finished at once');
  }
}

/** Calls `visit` with each item, and yields now and then. */
export function* forEach<Item>(items: Iterable<Item>, visit: (item: Item) => void): Work {
  let count = 0;
  for (const item of items) {
    visit(item);
    if (++count % STRIDE === 0) yield;
  }
}

/** Says when work must stop, and has it go on later. */
export interface Turns {
  isOver(): boolean;
  later(resume: () => void): void;
}

/** Does one piece of work after another. Each starts at once if it can, and goes on for as long as the turn lasts. */
export class WorkQueue {
  readonly #turns: Turns;
  readonly #onIdle: (() => void) | undefined;
  #works: Work[] = [];
  #running = false;
  /** Changes with each pause, so that only the latest `resume` counts. */
  #pause = 0;

  constructor(turns: Turns, onIdle?: () => void) {
    this.#turns = turns;
    this.#onIdle = onIdle;
  }

  get size(): number {
    return this.#works.length;
  }

  run(work: Work): void {
    if (this.#works.push(work) === 1) this.#advance();
  }

  /** Calls `action` when all that is queued now is done. */
  after(action: () => void): void {
    if (this.#works.length === 0) action();
    else this.run(forEach([action], action));
  }

  cancel(): void {
    const works = this.#works;
    this.#works = [];
    if (!this.#running) works[0]?.return();
  }

  #advance(): void {
    if (this.#running) return;
    this.#running = true;
    try {
      while (this.#step());
    } catch (error) {
      this.#works = [];
      throw error;
    } finally {
      this.#running = false;
    }
    if (this.#works.length === 0) this.#onIdle?.();
  }

  /** Returns whether the next step may follow at once. */
  #step(): boolean {
    const works = this.#works;
    const pause = ++this.#pause;
    const step = works[0]?.next();
    if (step?.done) works.shift();
    if (this.#works.length === 0) return false;
    if (!step?.value && !this.#turns.isOver()) return true;
    let resumed = false;
    const resume = () => {
      resumed = true;
      if (pause === this.#pause && this.#works.length > 0) this.#advance();
    };
    if (step?.value) step.value(resume);
    else this.#turns.later(resume);
    return resumed;
  }
}

/** Calls `start` at once, and gives the work of waiting for what it hands to `done`. */
export function awaiting<Result = void>(start: (done: (result: Result) => void) => void): Work<Result> {
  let outcome: { result: Result } | undefined;
  let wake = () => {};
  start((result) => {
    outcome = { result };
    wake();
  });
  return (function* () {
    if (!outcome) yield (resume) => (wake = resume);
    return outcome!.result;
  })();
}
