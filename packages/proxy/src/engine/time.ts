export type Millis = number;

/** Close to the wall clock, so that it means the same after a restart, but it never steps. */
export function now(): Millis {
  return performance.timeOrigin + performance.now();
}

export function durationOf(age: Millis): { durationSec: number; durationNsec: number } {
  const ms = Math.max(0, Math.floor(age));
  return { durationSec: Math.floor(ms / 1000), durationNsec: (ms % 1000) * 1e6 };
}
