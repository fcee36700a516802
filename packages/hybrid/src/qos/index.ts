export { ExactRouter, feasiblePath } from './routing/exact.ts';
export { GeneticRouter } from './routing/genetic.ts';
export { Larac } from './routing/larac.ts';
export {
  missedMetrics,
  pathQuality,
  QOS_METRICS,
  type QosNetwork,
  type QosRouter,
  type Quality,
  type Requirement,
} from './routing/quality.ts';
export { Saqr } from './routing/saqr.ts';
export type { Qos, QosStatus } from './qos.ts';
export { defaultSlaName, SLA_SCHEMA, type SlaDocument } from './slas/sla.ts';
export { QOS_FLOW_STATES, type QosFlowStatus } from './status.ts';
