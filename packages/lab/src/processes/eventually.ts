import { setTimeout as sleep } from 'node:timers/promises';

export interface Patience {
  /** Default: 30 s. */
  timeoutMs?: number;
  /** The longest pause between two tries. Default: 100 ms. */
  intervalMs?: number;
}

/** Thrown by a probe to say that waiting longer cannot help. */
export class Hopeless extends Error {}

/** Polls until `probe` returns something truthy, and returns that. A probe that throws is tried again. */
export async function eventually<T>(
  what: string,
  probe: () => T | Promise<T>,
  { timeoutMs = 30_000, intervalMs = 100 }: Patience = {},
): Promise<Exclude<NonNullable<T>, false>> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 2; ; pause *= 2) {
    let detail = '';
    try {
      const value = await probe();
      if (value) return value as Exclude<NonNullable<T>, false>;
    } catch (error) {
      if (error instanceof Hopeless) throw error;
      detail = `: ${error instanceof Error ? error.message : String(error)}`;
    }
    if (performance.now() > deadline) throw new Error(`waited ${timeoutMs / 1000} s for ${what}${detail}`);
    await sleep(Math.min(pause, intervalMs));
  }
}
