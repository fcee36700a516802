import { join, resolve } from 'node:path';

/** A checkout that is installed and built: this one, or one of a release. */
export interface Release {
  readonly root: string;
  /** The command line that stands for `flowprism`. */
  readonly program: string[];
}

/** Takes what must be ended when the work is over, as a tap test does. */
export interface Scope {
  teardown(end: () => unknown): void;
}

export function releaseAt(path: string, ...nodeOptions: string[]): Release {
  const root = resolve(path);
  return { root, program: [process.execPath, ...nodeOptions, join(root, 'dist/cli.js')] };
}

export async function inScope<Result>(work: (scope: Scope) => Promise<Result>): Promise<Result> {
  const ends: (() => unknown)[] = [];
  try {
    return await work({ teardown: (end) => void ends.unshift(end) });
  } finally {
    for (const end of ends) await end();
  }
}
