/** Orders in which to upgrade the legacy switches. A budget of n buys the first n. */
import { type Graph, MinHeap } from '../graph/index.ts';
import type { Scorer } from './measures.ts';
import { linksFreedBy, type Placement } from './underlay.ts';

export function legacySwitches(placement: Placement): number[] {
  return [...placement.keys()].filter((node) => !placement[node]);
}

export function withUpgrades(existing: Placement, nodes: readonly number[]): Placement {
  const placement = existing.slice();
  for (const node of nodes) placement[node] = 1;
  return placement;
}

/** Magneto's greedy order. Ties go to the earlier switch. */
export function byDegree(graph: Graph, existing: Placement): number[] {
  return legacySwitches(existing).sort((a, b) => graph.degree(b) - graph.degree(a));
}

/** Of `candidates`, the switch whose upgrade frees most links; of equals, the one on most paths. */
export function mostFreeing(scorer: Scorer, placement: Placement, candidates: readonly number[]) {
  const freed = linksFreedBy(scorer.graph, placement);
  let node = -1;
  for (const candidate of candidates) {
    if (freed[candidate]! <= 0) continue;
    if (node < 0 || (freed[candidate]! - freed[node]! || scorer.load[candidate]! - scorer.load[node]!) > 0) {
      node = candidate;
    }
  }
  return node < 0 ? undefined : node;
}

/** Each next switch frees the most links. Ends when no candidate frees any. */
export function byLinksFreed(
  scorer: Scorer,
  existing: Placement,
  candidates: readonly number[],
  onPick?: (picks: number) => void,
): number[] {
  const placement = existing.slice();
  const order: number[] = [];
  for (let node; (node = mostFreeing(scorer, placement, candidates)) !== undefined; placement[node] = 1) {
    order.push(node);
    onPick?.(order.length);
  }
  return order;
}

/** Each next switch makes the most switches controllable. */
export function byCoverage(graph: Graph, existing: Placement): number[] {
  const reach = graph.arcs.map((arcs, node) => [...new Set([node, ...arcs.map(({ to }) => to)])]);
  const covered = reach.map((nodes) => nodes.some((node) => existing[node]));
  const gain = (node: number) => reach[node]!.filter((near) => !covered[near]).length;
  // Gains only fall, so a switch whose recorded gain still holds is the best.
  const waiting = new MinHeap<{ node: number; recorded: number }>();
  const wait = (node: number) => waiting.push(node / graph.size - gain(node), { node, recorded: gain(node) });
  legacySwitches(existing).forEach(wait);

  const order: number[] = [];
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    if (gain(next.node) < next.recorded) {
      wait(next.node);
    } else {
      order.push(next.node);
      for (const near of reach[next.node]!) covered[near] = true;
    }
  }
  return order;
}
