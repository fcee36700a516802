import {
  type EdgeCost,
  type GraphPath,
  MinHeap,
  pathCost,
  shortestPath,
  shortestTree,
} from '../../graph/index.ts';
import {
  missedMetrics,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Requirement,
  ROUNDING,
} from './quality.ts';
import { Saqr } from './saqr.ts';

/** Comparisons of partial paths for one search: a few milliseconds. */
const DEFAULT_WORK = 200_000;

/** Loss in a form that adds up along a path. */
const attenuation = (loss: number) => -Math.log1p(-Math.min(loss, 1 - ROUNDING));

/** A path from the source, as its last step. */
interface Label {
  node: number;
  edge: number;
  before?: Label;
  delay: number;
  loss: number;
}

/**
 * A path that meets all three requirements, or proof that there is none, unless the work runs out.
 *
 * Links short of bandwidth are closed. Delay and loss are each counted as a share of their limit, and the
 * path with the least sum of shares settles most cases: either it fits, or its sum is over 2 and no path can.
 */
export function feasiblePath(
  network: QosNetwork,
  from: number,
  to: number,
  requirement: Requirement,
  work = DEFAULT_WORK,
): GraphPath | 'none' | 'undecided' {
  const { delayMs = Infinity, loss = 1, bandwidth = 0 } = requirement;
  const perDelay = 1 / (delayMs + ROUNDING);
  const perLoss = loss < 1 ? 1 / attenuation(loss + ROUNDING) : 0;
  const shares =
    (delayWeight: number, lossWeight: number, hop = 0): EdgeCost =>
    (edge, node) => {
      const link = network.quality(edge, node);
      if (link.bandwidth < bandwidth) return Infinity;
      return hop + delayWeight * link.delayMs + (lossWeight && lossWeight * attenuation(link.loss));
    };

  // The trifle for each hop prefers the shorter of equal paths, which books less of the network.
  const direct = shortestPath(network.graph, from, to, shares(perDelay, perLoss, 1e-9));
  if (!direct) return 'none';
  if (missedMetrics(pathQuality(network, direct), requirement).length === 0) return direct;
  if (pathCost(direct, shares(perDelay, perLoss)) > 2.001) return 'none';
  return searchLabels(network, from, to, shares(perDelay, 0), shares(0, perLoss), work);
}

/** Extends every partial path that could still fit both limits and that no other beats in both. */
function searchLabels(
  { graph }: QosNetwork,
  from: number,
  to: number,
  delayOf: EdgeCost,
  lossOf: EdgeCost,
  work: number,
): GraphPath | 'none' | 'undecided' {
  const ahead = (cost: EdgeCost) =>
    shortestTree(graph, to, (edge, node) => cost(edge, graph.otherEnd(edge, node))).distance;
  const delayAhead = ahead(delayOf);
  if (delayAhead[from]! > 1) return 'none';
  const lossAhead = ahead(lossOf);
  const reached = new Map<number, Label[]>();
  const open = new MinHeap<Label>();

  function offer(label: Label): void {
    const { node, delay, loss } = label;
    const worst = Math.max(delay + delayAhead[node]!, loss + lossAhead[node]!);
    if (worst > 1) return;
    const rivals = reached.get(node) ?? [];
    work -= 1 + rivals.length;
    // A path that comes back to a node is beaten by its own start, so there are no loops.
    if (rivals.some((rival) => rival.delay <= delay && rival.loss <= loss)) return;
    reached.set(node, [...rivals, label]);
    open.push(worst, label);
  }

  offer({ node: from, edge: -1, delay: 0, loss: 0 });
  for (let label = open.pop(); label; label = open.pop()) {
    if (label.node === to) return pathOf(label);
    if (work <= 0) return 'undecided';
    for (const { to: node, edge } of graph.arcs[label.node]!) {
      const [delay, loss] = [label.delay + delayOf(edge, label.node), label.loss + lossOf(edge, label.node)];
      offer({ node, edge, before: label, delay, loss });
    }
  }
  return 'none';
}

function pathOf(last: Label): GraphPath {
  const steps: Label[] = [];
  for (let label: Label | undefined = last; label; label = label.before) steps.push(label);
  steps.reverse();
  return { nodes: steps.map(({ node }) => node), edges: steps.slice(1).map(({ edge }) => edge) };
}

/** The requirements to keep: all, then each two, then each one. Bandwidth is given up last. */
const KEPT: readonly (readonly (keyof Requirement)[])[] = [
  ['delayMs', 'loss', 'bandwidth'],
  ['delayMs', 'bandwidth'],
  ['loss', 'bandwidth'],
  ['delayMs', 'loss'],
  ['bandwidth'],
  ['delayMs'],
  ['loss'],
  [],
];

/** Stands for a delay limit that is given up, so that the fastest path is still preferred. */
const NO_HURRY_MS = 1e7;

/** Meets as many of the requirements as any path can. Past its work limit, SAQR answers instead. */
export class ExactRouter implements QosRouter {
  /** How often the work ran out. */
  fallbacks = 0;

  constructor(
    private readonly fallback: QosRouter = new Saqr(1, 'best'),
    private readonly work = DEFAULT_WORK,
  ) {}

  route(network: QosNetwork, from: number, to: number, requirement: Requirement): GraphPath | undefined {
    for (const keys of KEPT) {
      if (keys.some((key) => requirement[key] === undefined)) continue;
      const part: Requirement = requirement.delayMs === undefined ? {} : { delayMs: NO_HURRY_MS };
      for (const key of keys) part[key] = requirement[key];
      const found = feasiblePath(network, from, to, part, this.work);
      if (found === 'none') continue;
      if (found !== 'undecided') return found;
      this.fallbacks++;
      return this.fallback.route(network, from, to, requirement);
    }
    return undefined;
  }
}
