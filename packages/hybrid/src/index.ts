export * from './graph/index.ts';
export * from './planner/index.ts';
export * from './plot/index.ts';
export * from './qos/index.ts';
