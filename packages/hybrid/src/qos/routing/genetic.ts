import { type GraphPath, kShortestPaths, SeededRandom, splicePaths } from '../../graph/index.ts';
import { detour } from './detour.ts';
import {
  EQUAL_WEIGHTS,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Requirement,
  weightedCost,
} from './quality.ts';

const GENERATIONS = 10;

/**
 * A baseline after MINA (Qin and others, 2014): a genetic search under fixed weights. The two shortest paths
 * are the first parents. Each generation crosses them at a shared switch, takes each round its slowest link,
 * and keeps the best two.
 */
export class GeneticRouter implements QosRouter {
  private readonly random: SeededRandom;

  constructor(seed = 1) {
    this.random = new SeededRandom(seed);
  }

  route(network: QosNetwork, from: number, to: number, requirement: Requirement): GraphPath | undefined {
    let parents = kShortestPaths(network.graph, from, to, 2);
    for (let generation = 0; generation < GENERATIONS && parents.length === 2; generation++) {
      const mutants = parents.flatMap((path) => this.mutate(network, path) ?? []);
      const all = [...parents, ...this.cross(parents[0]!, parents[1]!), ...mutants];
      parents = [...new Map(all.map((path) => [path.edges.join(), path])).values()]
        .map((path) => ({ path, cost: weightedCost(pathQuality(network, path), requirement, EQUAL_WEIGHTS) }))
        .sort((a, b) => a.cost - b.cost)
        .slice(0, 2)
        .map(({ path }) => path);
    }
    return parents[0];
  }

  private cross(a: GraphPath, b: GraphPath): GraphPath[] {
    const shared = a.nodes.slice(1, -1).filter((node) => b.nodes.includes(node));
    if (shared.length === 0) return [];
    const node = this.random.pick(shared);
    const child = (head: GraphPath, { nodes, edges }: GraphPath) => {
      const at = nodes.indexOf(node);
      return splicePaths(head, head.nodes.indexOf(node), { nodes: nodes.slice(at), edges: edges.slice(at) });
    };
    return [child(a, b), child(b, a)].filter(({ nodes }) => new Set(nodes).size === nodes.length);
  }

  private mutate(network: QosNetwork, path: GraphPath): GraphPath | undefined {
    const delays = path.edges.map((edge, i) => network.quality(edge, path.nodes[i]!).delayMs);
    // The nearest switch before the slowest link that has a way round it.
    for (let at = delays.indexOf(Math.max(...delays)); at >= 0; at--) {
      const mutant = detour(network.graph, path, at, this.random);
      if (mutant) return mutant;
    }
    return undefined;
  }
}
