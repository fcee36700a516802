/**
 * How far a copy of a journal goes. The term is the etcd revision at which its writer claimed the switch,
 * and the sequence counts that writer's batches.
 */
export type Position = readonly [term: number, sequence: number];

export const NOWHERE: Position = [0, 0];

/** Above zero when `a` is later. */
export function comparePositions(a: Position, b: Position): number {
  return a[0] - b[0] || a[1] - b[1];
}
