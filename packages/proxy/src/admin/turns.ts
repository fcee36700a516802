/**
 * The API shares a thread with the switches. Its long work goes in turns, one in each pass of the event loop,
 * so a slice waits for one turn however many requests are under way.
 */
import { mapInSteps, sortInSteps } from '@flowprism/policy';
import { now } from '../engine/time.ts';
import type { Millis } from '../engine/time.ts';
import type { Work } from '../engine/work.ts';

const TURN_MS = 2;

/** Starts to charge someone for the time that follows. Returns what stops that. It may throw, to end the work. */
export type Meter = () => () => void;

/** For work that a request sets off, and that is not its own. */
export const UNMETERED: Meter = () => () => {};

const waiting: (() => void)[] = [];
let turnEnds: Millis = 0;
let running: Meter | undefined;

/** Runs the meter until the code that is running, with all that its promises set off, has stopped. */
export function startMeter(meter: Meter): void {
  const stop = meter();
  running = meter;
  // A tick that a microtask asks for runs once all microtasks have.
  queueMicrotask(() =>
    process.nextTick(() => {
      running = undefined;
      stop();
    }),
  );
}

/** For work that goes on after I/O, and must then name its meter. */
export function runningMeter(): Meter | undefined {
  return running;
}

/** Short work takes what is left of the present turn. Each new turn is charged to `meter`. */
export async function inApiTurns<Result>(work: Work<Result>, meter = running): Promise<Result> {
  for (;;) {
    if (now() >= turnEnds) await nextTurn(meter);
    const step = work.next();
    if (step.done) return step.value;
    if (step.value) await new Promise<void>(step.value);
  }
}

/** For one step that cannot be divided. */
export async function inApiTurn(): Promise<void> {
  if (now() >= turnEnds) await nextTurn(running);
}

/** Leaves out the items for which `change` gives undefined. */
export function mapInTurns<Item, Result>(
  items: Iterable<Item>,
  change: (item: Item, index: number) => Result | undefined,
): Promise<Result[]> {
  return inApiTurns(mapInSteps(items, change));
}

export function sortInTurns<Item>(
  items: readonly Item[],
  compare: (a: Item, b: Item) => number,
): Promise<Item[]> {
  return inApiTurns(sortInSteps(items, compare));
}

/** As `flat`, which takes 10 ms for 100,000 items. */
export function joined<Item>(lists: readonly (readonly Item[])[]): Item[] {
  return ([] as Item[]).concat(...lists);
}

async function nextTurn(meter: Meter | undefined): Promise<void> {
  await new Promise<void>((resume) => waiting.push(resume) === 1 && setImmediate(giveTurn));
  turnEnds = now() + TURN_MS;
  if (meter) startMeter(meter);
}

function giveTurn(): void {
  waiting.shift()!();
  if (waiting.length > 0) setImmediate(giveTurn);
}
