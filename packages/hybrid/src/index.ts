export * from './graph/index.ts';
export * from './planner/index.ts';
export * from './plot/index.ts';
export * from './qos/index.ts';

export { BadPath, parsePathText } from './config/path-spec.ts';
export type { PathDocument, WaypointDocument } from './config/path-spec.ts';
export { PATH_SCHEMA } from './config/schema.ts';
export { HYBRID_SECTION } from './config/section.ts';
export { HybridController } from './controller.ts';
export type { ExtensionFactory } from './controller.ts';
export type { Extension } from './extension.ts';
export type { Logger } from './network.ts';
export { PATH_STATES } from './paths/path.ts';
export { PathError } from './paths/path-error.ts';
export type { PathStatus } from './paths/status.ts';
export type { Store } from './saved-state.ts';
export type { Binding, TopologySnapshot } from './snapshot.ts';
export * from './routers/index.ts';
