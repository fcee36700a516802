export { Campus } from './campus.ts';
export { Drill, type Fault, type Outcome as DrillOutcome } from './drill.ts';
export { EtcdCluster, type EtcdOptions } from './etcd.ts';
export { type NodeOptions, NodeProcess, serverOf } from './nodes.ts';
