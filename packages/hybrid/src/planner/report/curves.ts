import { linePlot, type PlotPanel } from '../../plot/index.ts';
import type { Plan } from '../plan.ts';
import { PLAN_STRATEGIES, type PlanStrategy } from '../strategies.ts';
import { counted, MEASURE_NAMES, STRATEGY_NAMES } from './wording.ts';

/** A panel for each measure, as in Magneto's figures 7 and 8, with a line for each plan and strategy given. */
export function measurePanels(
  lines: readonly { name: string; plan: Plan; strategy: PlanStrategy }[],
): PlotPanel[] {
  return MEASURE_NAMES.map(([key, measure]) => ({
    x: { label: 'Switches upgraded (%)', max: 100 },
    y: { label: `${measure} (%)`, max: 100 },
    series: lines.map(({ name, plan, strategy }) => ({
      name,
      points: plan.curve.map((point) => [
        (100 * point.budget) / plan.network.switches,
        100 * point[strategy][key],
      ]),
    })),
  }));
}

/** The three measures against the budget, as an SVG document. */
export function plotPlan(plan: Plan): string {
  const { network, upgrade } = plan;
  const lines = PLAN_STRATEGIES.map((strategy) => ({ name: STRATEGY_NAMES[strategy], plan, strategy }));
  const marks = [{ x: (100 * upgrade.length) / network.switches, label: `this plan: ${upgrade.length}` }];
  return linePlot({
    title: `${network.name ?? 'Network'}, ${counted(network.switches, 'switch')}: control against the budget`,
    panels: measurePanels(lines).map((panel) => ({ ...panel, marks })),
  });
}
