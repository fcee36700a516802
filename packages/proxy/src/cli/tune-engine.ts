import { setFlagsFromString } from 'node:v8';

/** Call it before the hot path first runs. */
export function tuneEngine(): void {
  // The hot path is many small functions, and V8's default budget stops inlining them part of the way down.
  setFlagsFromString('--max-inlined-bytecode-size=1000');
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=4000');
  setFlagsFromString('--max-inlined-bytecode-size-absolute=20000');
}
