import type { Graph, GraphPath } from '../../graph/index.ts';

/** Of a link in one direction, or of a path. */
export interface Quality {
  delayMs: number;
  /** From 0 to 1. */
  loss: number;
  /** Free, in bits a second. */
  bandwidth: number;
}

/** The most delay and loss, and the least bandwidth, that a flow accepts. */
export type Requirement = Partial<Quality>;

export const QOS_METRICS = ['delay', 'loss', 'bandwidth'] as const;
export type QosMetric = (typeof QOS_METRICS)[number];

export interface QosNetwork {
  readonly graph: Graph;
  /** The edge as crossed out of `from`. */
  quality(edge: number, from: number): Quality;
}

export interface QosRouter {
  /** The best path found, which may miss requirements; undefined only if there is no path at all. */
  route(network: QosNetwork, from: number, to: number, requirement: Requirement): GraphPath | undefined;
}

/** Of links one after another. */
export function chainQuality(links: readonly Quality[]): Quality {
  let [delayMs, delivered, bandwidth] = [0, 1, Infinity];
  for (const link of links) {
    delayMs += link.delayMs;
    delivered *= 1 - link.loss;
    bandwidth = Math.min(bandwidth, link.bandwidth);
  }
  return { delayMs, loss: 1 - delivered, bandwidth };
}

export function pathQuality(network: QosNetwork, { nodes, edges }: GraphPath): Quality {
  return chainQuality(edges.map((edge, i) => network.quality(edge, nodes[i]!)));
}

/** A path that is exactly at a limit meets it, in whatever order its terms were summed. */
export const ROUNDING = 1e-12;

export function missedMetrics(
  quality: Quality,
  { delayMs = Infinity, loss = 1, bandwidth = 0 }: Requirement,
): QosMetric[] {
  const missed: QosMetric[] = [];
  if (quality.delayMs > delayMs + ROUNDING) missed.push('delay');
  if (quality.loss > loss + ROUNDING) missed.push('loss');
  if (quality.bandwidth < bandwidth) missed.push('bandwidth');
  return missed;
}

export type Weights = Record<QosMetric, number>;
export const EQUAL_WEIGHTS: Readonly<Weights> = { delay: 1 / 3, loss: 1 / 3, bandwidth: 1 / 3 };

/** SAQR's equation 1, which it takes from MINA. A term is negative where the path has slack. */
export function weightedCost(
  quality: Quality,
  { delayMs, loss, bandwidth }: Requirement,
  weights: Weights,
): number {
  const excess = (value: number, limit?: number) =>
    limit === undefined ? 0 : (value - limit) / (limit || ROUNDING);
  return (
    weights.delay * excess(quality.delayMs, delayMs) +
    weights.loss * excess(quality.loss, loss) -
    weights.bandwidth * excess(quality.bandwidth, bandwidth)
  );
}
