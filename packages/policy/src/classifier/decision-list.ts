import type { Budget } from '../flowspace/budget.ts';
import type { Region } from '../flowspace/region.ts';
import { Catalog } from './catalog.ts';
import type { Scheme } from './catalog.ts';
import { pack } from './packing.ts';
import type { Earlier, Packed } from './packing.ts';
import { findCovered, findCovering, findOverlapping } from './queries.ts';
import type { Item, Tree } from './tree.ts';

/** The tag of a line that gives its packets to nobody. */
export const HOLE = '';

const ONE_TREE: Scheme<Item> = { alike: () => true, shelf: () => 'all' };

export function newLine({ cube, ports }: Region, tag: string): Item {
  return { cube, ports, tag, id: -1, stamp: 0 };
}

/**
 * A first-match list of tagged regions, less the lines that an earlier one covers and the holes that have
 * nothing beneath them. The lines that remain do not depend on whether a previous list was given.
 */
export class DecisionList {
  readonly lines: Item[];
  /** For each line, its place among the drafts. */
  readonly origins: Int32Array;
  readonly packed: Packed;
  private readonly catalog: Catalog<Item>;
  private readonly tree: Tree<Item>;
  /** These three are by item id. */
  private readonly covered: Uint8Array;
  private readonly ranks: Int32Array;
  private readonly beneath = new Map<number, Item | undefined>();

  constructor(drafts: Item[], budget: Budget, previous?: DecisionList) {
    this.catalog = new Catalog(drafts, ONE_TREE, previous?.catalog);
    this.tree = this.catalog.shelves.get('all');
    const kept = this.catalog.changes && previous;
    this.covered = new Uint8Array(this.catalog.rank.length);
    this.covered.set(kept?.covered ?? []);
    this.markCovered(budget);
    this.lines = new Array<Item>(drafts.length);
    this.origins = new Int32Array(drafts.length);
    let count = 0;
    this.ranks = new Int32Array(this.covered.length).fill(-1);
    for (let i = 0; i < drafts.length; i++) {
      const line = drafts[i]!;
      if (this.covered[line.id]) continue;
      if (line.tag === HOLE && !this.findBeneath(line, kept?.beneath.get(line.id), budget)) continue;
      this.ranks[line.id] = count;
      this.lines[count] = line;
      this.origins[count++] = i;
    }
    this.lines.length = count;
    this.packed = pack(this.tree, this.lines, this.ranks, kept && this.reuse(kept));
  }

  /** Undefined when a line that was left out has come back, since the earlier packing lacks it. */
  private reuse(previous: DecisionList): Earlier | undefined {
    const renumbered = new Int32Array(previous.lines.length);
    for (let id = 0; id < previous.ranks.length; id++) {
      if (previous.ranks[id]! >= 0) renumbered[previous.ranks[id]!] = this.ranks[id]!;
      else if (this.ranks[id]! >= 0) return undefined;
    }
    return { tree: previous.tree, packed: previous.packed, renumbered };
  }

  private markCovered(budget: Budget): void {
    const { items, rank, changes } = this.catalog;
    let stale: Iterable<Item> = items;
    if (changes) {
      const under = (stale = new Set<Item>());
      for (const change of [...changes.added, ...changes.removed]) {
        findCovered(this.tree, change, (line) => void under.add(line), budget);
      }
    }
    for (const line of stale) {
      const cover = findCovering(this.tree, line, (other) => rank[other.id]! < rank[line.id]!, budget);
      this.covered[line.id] = cover ? 1 : 0;
    }
  }

  /** Remembers one line beneath the hole, which most often is still there after an edit. */
  private findBeneath(hole: Item, known: Item | undefined, budget: Budget): Item | undefined {
    const { rank } = this.catalog;
    const counts = (line: Item) =>
      line.tag !== HOLE && rank[line.id]! > rank[hole.id]! && !this.covered[line.id];
    const found =
      known && counts(known)
        ? known
        : (findCovering(this.tree, hole, counts, budget) ??
          findOverlapping(this.tree, hole, counts, budget, { except: HOLE }));
    this.beneath.set(hole.id, found);
    return found;
  }
}
