export { detectTopologyFormat, type GraphFormat, readTopology } from './formats/read.ts';
export { type Plan, type PlanOptions, planUpgrades } from './plan.ts';
export { measurePanels, plotPlan } from './report/curves.ts';
export { drawPlacement } from './report/picture.ts';
export { describePlan } from './report/text.ts';
export type { PlanStrategy } from './strategies.ts';
export { numberTopology, type PlanTopology } from './topology.ts';
