import type { SeededRandom } from '../../graph/index.ts';
import { anneal } from './anneal.ts';
import { branchAndBound } from './branch.ts';
import { eliminate } from './eliminate.ts';
import { Kernel } from './kernel.ts';

export interface Fewest {
  nodes: number[];
  /** No smaller set exists. Equal to the number of nodes when they are proved fewest. */
  lowerBound: number;
}

/** Steps for each of the two exact searches: a second or two. */
export const DEFAULT_WORK = 2_000_000;
/** Past this, branch and bound has no hope of ending. */
const MOST_NODES_TO_BRANCH = 150;

/** The fewest nodes whose removal leaves a forest: a minimum feedback vertex set. */
export function fewestToBreakLoops(
  edges: Iterable<readonly [number, number]>,
  random: SeededRandom,
  work = DEFAULT_WORK,
): Fewest {
  const kernel = Kernel.of(edges);
  const [eliminating, branching] = [{ left: work }, { left: work }];

  function solve(part: Kernel): Fewest {
    const exact = eliminate(part, eliminating);
    if (exact) return { nodes: exact, lowerBound: exact.length };
    const lowerBound = part.lowerBound();
    const nodes = anneal(part, lowerBound, random);
    if (part.links.size > MOST_NODES_TO_BRANCH) return { nodes, lowerBound };
    const { best, proved } = branchAndBound(part, nodes, branching);
    return { nodes: best, lowerBound: proved ? best.length : lowerBound };
  }

  // Small parts first, so that one hard part cannot use up their share of the work.
  const parts = kernel.parts().sort((a, b) => a.links.size - b.links.size);
  const solved = parts.map(solve);
  return {
    nodes: [...kernel.taken, ...solved.flatMap((part) => part.nodes)],
    lowerBound: solved.reduce((sum, part) => sum + part.lowerBound, kernel.taken.length),
  };
}
