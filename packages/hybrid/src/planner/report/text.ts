import type { Plan } from '../plan.ts';
import { PLAN_STRATEGIES } from '../strategies.ts';
import type { PlanTopology } from '../topology.ts';
import { counted, MEASURE_NAMES, percent, STRATEGY_NAMES, switchName } from './wording.ts';

const LINE_WIDTH = 104;
const CELL = 10;

/** The plan for a terminal. */
export function describePlan(plan: Plan, topology: PlanTopology): string {
  const labels = new Map(topology.switches.map(({ id, label }) => [id, label]));
  const named = (id: string) => switchName(id, labels.get(id));
  const { network, upgrade } = plan;
  const facts = [
    counted(network.switches, 'switch'),
    counted(network.links, 'link'),
    ...(network.components > 1 ? [`${network.components} unconnected parts`] : []),
    ...(network.openflow.length > 0 ? [`${network.openflow.length} with OpenFlow already`] : []),
  ];
  const share = percent(upgrade.length / network.switches);
  const lines = [
    `${network.name ?? 'Network'}: ${facts.join(', ')}`,
    ...plan.notes,
    '',
    upgrade.length === 0
      ? 'Upgrade no switch.'
      : `Upgrade ${counted(upgrade.length, 'switch')} (${share}, ${STRATEGY_NAMES[plan.strategy]}):`,
    ...wrapList(upgrade.map(named)),
    '',
    MEASURE_NAMES.map(([key, name]) => `${name} ${percent(plan.measures[key])}`).join('.  ') + '.',
    ...optimality(plan),
    '',
    ...rootAdvice(plan, named),
    '',
    ...curveTable(plan),
  ];
  // A label must not be able to move the cursor or recolour the terminal.
  return lines.map((line) => line.replace(/\p{Cc}/gu, ' ').trimEnd()).join('\n');
}

function optimality({ everyLink }: Plan): string[] {
  const { optimised, degree, random, lowerBound, proved } = everyLink;
  if (optimised === 0) return ['Every link is usable as it is: the legacy switches form no loop.'];
  const distance = proved
    ? 'proved to be the fewest'
    : `at most ${optimised - lowerBound} more than the fewest (no placement does it with under ${lowerBound})`;
  return [
    `Every link is usable with ${counted(optimised, 'upgrade')}, ${distance}.`,
    `By degree that takes ${degree}, and at random ${Math.round(random)} on average.`,
  ];
}

function rootAdvice({ stp, measures }: Plan, named: (id: string) => string): string[] {
  if (stp.roots.length === 0) return ['STP root: any will do, since STP is left with no link to block.'];
  const effect =
    stp.pathSuccess > measures.pathSuccess
      ? `That raises path-update success from ${percent(measures.pathSuccess)} to ${percent(stp.pathSuccess)}.`
      : 'The figures above assume this choice.';
  return [
    `STP still blocks ${counted(stp.blocked.length, 'link')}. In each legacy region with a loop, give the lowest bridge priority to:`,
    ...wrapList(stp.roots.map((root) => `${named(root.switch)} for ${root.regionSwitches} switches`)),
    effect,
  ];
}

function curveTable({ curve, network, sample, upgrade }: Plan): string[] {
  const row = (first: string, groups: string[]) => [first.padStart(14), ...groups].join('  ');
  const cells = (values: string[]) => values.map((value) => value.padStart(CELL)).join('');
  const pairs = sample.pairs === sample.allPairs ? 'all' : `${sample.pairs} of`;
  return [
    row(
      '',
      MEASURE_NAMES.map(([, name]) => ` ${name}`.padEnd(3 * CELL)),
    ),
    row(
      'Upgrades',
      MEASURE_NAMES.map(() => cells(PLAN_STRATEGIES.map((name) => STRATEGY_NAMES[name]))),
    ),
    ...curve.map((point) => {
      const share = percent(point.budget / network.switches).padStart(6);
      return row(
        `${point.budget === upgrade.length ? '> ' : ''}${point.budget} ${share}`,
        MEASURE_NAMES.map(([key]) => cells(PLAN_STRATEGIES.map((name) => percent(point[name][key])))),
      );
    }),
    `Paths: the five shortest of ${pairs} ${sample.allPairs} pairs of switches. Random: the mean of ${counted(sample.runs, 'run')}.`,
  ];
}

function wrapList(items: readonly string[]): string[] {
  const lines: string[] = [];
  items.forEach((item, index) => {
    const word = index < items.length - 1 ? ` ${item},` : ` ${item}`;
    const fits = lines.length > 0 && lines.at(-1)!.length + word.length <= LINE_WIDTH;
    lines.push((fits ? lines.pop()! : ' ') + word);
  });
  return lines;
}
