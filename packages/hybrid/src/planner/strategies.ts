import type { SeededRandom } from '../graph/index.ts';
import type { Scorer } from './measures.ts';
import { byCoverage, byDegree, byLinksFreed, legacySwitches, mostFreeing, withUpgrades } from './orders.ts';
import { blockedLinks, type Placement } from './underlay.ts';

export const PLAN_STRATEGIES = ['optimised', 'degree', 'random'] as const;
export type PlanStrategy = (typeof PLAN_STRATEGIES)[number];

export interface Chooser {
  /** The lowest budget at which every link is usable. */
  readonly enough: number;
  choose(budget: number): number[];
}

/** Link visits that the swaps for one budget may take. */
const SWAP_WORK = 4_000_000;

export function inOrder({ graph }: Scorer, existing: Placement, order: readonly number[]): Chooser {
  // An upgrade never blocks a link, so bisection finds the first prefix that blocks none.
  let [low, high] = [0, order.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (blockedLinks(graph, withUpgrades(existing, order.slice(0, middle))).length === 0) high = middle;
    else low = middle + 1;
  }
  return { enough: low, choose: (budget) => order.slice(0, budget) };
}

export function atRandom(scorer: Scorer, existing: Placement, random: SeededRandom): Chooser {
  return inOrder(scorer, existing, random.shuffled(legacySwitches(existing)));
}

/**
 * Most usable links first, then most paths. `fewest` makes every link usable, and a larger budget adds
 * controllable switches to it. A smaller one takes the best of three greedy orders, each improved by swaps;
 * by degree is among them, so it never has more usable links.
 */
export function optimised(
  scorer: Scorer,
  existing: Placement,
  fewest: readonly number[],
  onProgress?: (share: number) => void,
): Chooser {
  const { graph } = scorer;
  const legacy = legacySwitches(existing);
  const greedy = byLinksFreed(scorer, existing, legacy, (picks) =>
    onProgress?.(Math.min(1, picks / fewest.length) / 2),
  );
  const withinFewest = byLinksFreed(scorer, existing, fewest, (picks) =>
    onProgress?.((1 + picks / fewest.length) / 2),
  );
  const complete = greedy.length < withinFewest.length ? greedy : withinFewest;
  const beyond = [...complete, ...byCoverage(graph, withUpgrades(existing, complete))];

  /** Lower is better: whole blocked links, plus a fraction for the paths that they cut. */
  function shortfall(nodes: readonly number[]): number {
    const blocked = blockedLinks(graph, withUpgrades(existing, nodes));
    return blocked.length + (1 - scorer.pathSuccess(blocked)) / 2;
  }

  function improve(start: number[]) {
    let best = { nodes: start, shortfall: shortfall(start) };
    let swaps = SWAP_WORK / (graph.size + graph.edges.length) / 3;
    for (
      let slot = 0, idle = 0;
      idle < start.length && swaps-- > 0;
      slot = (slot + 1) % start.length, idle++
    ) {
      const others = withUpgrades(existing, best.nodes.toSpliced(slot, 1));
      const candidates = legacy.filter((node) => node !== best.nodes[slot]);
      const nodes = best.nodes.with(slot, mostFreeing(scorer, others, candidates) ?? best.nodes[slot]!);
      const swapped = { nodes, shortfall: shortfall(nodes) };
      if (swapped.shortfall < best.shortfall) [best, idle] = [swapped, -1];
    }
    return best;
  }

  const orders = [complete, complete === greedy ? withinFewest : greedy, byDegree(graph, existing)];
  return {
    enough: complete.length,
    choose(budget) {
      if (budget >= complete.length) return beyond.slice(0, budget);
      const results = orders.map((order) => improve(order.slice(0, budget)));
      return results.reduce((best, next) => (next.shortfall < best.shortfall ? next : best)).nodes;
    },
  };
}
