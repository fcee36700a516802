import { type Graph, kShortestPaths, type SeededRandom } from '../graph/index.ts';
import { blockedLinks, legacyRegions, type Placement } from './underlay.ts';

/** Magneto's three measures (section 6.1), each from 0 to 1. */
export interface Measures {
  /** The chance that one of the five shortest paths between two switches can be installed. */
  pathSuccess: number;
  /** Links on a spanning tree or at an OpenFlow switch. */
  usableLinks: number;
  /** OpenFlow switches and their neighbours. */
  controllableSwitches: number;
}

const PATHS_PER_PAIR = 5;
/** Link visits after which sampling settles for the pairs it has, if they are at least FEWEST_PAIRS. */
const SAMPLING_WORK = 60_000_000;
const FEWEST_PAIRS = 10;

/** Scores placements on one fixed sample of paths, so that their differences are not sampling noise. */
export class Scorer {
  /** How many pairs of switches the sample has. */
  readonly pairs: number = 0;
  /** How many pairs of switches have a path between them. */
  readonly allPairs: number;
  /** For each switch, the weight of the sampled paths that pass it. */
  readonly load: Float64Array;
  private readonly crossing: number[][];
  /** Each pair weighs 1, shared among its paths. */
  private readonly weights: number[] = [];

  constructor(
    readonly graph: Graph,
    wanted: number,
    random: SeededRandom,
    onProgress?: (share: number) => void,
  ) {
    const components = legacyRegions(graph, new Uint8Array(graph.size));
    this.allPairs = components.reduce((sum, nodes) => sum + pairsAmong(nodes), 0);
    this.load = new Float64Array(graph.size);
    this.crossing = graph.edges.map(() => []);

    const count = Math.min(wanted, this.allPairs);
    let work = 0;
    const countedHop = () => (work++, 1);
    for (const [from, to] of distinctPairs(components, count, this.allPairs, random)) {
      const paths = kShortestPaths(graph, from, to, PATHS_PER_PAIR, countedHop);
      for (const { nodes, edges } of paths) {
        for (const edge of edges) this.crossing[edge]!.push(this.weights.length);
        for (const node of nodes) this.load[node]! += 1 / paths.length;
        this.weights.push(1 / paths.length);
      }
      this.pairs++;
      onProgress?.(Math.min(1, Math.max(this.pairs / count, work / SAMPLING_WORK)));
      if (work > SAMPLING_WORK && this.pairs >= FEWEST_PAIRS) break;
    }
  }

  measure(placement: Placement, roots?: readonly number[]): Measures {
    const { graph } = this;
    const blocked = blockedLinks(graph, placement, roots);
    const controllable = graph.arcs.filter(
      (arcs, node) => placement[node] || arcs.some(({ to }) => placement[to]),
    );
    return {
      pathSuccess: this.pathSuccess(blocked),
      usableLinks: 1 - blocked.length / (graph.edges.length || 1),
      controllableSwitches: controllable.length / graph.size,
    };
  }

  /** A path of usable links that leaves the spanning tree has an OpenFlow switch, so one condition is enough. */
  pathSuccess(blocked: readonly number[]): number {
    const failed = new Uint8Array(this.weights.length);
    let lost = 0;
    for (const edge of blocked) {
      for (const path of this.crossing[edge]!) {
        if (!failed[path]) lost += this.weights[path]!;
        failed[path] = 1;
      }
    }
    return Math.max(0, 1 - lost / (this.pairs || 1));
  }
}

function pairsAmong(nodes: readonly number[]): number {
  return (nodes.length * (nodes.length - 1)) / 2;
}

/** Draws connected pairs uniformly and without repeats. */
function* distinctPairs(components: number[][], count: number, total: number, random: SeededRandom) {
  const drawn = new Set<number>();
  while (drawn.size < count) {
    let index = random.below(total);
    if (drawn.has(index)) continue;
    drawn.add(index);
    const nodes = components.find((members) => (index -= pairsAmong(members)) < 0)!;
    index += pairsAmong(nodes);
    const higher = Math.floor((1 + Math.sqrt(1 + 8 * index)) / 2);
    yield [nodes[index - (higher * (higher - 1)) / 2]!, nodes[higher]!] as const;
  }
}
