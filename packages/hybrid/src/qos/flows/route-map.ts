import type { WaypointDocument } from '../../config/path-spec.ts';
import { Graph } from '../../graph/index.ts';
import { dpidOf, numberOf } from '../../switches/ports.ts';
import { type End, reversed, type Stretch, type Stretches, stretchKey } from '../measurement/stretches.ts';
import {
  missedMetrics,
  pathQuality,
  type QosNetwork,
  type QosRouter,
  type Quality,
  type Requirement,
} from '../routing/quality.ts';

/** A flow is first offered a path with this much to spare, so that noise does not break its SLA at once. */
const MARGIN = 1.2;
/** Where no path has the bandwidth, these shares of it are tried, to find a wide one all the same. */
const CONSOLATIONS = [0.5, 0.25];

/** The stretches that one flow may use, as a graph of the OpenFlow switches and its two hosts. */
export class RouteMap implements QosNetwork {
  readonly graph: Graph;
  private readonly stretches: Stretch[];
  private readonly source: number;
  private readonly target: number;
  private readonly qualities: Quality[] = [];

  constructor(
    all: Stretches,
    [a, b]: readonly [End, End],
    allowed: (stretch: Stretch) => boolean,
    private readonly qualityOf: (stretch: Stretch) => Quality,
  ) {
    this.source = all.topology.nodes.length;
    this.target = this.source + 1;
    const ofHosts = [...all.betweenHosts(a, b), ...all.fromHost(a), ...all.fromHost(b).map(reversed)];
    this.stretches = [...ofHosts, ...all.betweenSwitches].filter(allowed);
    const ends = ({ from, to }: Stretch) =>
      [from ? all.switchAt(from) : this.source, to ? all.switchAt(to) : this.target] as const;
    this.graph = new Graph(this.target + 1, this.stretches.map(ends));
  }

  quality(edge: number, from: number): Quality {
    const slot = 2 * edge + Number(this.graph.edges[edge]![0] !== from);
    return (this.qualities[slot] ??= this.qualityOf(this.crossing(edge, from)));
  }

  has(route: readonly Stretch[]): boolean {
    const keys = new Set(this.stretches.map(stretchKey));
    return route.every((stretch) => keys.has(stretchKey(stretch)) || keys.has(stretchKey(reversed(stretch))));
  }

  /** The route that meets most of the requirement. */
  search(router: QosRouter, requirement: Requirement): Stretch[] | undefined {
    const { delayMs, loss, bandwidth } = requirement;
    const attempt = (wanted: Requirement) => {
      const path = router.route(this, this.source, this.target, wanted);
      return path && { path, missed: missedMetrics(pathQuality(this, path), requirement) };
    };
    let best = attempt({
      delayMs: delayMs && delayMs / MARGIN,
      loss: loss && loss / MARGIN,
      bandwidth: bandwidth && bandwidth * MARGIN,
    });
    if (best && best.missed.length > 0) best = attempt(requirement);
    if (!best) return undefined;
    for (const share of best.missed.includes('bandwidth') ? CONSOLATIONS : []) {
      const other = attempt({ ...requirement, bandwidth: bandwidth! * share })!;
      const wider = pathQuality(this, other.path).bandwidth > pathQuality(this, best.path).bandwidth;
      if (wider && other.missed.length <= best.missed.length) best = other;
    }
    const { nodes, edges } = best.path;
    return edges.map((edge, i) => this.crossing(edge, nodes[i]!));
  }

  private crossing(edge: number, from: number): Stretch {
    return this.graph.edges[edge]![0] === from ? this.stretches[edge]! : reversed(this.stretches[edge]!);
  }
}

/** Names every switch on the route, so that the path leaves the controller no choice of its own. */
export function waypointsOf(route: readonly Stretch[]): WaypointDocument[] {
  return route.flatMap(({ through, to }, i) => [
    ...through,
    ...(to ? [{ switch: dpidOf(to), in: numberOf(to), out: numberOf(route[i + 1]!.from!) }] : []),
  ]);
}
