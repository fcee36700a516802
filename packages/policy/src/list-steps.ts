/** Array methods for long lists, whose caller can stop between items. */
import type { Steps } from './steps.ts';

const SORTED_AT_ONCE = 256;

/** Leaves out the items for which `change` gives undefined. */
export function* mapInSteps<Item, Result>(
  items: Iterable<Item>,
  change: (item: Item, index: number) => Result | undefined,
): Steps<Result[]> {
  const results: Result[] = [];
  let index = 0;
  for (const item of items) {
    const result = change(item, index++);
    if (result !== undefined) results.push(result);
    yield;
  }
  return results;
}

/** A merge sort, which keeps equal items in their order. */
export function* sortInSteps<Item>(
  items: readonly Item[],
  compare: (a: Item, b: Item) => number,
): Steps<Item[]> {
  let [from, to] = [items.slice(), items.slice()];
  for (let start = 0; start < items.length; start += SORTED_AT_ONCE) {
    from
      .slice(start, start + SORTED_AT_ONCE)
      .sort(compare)
      .forEach((item, i) => (from[start + i] = item));
    yield;
  }
  for (let run = SORTED_AT_ONCE; run < items.length; run *= 2) {
    for (let start = 0; start < items.length; start += 2 * run) {
      const [middle, end] = [Math.min(start + run, items.length), Math.min(start + 2 * run, items.length)];
      for (let at = start, left = start, right = middle; at < end; at++) {
        const fromLeft = right === end || (left < middle && compare(from[left]!, from[right]!) <= 0);
        to[at] = from[fromLeft ? left++ : right++]!;
        if (at % SORTED_AT_ONCE === 0) yield;
      }
    }
    [from, to] = [to, from];
  }
  return from;
}
