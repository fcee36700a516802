import type { Budget } from '../flowspace/budget.ts';

import type { Region } from '../flowspace/region.ts';
import type { Condition } from '../flowspace/search.ts';
import { Catalog } from './catalog.ts';
import type { Scheme } from './catalog.ts';
import { FlatTree } from './flat-tree.ts';
import { NONE, pack } from './packing.ts';
import type { Earlier, Packed } from './packing.ts';
import { findCovered, findCovering, findOverlapping } from './queries.ts';
import type { TagFilter, Visitor } from './queries.ts';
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
  readonly flat: FlatTree;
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
    this.packed = pack(this.tree, this.ranks, kept && this.reuse(kept));
    this.flat = new FlatTree(this.packed);
  }

  rankOf(line: Item): number {
    return this.ranks[line.id]!;
  }

  /** The rank of the first line that covers `region`, or NONE. */
  firstCovering(region: Region, budget: Budget): number {
    let first = NONE;
    const note = (line: Item) =>
      void (this.rankOf(line) >= 0 && (first = Math.min(first, this.rankOf(line))));
    findCovering(this.tree, region, note, budget);
    return first;
  }

  /** Visits, in no order, the lines that overlap `region` and have a rank from `first` to `last`. */
  find(
    region: Region,
    [first, last]: [number, number],
    accept: Visitor<Item>,
    budget: Budget,
    tags?: TagFilter,
  ) {
    const visit = (line: Item) => this.rankOf(line) >= first && this.rankOf(line) <= last && accept(line);
    return findOverlapping(this.tree, region, visit, budget, tags);
  }

  /** The ranks, in order, that `find` would visit. */
  collect(region: Region, range: [number, number], budget: Budget): Int32Array {
    const ranks: number[] = [];
    this.find(region, range, (line) => void ranks.push(this.rankOf(line)), budget);
    return Int32Array.from(ranks).sort();
  }

  /** Holds for the packets of `region` whose first line has this tag. */
  tagged(region: Region, tag: string, budget: Budget): Condition {
    const last = this.firstCovering(region, budget);
    const otherwise = this.lines[last]?.tag === tag;
    const exceptions = otherwise ? { except: tag } : { only: tag };
    if (!this.find(region, [0, last], () => true, budget, exceptions)) return { verdicts: [], otherwise };
    const verdicts = Array.from(this.collect(region, [0, last - 1], budget), (rank) => {
      const line = this.lines[rank]!;
      return { cube: line.cube, ports: line.ports, wanted: line.tag === tag };
    });
    return { verdicts, otherwise };
  }

  /** Undefined when a line that was left out has come back, since the earlier packing lacks it. */
  private reuse(previous: DecisionList): Earlier | undefined {
    const renumbered = new Int32Array(previous.lines.length);
    for (let id = 0; id < previous.ranks.length; id++) {
      if (previous.ranks[id]! >= 0) renumbered[previous.ranks[id]!] = this.ranks[id]!;
      else if (this.ranks[id]! >= 0) return undefined;
    }
    return { packed: previous.packed, renumbered };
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
