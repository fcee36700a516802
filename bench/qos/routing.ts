import {
  ExactRouter,
  feasiblePath,
  GeneticRouter,
  type Graph,
  type GraphPath,
  Larac,
  missedMetrics,
  numberTopology,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Quality,
  type Requirement,
  Saqr,
  SeededRandom,
  shortestPath,
} from '@flowprism/hybrid';
import { type Bench, mean } from '../harness/index.ts';
import type { NamedTopology } from '../planner/networks.ts';

const FLOWS = 100;
/** A flow holds its bandwidth until this many more have arrived. */
const LIFETIME = 10;
const ROUTERS: Record<string, (seed: number) => QosRouter> = {
  LARAC: () => new Larac(),
  genetic: (seed) => new GeneticRouter(seed),
  SAQR: (seed) => new Saqr(seed),
  'SAQR, best seen': (seed) => new Saqr(seed, 'best'),
  exact: () => new ExactRouter(),
};
const LIMITS = { delay: 'delayMs', loss: 'loss', bandwidth: 'bandwidth' } as const;

interface Flow {
  from: number;
  to: number;
  requirement: Requirement;
}

/** One router's answer to one flow. */
interface Outcome {
  requirement: Requirement;
  missed: string[];
  /** Whether a path that met everything existed at the time. */
  possible: boolean;
  micros: number;
}

class BookedNetwork implements QosNetwork {
  private readonly arcs: Quality[];

  constructor(
    readonly graph: Graph,
    links: readonly Quality[],
  ) {
    this.arcs = links.flatMap((link) => [{ ...link }, { ...link }]);
  }

  quality(edge: number, from: number): Quality {
    return this.arcs[2 * edge + (this.graph.edges[edge]![0] === from ? 0 : 1)]!;
  }

  book({ nodes, edges }: GraphPath, bandwidth: number): void {
    edges.forEach((edge, i) => (this.quality(edge, nodes[i]!).bandwidth -= bandwidth));
  }
}

/** docs/qos.md describes this workload. */
function workload(graph: Graph, ends: readonly number[], seed: number): { links: Quality[]; flows: Flow[] } {
  const random = new SeededRandom(seed);
  const links = graph.edges.map(() => ({
    delayMs: random.between(1, 10),
    loss: random.between(0, 0.005),
    bandwidth: random.between(20e6, 100e6),
  }));
  const flows: Flow[] = [];
  while (flows.length < FLOWS) {
    const [from, to] = [random.pick(ends), random.pick(ends)];
    const hops = shortestPath(graph, from, to)?.edges.length;
    if (!hops) continue;
    const sometimes = (limit: number) => (random.next() < 0.9 ? limit : undefined);
    const requirement = {
      delayMs: sometimes(hops * 5.5 * random.between(0.8, 1.5)),
      loss: sometimes(hops * 0.0025 * random.between(0.8, 1.5)),
      bandwidth: sometimes(random.between(1e6, 20e6)),
    };
    flows.push({ from, to, requirement });
  }
  return { links, flows };
}

function play(router: QosRouter, network: BookedNetwork, flows: readonly Flow[]): Outcome[] {
  const held: { path: GraphPath; bandwidth: number }[] = [];
  return flows.map(({ from, to, requirement }) => {
    const start = performance.now();
    const path = router.route(network, from, to, requirement)!;
    const micros = (performance.now() - start) * 1000;
    const missed = missedMetrics(pathQuality(network, path), requirement);
    const possible = feasiblePath(network, from, to, requirement, Infinity) !== 'none';

    const bandwidth = missed.includes('bandwidth') ? 0 : (requirement.bandwidth ?? 0);
    network.book(path, bandwidth);
    if (held.push({ path, bandwidth }) > LIFETIME) {
      const ended = held.shift()!;
      network.book(ended.path, -ended.bandwidth);
    }
    return { requirement, missed, possible, micros };
  });
}

function summarise(outcomes: readonly Outcome[]) {
  const share = (of: readonly Outcome[], met: (outcome: Outcome) => boolean) =>
    Number((of.filter(met).length / of.length).toFixed(3));
  const fitness = Object.entries(LIMITS).map(([metric, key]): [string, number] => {
    const asking = outcomes.filter(({ requirement }) => requirement[key] !== undefined);
    return [metric, share(asking, ({ missed }) => !missed.includes(metric))];
  });
  const fits = ({ missed }: Outcome) => missed.length === 0;
  return {
    ...Object.fromEntries(fitness),
    all: share(outcomes, fits),
    'of possible': share(
      outcomes.filter(({ possible }) => possible),
      fits,
    ),
    µs: mean(outcomes.map(({ micros }) => micros)),
  };
}

export function compareRouters(bench: Bench, topologies: readonly NamedTopology[]): void {
  const seeds = bench.quick ? 2 : 50;
  let fallbacks = 0;
  const results = topologies.map((topology) => {
    const { graph } = numberTopology(topology);
    // In the fat tree, hosts are at the edge switches alone.
    const ends = [...graph.arcs.keys()].filter(
      (node) => topology.name !== 'Fat tree' || topology.switches[node]!.id.startsWith('e'),
    );
    const outcomes = new Map(Object.keys(ROUTERS).map((name) => [name, [] as Outcome[]]));
    // The seeds up to 0 only warm the compiler.
    for (let seed = -4; seed <= seeds; seed++) {
      const { links, flows } = workload(graph, ends, seed);
      for (const [name, create] of Object.entries(ROUTERS)) {
        const router = create(seed);
        const played = play(router, new BookedNetwork(graph, links), flows);
        if (seed > 0) outcomes.get(name)!.push(...played);
        if (router instanceof ExactRouter) fallbacks += router.fallbacks;
      }
    }
    return { network: topology.name, outcomes };
  });
  bench.table(
    `Fitness ratios over ${seeds} seeds of ${FLOWS} flows`,
    results.flatMap(({ network, outcomes }) =>
      [...outcomes].map(([algorithm, all]) => ({ network, algorithm, ...summarise(all) })),
    ),
  );

  bench.table(
    "The exact search's mean time as a share of the genetic search's",
    results.map(({ network, outcomes }) => {
      const time = (name: string, wanted: boolean) =>
        mean(outcomes.get(name)!.flatMap(({ possible, micros }) => (possible === wanted ? micros : [])));
      const ratio = (possible: boolean) =>
        Number((time('exact', possible) / time('genetic', possible)).toFixed(3));
      return { network, 'flows that have a path': ratio(true), 'flows that have none': ratio(false) };
    }),
  );
  bench.note(`The exact search fell back to SAQR ${fallbacks} times.`);
}
