import { linePlot, measurePanels, type Plan, type PlanStrategy, planUpgrades } from '@flowprism/hybrid';
import type { Bench } from '../harness/index.ts';
import { campus, fatTree, networksIn, randomMesh } from './networks.ts';

export const about = "Upgrade plans, and Magneto's figures 7 and 8. Argument: a folder of GraphML files.";

const FIGURES: [file: string, strategy: PlanStrategy, title: string][] = [
  ['random', 'random', "Random placement (Magneto's figure 7)"],
  ['degree', 'degree', "Highest degree first (Magneto's figure 8)"],
  ['optimised', 'optimised', 'Optimised placement'],
];

const percent = (share: number) => Math.floor(share * 1000) / 10;

export default async function (bench: Bench): Promise<void> {
  const generated = [fatTree(), ...(bench.quick ? [] : [randomMesh(), campus()])];
  const results = [...networksIn(bench.args[0]), ...generated].map((topology) => {
    const start = performance.now();
    const plan = planUpgrades(topology);
    return { name: topology.name, plan, seconds: (performance.now() - start) / 1000 };
  });

  bench.table(
    'Upgrades that make every link usable',
    results.map(({ name, plan: { network, everyLink }, seconds }) => ({
      network: name,
      switches: network.switches,
      links: network.links,
      optimised: everyLink.optimised,
      'lower bound': everyLink.lowerBound,
      'by degree': everyLink.degree,
      random: Math.round(everyLink.random),
      seconds: Number(seconds.toFixed(1)),
    })),
  );

  const atFifth = ({ curve, network }: Plan) =>
    curve.find(({ budget }) => budget === Math.floor(network.switches / 5))!;
  bench.table(
    'With 20% of the switches: path-update success / usable links / controllable switches (%)',
    results.map(({ name, plan }) => ({
      network: name,
      ...Object.fromEntries(
        FIGURES.map(([, strategy]) => [
          strategy,
          Object.values(atFifth(plan)[strategy]).map(percent).join(' / '),
        ]),
      ),
    })),
  );

  // A row of panels for each few networks, since more lines than colours cannot be told apart.
  const rows = Array.from({ length: Math.ceil(results.length / 4) }, (_, row) =>
    results.slice(4 * row, 4 * row + 4),
  );
  for (const [file, strategy, title] of FIGURES) {
    const panels = rows
      .flatMap((row) =>
        measurePanels(row.map(({ name, plan }) => ({ name, plan, strategy }))).map((panel, column) => ({
          ...panel,
          title: column === 0 ? row.map(({ name }) => name).join(', ') : undefined,
        })),
      )
      .map((panel) => ({ ...panel, marks: [{ x: 20, label: '20%' }] }));
    bench.file(`planner-${file}.svg`, linePlot({ title, panels }));
  }
}
