import { type Graph, SeededRandom } from '../graph/index.ts';
import { fewestToBreakLoops } from './fewest/fewest.ts';
import { type Measures, Scorer } from './measures.ts';
import { byDegree, legacySwitches, withUpgrades } from './orders.ts';
import { adviseRoots } from './roots.ts';
import { atRandom, type Chooser, inOrder, optimised, type PlanStrategy } from './strategies.ts';
import { type NumberedTopology, numberTopology, type PlanTopology } from './topology.ts';
import { blockedLinks, legacyRegions, type Placement } from './underlay.ts';

export interface PlanOptions {
  /** Default: as few as make every link usable. */
  budget?: { switches: number } | { percent: number };
  strategy?: PlanStrategy;
  /** Count parallel links apart, not as one bundle. */
  separateParallel?: boolean;
  seed?: number;
  /** Pairs of switches to sample for path success. */
  pairs?: number;
  /** Random placements to average. */
  runs?: number;
  onProgress?: (step: string, share: number) => void;
}

export type CurvePoint = { budget: number } & Record<PlanStrategy, Measures>;

export interface Plan {
  /** Ids of the switches to replace. */
  upgrade: string[];
  strategy: PlanStrategy;
  /** With the first switch of each legacy region as its root. */
  measures: Measures;
  network: { name?: string; switches: number; links: number; components: number; openflow: string[] };
  /** Upgrades that make every link usable, by strategy (the mean for random), and the least possible. */
  everyLink: Record<PlanStrategy, number> & { lowerBound: number; proved: boolean };
  stp: {
    /** One for each legacy region that still has a loop. */
    roots: { switch: string; regionSwitches: number }[];
    /** Under those roots. */
    pathSuccess: number;
    blocked: [string, string][];
  };
  curve: CurvePoint[];
  sample: { pairs: number; allPairs: number; runs: number; seed: number };
  notes: string[];
}

/** The budgets of the curve. They crowd at the low end, where the measures move. */
const CURVE_PERCENTS = [0, 1, 2, 3, 4, 5, 7.5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 100];

export function planUpgrades(topology: PlanTopology, options: PlanOptions = {}): Plan {
  const { strategy = 'optimised', seed = 1, pairs = 1000, runs = 100, onProgress } = options;
  const numbered = numberTopology(topology, options.separateParallel);
  const { graph } = numbered;
  const idOf = (node: number) => topology.switches[node]!.id;
  const existing = Uint8Array.from(topology.switches, ({ openflow }) => Number(openflow === true));
  const legacy = legacySwitches(existing).length;
  const scorer = new Scorer(graph, pairs, new SeededRandom(seed), (share) =>
    onProgress?.('Finding paths', share),
  );

  onProgress?.('Searching for the fewest switches', 0);
  const legacyLinks = graph.edges.filter(([a, b]) => !existing[a] && !existing[b]);
  const fewest = fewestToBreakLoops(legacyLinks, new SeededRandom(seed));
  const random = new SeededRandom(seed);
  const choosers: Record<PlanStrategy, Chooser[]> = {
    optimised: [
      optimised(scorer, existing, fewest.nodes, (share) => onProgress?.('Ranking switches', share)),
    ],
    degree: [inOrder(scorer, existing, byDegree(graph, existing))],
    random: Array.from({ length: runs }, () => atRandom(scorer, existing, random)),
  };
  const enough = perStrategy(choosers, (each) => mean(each.map((chooser) => chooser.enough)));

  const chooser = choosers[strategy][0]!;
  const asked = options.budget ? switchesIn(options.budget, graph) : chooser.enough;
  const chosen = chooser.choose(Math.min(asked, legacy));
  const placement = withUpgrades(existing, chosen);

  const steps = CURVE_PERCENTS.map((percent) => switchesIn({ percent }, graph));
  const budgets = [...steps, asked, enough.optimised, enough.degree].map((budget) =>
    Math.min(budget, legacy),
  );
  const curve = [...new Set(budgets)]
    .sort((a, b) => a - b)
    .map((budget, index, all): CurvePoint => {
      onProgress?.('Comparing budgets', index / all.length);
      const measure = (each: Chooser) => scorer.measure(withUpgrades(existing, each.choose(budget)));
      return { budget, ...perStrategy(choosers, (each) => meanMeasures(each.map(measure))) };
    });

  onProgress?.('Choosing STP roots', 0);
  return {
    upgrade: chosen.map(idOf),
    strategy,
    measures: meanMeasures([scorer.measure(placement)]),
    network: {
      name: topology.name,
      switches: graph.size,
      links: graph.edges.length,
      components: legacyRegions(graph, new Uint8Array(graph.size)).length,
      openflow: topology.switches.filter(({ openflow }) => openflow).map(({ id }) => id),
    },
    everyLink: { ...enough, lowerBound: fewest.lowerBound, proved: fewest.lowerBound === enough.optimised },
    stp: spanningTrees(scorer, placement, idOf),
    curve,
    sample: { pairs: scorer.pairs, allPairs: scorer.allPairs, runs, seed },
    notes: [
      ...(topology.notes ?? []),
      ...linkNotes(numbered, options),
      ...(asked > legacy ? [`The budget is ${asked}, but only ${legacy} switches are left to upgrade.`] : []),
    ],
  };
}

/** A percentage rounds down, since a budget is a ceiling. */
function switchesIn(budget: NonNullable<PlanOptions['budget']>, graph: Graph): number {
  return 'switches' in budget ? budget.switches : Math.floor((budget.percent * graph.size) / 100 + 1e-9);
}

function spanningTrees(scorer: Scorer, placement: Placement, idOf: (node: number) => string): Plan['stp'] {
  const advice = adviseRoots(scorer, placement);
  const roots = advice.map(({ root }) => root);
  const blocked = blockedLinks(scorer.graph, placement, roots);
  return {
    roots: advice.map(({ root, region }) => ({ switch: idOf(root), regionSwitches: region.length })),
    pathSuccess: mean([scorer.pathSuccess(blocked)]),
    blocked: blocked.map((edge) => scorer.graph.edges[edge]!).map(([a, b]) => [idOf(a), idOf(b)]),
  };
}

function linkNotes({ selfLoops, parallel }: NumberedTopology, { separateParallel }: PlanOptions): string[] {
  const notes: string[] = [];
  if (selfLoops > 0) notes.push(`Links from a switch to itself were left out (${selfLoops}).`);
  if (parallel > 0 && !separateParallel) {
    notes.push(`Parallel links were bundled (${parallel} merged); --separate-parallel counts them apart.`);
  }
  return notes;
}

function perStrategy<T, U>(values: Record<PlanStrategy, T>, map: (value: T) => U): Record<PlanStrategy, U> {
  return { optimised: map(values.optimised), degree: map(values.degree), random: map(values.random) };
}

/** To six places, which drops the dust of floating-point sums and still tells one link in 50,000. */
function mean(values: readonly number[]): number {
  return Number((values.reduce((sum, value) => sum + value, 0) / values.length).toFixed(6));
}

function meanMeasures(all: readonly Measures[]): Measures {
  return {
    pathSuccess: mean(all.map((each) => each.pathSuccess)),
    usableLinks: mean(all.map((each) => each.usableLinks)),
    controllableSwitches: mean(all.map((each) => each.controllableSwitches)),
  };
}
