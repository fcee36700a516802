export { ExactRouter, feasiblePath } from './routing/exact.ts';
export { GeneticRouter } from './routing/genetic.ts';
export { Larac } from './routing/larac.ts';
export {
  missedMetrics,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Quality,
  type Requirement,
} from './routing/quality.ts';
export { Saqr } from './routing/saqr.ts';
