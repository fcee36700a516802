import { setFlagsFromString } from 'node:v8';

/** For `serve`, before its code is loaded. */
export function tuneEngine(): void {
  // The hot path is many small functions, and V8's default budget stops inlining them part of the way down.
  setFlagsFromString('--max-inlined-bytecode-size=1000');
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=4000');
  setFlagsFromString('--max-inlined-bytecode-size-absolute=20000');
  // The hot path makes no garbage, so a small heap costs it nothing. By default the heap would idle 50 MB larger.
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=25');
}
