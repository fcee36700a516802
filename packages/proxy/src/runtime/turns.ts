import { LIMITS } from '../engine/limits.ts';
import { now } from '../engine/time.ts';
import type { Work } from '../engine/work.ts';

/** Runs long work a few milliseconds at a time, with the sockets read in between. */
export async function inTurns<Result>(work: Work<Result>): Promise<Result> {
  for (let since = now(); ;) {
    const step = work.next();
    if (step.done) return step.value;
    if (!step.value && now() - since < LIMITS.turnMs) continue;
    await new Promise<void>(step.value ?? ((resume) => setImmediate(resume)));
    since = now();
  }
}
