import type { Budget } from '../flowspace/budget.ts';
import type { Region } from '../flowspace/region.ts';
import { findOverlapping } from './queries.ts';
import { buildTree, editTree } from './tree.ts';
import type { Item, Tree } from './tree.ts';

/** Past this many changes, building anew is cheaper than following each one. */
const MAX_CHANGES = 512;

export interface Scheme<T> {
  /** Whether two items with one region and tag are alike in all else. */
  alike(a: T, b: T): boolean;
  /** The name of the tree that holds the item; undefined for none. */
  shelf(item: T): string | undefined;
}

export interface Changes<T> {
  readonly added: T[];
  readonly removed: T[];
}

/**
 * An ordered list of items, with trees over them. Made from an earlier catalog, it keeps that one's objects
 * and ids for the items that are unchanged and in the same order, so that what was worked out for them can be
 * kept in arrays by id. The earlier catalog stays valid and is not referred to.
 */
export class Catalog<T extends Item> {
  /** By id, the place in `items`; -1 for an id that is not in use. */
  readonly rank: Int32Array;
  readonly shelves: Map<string, Tree<T>>;
  /** Undefined when nothing was kept. */
  readonly changes: Changes<T> | undefined;

  /** Takes over `items`, and those of its objects that have no id yet. */
  constructor(
    readonly items: T[],
    scheme: Scheme<T>,
    previous?: Catalog<T>,
  ) {
    const worthKeeping = previous && previous.rank.length < 2 * items.length + MAX_CHANGES;
    this.changes = worthKeeping ? adopt(previous, items, scheme) : undefined;
    let ids = this.changes ? previous!.rank.length : 0;
    if (this.changes) ids += this.changes.added.length;
    else items.forEach((item, i) => (items[i] = withId(item, ids++)));
    this.rank = new Int32Array(ids).fill(-1);
    for (let i = 0; i < items.length; i++) this.rank[items[i]!.id] = i;
    this.shelves = this.changes ? edit(previous!.shelves, this.changes, scheme) : shelve(items, scheme);
  }

  /** Calls `visit` for each item that overlaps one of `changed`. */
  touchedBy(changed: readonly T[], visit: (item: T, change: T) => void, budget: Budget): void {
    for (const change of changed) {
      for (const tree of this.shelves.values()) {
        findOverlapping(tree, change, (item) => void visit(item, change), budget);
      }
    }
  }
}

function shelve<T extends Item>(items: T[], scheme: Scheme<T>): Map<string, Tree<T>> {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const shelf = scheme.shelf(item);
    if (shelf !== undefined && !groups.get(shelf)?.push(item)) groups.set(shelf, [item]);
  }
  return new Map(Array.from(groups, ([shelf, group]) => [shelf, buildTree(group)]));
}

function edit<T extends Item>(before: Map<string, Tree<T>>, changes: Changes<T>, scheme: Scheme<T>) {
  const shelves = new Map(before);
  for (const items of [changes.removed, changes.added]) {
    for (const item of items) {
      const shelf = scheme.shelf(item);
      if (shelf !== undefined)
        shelves.set(shelf, editTree(shelves.get(shelf), item, items === changes.added));
    }
  }
  return shelves;
}

/** Puts the old objects into `items` where they are equal. An item that moved is removed and added. */
function adopt<T extends Item>(previous: Catalog<T>, items: T[], scheme: Scheme<T>): Changes<T> | undefined {
  const old = previous.items;
  if (Math.abs(old.length - items.length) > MAX_CHANGES) return undefined;
  const same = (a: T, b: T) => a === b || (a.tag === b.tag && sameRegion(a, b) && scheme.alike(a, b));

  const changes: Changes<T> = { added: [], removed: [] };
  for (let i = 0, j = 0; i < old.length || j < items.length;) {
    if (i < old.length && j < items.length && same(old[i]!, items[j]!)) {
      items[j++] = old[i++]!;
      continue;
    }
    const allowed = MAX_CHANGES - changes.added.length - changes.removed.length;
    const skip = nearestAgreement(allowed, (removed, added) => {
      const [a, b] = [old[i + removed], items[j + added]];
      return a && b ? same(a, b) : i + removed === old.length && j + added === items.length;
    });
    if (!skip) return undefined;
    changes.removed.push(...old.slice(i, (i += skip.removed)));
    for (const end = j + skip.added; j < end; j++) {
      changes.added.push((items[j] = withId(items[j]!, previous.rank.length + changes.added.length)));
    }
  }

  return changes;
}

/** The fewest items to skip, of the old list and the new, for the two to agree again. */
function nearestAgreement(allowed: number, agree: (removed: number, added: number) => boolean) {
  for (let total = 1; total <= allowed; total++) {
    for (let removed = 0; removed <= total; removed++) {
      if (agree(removed, total - removed)) return { removed, added: total - removed };
    }
  }
  return undefined;
}

/** An item that has an id belongs to another catalog, which still needs it. */
function withId<T extends Item>(item: T, id: number): T {
  if (item.id >= 0) return { ...item, id };
  item.id = id;
  return item;
}

function sameRegion(a: Region, b: Region): boolean {
  return (a.cube === b.cube || a.cube.equals(b.cube)) && (a.ports === b.ports || a.ports.equals(b.ports));
}
