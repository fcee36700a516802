import { type EdgeCost, type GraphPath, pathCost, shortestPath } from '../../graph/index.ts';
import type { QosNetwork, QosRouter, Requirement } from './quality.ts';

/**
 * A baseline: the fewest hops within the delay limit, by Lagrange relaxation (Jüttner and others, 2001).
 * It knows nothing of loss or bandwidth.
 */
export class Larac implements QosRouter {
  route(
    network: QosNetwork,
    from: number,
    to: number,
    { delayMs = Infinity }: Requirement,
  ): GraphPath | undefined {
    const delayOf: EdgeCost = (edge, node) => network.quality(edge, node).delayMs;
    const best = (cost: EdgeCost) => {
      const path = shortestPath(network.graph, from, to, cost);
      return path && { path, hops: path.edges.length, delay: pathCost(path, delayOf) };
    };
    let short = best(() => 1);
    if (!short || short.delay <= delayMs) return short?.path;
    let fast = best(delayOf)!;
    while (fast.delay <= delayMs) {
      const lambda = (fast.hops - short.hops) / (short.delay - fast.delay);
      const next: typeof fast = best((edge, node) => 1 + lambda * delayOf(edge, node))!;
      if (next.hops + lambda * next.delay >= short.hops + lambda * short.delay - 1e-9) break;
      if (next.delay <= delayMs) fast = next;
      else short = next;
    }
    return fast.path;
  }
}
