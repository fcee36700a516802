import { type GraphPath, SeededRandom, shortestPath } from '../../graph/index.ts';
import { detour } from './detour.ts';
import {
  EQUAL_WEIGHTS,
  missedMetrics,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Requirement,
  weightedCost,
  type Weights,
} from './quality.ts';

const ITERATIONS = 16;
const COEFFICIENT = -0.75;

/** Equation 4. At t = 0 the exponent is minus infinity or 0 / 0, and only a better path is taken. */
export function chanceToMove(current: number, neighbour: number, t: number): number {
  if (neighbour < current) return 1;
  return t === 0 ? 0 : Math.exp((COEFFICIENT * Math.abs(neighbour - current)) / t);
}

/**
 * Simulated-annealing QoS routing, as in Algorithm 1 of Lin, Wang and Deng, "A QoS-aware routing in SDN
 * hybrid networks" (2017). The paper answers with the last path of the walk. Equation 4 accepts most worse
 * paths until the very end, so the best path of the walk is usually a better answer.
 */
export class Saqr implements QosRouter {
  private readonly misses: Weights = { delay: 0, loss: 0, bandwidth: 0 };
  private readonly random: SeededRandom;

  constructor(
    seed = 1,
    private readonly answer: 'last' | 'best' = 'last',
  ) {
    this.random = new SeededRandom(seed);
  }

  /** Equations 2 and 3; the number of flows cancels. They are 0 / 0 until a flow misses, and then equal. */
  get weights(): Weights {
    const { delay, loss, bandwidth } = this.misses;
    const all = delay + loss + bandwidth;
    return all === 0 ? EQUAL_WEIGHTS : { delay: delay / all, loss: loss / all, bandwidth: bandwidth / all };
  }

  route(network: QosNetwork, from: number, to: number, requirement: Requirement): GraphPath | undefined {
    const { random, weights } = this;
    const costOf = (path: GraphPath) => weightedCost(pathQuality(network, path), requirement, weights);
    let path = shortestPath(network.graph, from, to);
    if (!path || from === to) return path;
    let cost = costOf(path);
    let best = { path, cost };
    for (let t = ITERATIONS; t >= 0; t--) {
      const neighbour = detour(network.graph, path, random.below(path.edges.length), random);
      if (!neighbour) continue;
      const neighbourCost = costOf(neighbour);
      if (random.next() < chanceToMove(cost, neighbourCost, t)) [path, cost] = [neighbour, neighbourCost];
      if (cost < best.cost) best = { path, cost };
    }
    if (this.answer === 'best') path = best.path;
    for (const metric of missedMetrics(pathQuality(network, path), requirement)) this.misses[metric]++;
    return path;
  }
}
