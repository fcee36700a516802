import type { Test } from 'tap';

let time = 1e9;

/** Puts the proxy on a clock that moves only by `spend`, and records how much was spent in each pass of the event loop. */
export function watchPasses(t: Test) {
  const seen = { longest: 0, total: 0, spend: (ms: number) => void ((time += ms), (seen.total += ms)) };
  performance.now = () => time;
  let before = time;
  let next = setImmediate(function pass() {
    seen.longest = Math.max(seen.longest, time - before);
    before = time;
    next = setImmediate(pass);
  });
  t.teardown(() => clearImmediate(next));
  return seen;
}
