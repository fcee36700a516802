import { findOverlapping } from '../classifier/queries.ts';
import { buildTree } from '../classifier/tree.ts';
import type { Item, Tree } from '../classifier/tree.ts';
import { Budget } from '../flowspace/budget.ts';
import type { ParsedMatch } from './parse-match.ts';

const UNLIMITED = new Budget(Infinity);

/** Finds, among many matches, those that share a packet with another. */
export class MatchIndex<T extends ParsedMatch> {
  private readonly tree: Tree<Item>;

  constructor(private readonly matches: readonly T[]) {
    this.tree = buildTree(
      matches.flatMap(({ cubes, ports }, id) =>
        cubes.map((cube) => ({ cube, ports, id, tag: '', stamp: 0 })),
      ),
    );
  }

  /** In no particular order. */
  overlapping({ cubes, ports }: ParsedMatch): T[] {
    const found = new Set<T>();
    for (const cube of cubes) {
      findOverlapping(this.tree, { cube, ports }, ({ id }) => void found.add(this.matches[id]!), UNLIMITED);
    }
    return [...found];
  }
}
