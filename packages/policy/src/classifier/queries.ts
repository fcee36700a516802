import type { Budget } from '../flowspace/budget.ts';
import { covers, overlaps } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { nextSubset, tagBit, wordsOf } from './tree.ts';
import type { Item, Tree } from './tree.ts';
import { slotOf, wildBitsOf } from './window.ts';

/** Returns true to end the query. */
export type Visitor<T> = (item: T) => boolean | undefined;

export interface TagFilter {
  readonly only?: string;
  readonly except?: string;
}

let lastStamp = 0;

/** Visits the items that cover `region`, until the visitor accepts one. It costs what one look-up does. */
export function findCovering<T extends Item>(
  tree: Tree<T>,
  region: Region,
  accept: Visitor<T>,
  budget: Budget,
): T | undefined {
  for (; tree; tree = tree.rest) {
    if (Array.isArray(tree)) {
      for (const item of tree) {
        budget.spend(1);
        if (covers(item, region) && accept(item)) return item;
      }
      return undefined;
    }
    budget.spend(1);
    // What covers the region lies under every slot that the region touches, so the first will do.
    const found = findCovering(tree.children[slotOf(region, tree)], region, accept, budget);
    if (found) return found;
  }
  return undefined;
}

/**
 * Visits the items that overlap `region`, broad ones first, until the visitor accepts one. Each is visited
 * once, unless the visitor runs such a query itself.
 */
export function findOverlapping<T extends Item>(
  root: Tree<T>,
  region: Region,
  accept: Visitor<T>,
  budget: Budget,
  { only, except }: TagFilter = {},
): T | undefined {
  const tagBits = only === undefined ? -1 : tagBit(only);
  return (
    root && walk(root, { region, accept, budget, only, except, tagBits, stamp: ++lastStamp, inside: false })
  );
}

/** As `findOverlapping`, for the items that lie wholly in `region`. */
export function findCovered<T extends Item>(
  root: Tree<T>,
  region: Region,
  accept: Visitor<T>,
  budget: Budget,
) {
  const [only, except] = [undefined, undefined];
  return (
    root &&
    walk(root, { region, accept, budget, only, except, tagBits: -1, stamp: ++lastStamp, inside: true })
  );
}

interface Query<T> extends TagFilter {
  readonly region: Region;
  readonly accept: Visitor<T>;
  readonly budget: Budget;
  readonly tagBits: number;
  readonly stamp: number;
  readonly inside: boolean;
}

function walk<T extends Item>(tree: NonNullable<Tree<T>>, query: Query<T>): T | undefined {
  const { region, only, except, stamp } = query;
  if (Array.isArray(tree)) {
    query.budget.spend(tree.length);
    for (const item of tree) {
      if (item.stamp === stamp || item.tag === except || item.tag !== (only ?? item.tag)) continue;
      item.stamp = stamp;
      if ((query.inside ? covers(region, item) : overlaps(item, region)) && query.accept(item)) return item;
    }
    return undefined;
  }
  query.budget.spend(1);
  if (except !== undefined && tree.soleTag === except) return undefined;
  if ((tree.tagBits & query.tagBits) === 0) return undefined;
  if (query.inside && (wordsOf(region.cube) & ~tree.words) !== 0) return undefined;
  let found = tree.rest && walk(tree.rest, query);
  if (!tree.bounds.overlaps(region.cube)) return found;
  const slot = slotOf(region, tree);
  const wild = wildBitsOf(region, tree);
  for (let subset = 0; !found;) {
    const child = tree.children[slot | subset];
    found = child && walk(child, query);
    if ((subset = nextSubset(subset, wild)) === 0) break;
  }
  return found;
}
