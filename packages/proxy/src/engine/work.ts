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
