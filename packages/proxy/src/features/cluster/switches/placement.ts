/** Which node should serve which switch. Every node works this out alone; etcd settles any disagreement. */
import { createHash } from 'node:crypto';
import type { Dpid } from '@flowprism/policy';

/** A move costs the guests a reconnection, so none is made for a difference of less than this share. */
const SLACK = 0.01;

/** The order in which nodes claim a switch that nobody serves: rendezvous hashing, drained nodes last. */
export function claimOrder(dpid: Dpid, nodes: Iterable<string>, drained: ReadonlySet<string>): string[] {
  const weight = (node: string) =>
    createHash('sha256').update(`${dpid} ${node}`).digest().readUInt32BE(0) +
    (drained.has(node) ? 2 ** 32 : 0);
  return [...nodes]
    .map((node) => ({ node, weight: weight(node) }))
    .sort((a, b) => a.weight - b.weight)
    .map(({ node }) => node);
}

export interface Movable {
  readonly dpid: Dpid;
  /** The other nodes that could take it. */
  readonly others: readonly string[];
}

export interface Situation {
  readonly node: string;
  readonly loads: ReadonlyMap<string, number>;
  /** Give away all that can go. */
  readonly draining: boolean;
  readonly limit: number;
}

/** The switches that a node should give away now, each with its next node. */
export function chooseMoves(switches: Iterable<Movable>, situation: Situation): Map<Dpid, string> {
  const { node, draining, limit } = situation;
  const loads = new Map(situation.loads);
  const load = (name: string) => loads.get(name) ?? 0;
  const moves = new Map<Dpid, string>();
  for (const { dpid, others } of switches) {
    if (moves.size >= limit) break;
    if (others.length === 0) continue;
    const idlest = others.reduce((best, other) => (load(other) < load(best) ? other : best));
    const mean = others.reduce((sum, other) => sum + load(other), load(node)) / (others.length + 1);
    // Others give at the same time. Stopping at the mean keeps them from overshooting together.
    const uneven = load(node) > mean && load(node) - load(idlest) > Math.max(1, SLACK * mean);
    if (!draining && !uneven) continue;
    moves.set(dpid, idlest);
    loads.set(node, load(node) - 1).set(idlest, load(idlest) + 1);
  }
  return moves;
}
