/**
 * From waypoints to hops, and Magneto's control conditions.
 *
 * With magnets a path is feasible when each of its links is on the legacy spanning tree or touches an
 * OpenFlow switch. A seed follows the tree, so a legacy stretch can never turn back on itself.
 */
import type { Dpid } from '@flowprism/policy';
import type { SwitchWaypoint } from '../config/path-spec.ts';
import type { Place, Topology } from '../discovery/topology.ts';
import { shortestPath } from '../graph/index.ts';
import { describePort, portId } from '../switches/ports.ts';

/** Why a path, or one of its routes, cannot be had. It has no stack: it is an answer, not a fault. */
export class Refusal {
  constructor(
    readonly reason: string,
    /** True when it only awaits discovery. */
    readonly pending = false,
  ) {}
}

export interface Hop {
  readonly switch: Dpid;
  readonly in: number;
  readonly out: number;
}

export interface Walk {
  /** The OpenFlow switches on it. None, when it stays on the spanning tree of one region. */
  readonly hops: readonly Hop[];
  readonly nodes: readonly number[];
  readonly edges: readonly number[];
}

/** Two unknown links cost less than a way through an OpenFlow switch, so the default is the legacy tree. */
const UNKNOWN_LINK_COST = 0.75;
const TURN_BACK_COST = 4;
const SHARED_LINK_COST = 100;

export interface Preferences {
  /** Edges to keep off where possible. */
  readonly avoid?: ReadonlySet<number>;
  readonly mayTurnBack?: boolean;
}

export function resolveWalk(
  topology: Topology,
  from: Place,
  to: Place,
  via: readonly SwitchWaypoint[],
  preferences: Preferences = {},
): Walk {
  const walker = new Walker(topology, from, preferences);
  via.forEach((waypoint, i) => {
    const node = topology.node(waypoint.switch);
    if (node === undefined) throw new Refusal(`switch ${waypoint.switch} is not in the topology`);
    const startsHere = i === 0 && node === from.node && waypoint.in === from.port;
    const endsHere = i === via.length - 1 && node === to.node && waypoint.out === to.port;
    if (i > 0) walker.checkDirectLink(node);
    if (waypoint.in === undefined || startsHere) walker.goTo(node);
    else walker.enter(node, waypoint.in);
    if (waypoint.out !== undefined && !endsHere) walker.leave(waypoint.out);
  });
  walker.goTo(to.node);
  const walk = walker.finish(to);
  checkStretches(topology, walk, from, to);
  return walk;
}

export function reverseWalk({ hops, nodes, edges }: Walk): Walk {
  return {
    hops: hops.map((hop) => ({ switch: hop.switch, in: hop.out, out: hop.in })).reverse(),
    nodes: nodes.toReversed(),
    edges: edges.toReversed(),
  };
}

/**
 * The second condition, for seeds in the host's own address: each legacy switch that must change needs an
 * OpenFlow switch to seed it. Its stretch ends at one, so that fails only where a switch is met twice.
 */
export function checkNative(topology: Topology, { nodes }: Walk): void {
  const twice = nodes.find((node, i) => topology.nodes[node]!.kind === 'legacy' && nodes.indexOf(node) < i);
  if (twice === undefined) return;
  throw new Refusal(
    `legacy switch ${topology.nodes[twice]!.id} is crossed twice, and can send one address only one way; use method: magnet`,
  );
}

class Walker {
  private readonly nodes: number[];
  private readonly edges: number[] = [];

  constructor(
    private readonly topology: Topology,
    private readonly from: Place,
    private readonly preferences: Preferences,
  ) {
    this.nodes = [from.node];
  }

  private get here(): number {
    return this.nodes.at(-1)!;
  }

  /** Two legacy waypoints in a row mean the link between them, if there is one. */
  checkDirectLink(next: number): void {
    const { edges, graph } = this.topology;
    const direct = graph.arcs[this.here]!.filter(
      ({ to, edge }) => to === next && edges[edge]!.aPort === undefined,
    );
    if (direct.length > 0 && !direct.some(({ edge }) => edges[edge]!.usable)) this.cross(direct[0]!.edge);
  }

  goTo(target: number, keepOff?: number): void {
    const { graph, nodes, edges } = this.topology;
    const { avoid, mayTurnBack } = this.preferences;
    const used = new Set(mayTurnBack ? [] : this.edges);
    const price = (edge: number, from: number) =>
      (nodes[edges[edge]!.b]!.kind === 'region' ? UNKNOWN_LINK_COST : 1) +
      (used.has(edge) ? TURN_BACK_COST : 0) +
      (avoid?.has(edge) || from === keepOff ? SHARED_LINK_COST : 0);
    const usable = (edge: number, from: number) => (edges[edge]!.usable ? price(edge, from) : Infinity);
    // Where no usable way exists, crossing the shortest of the others names the link at fault.
    const path =
      shortestPath(graph, this.here, target, usable) ?? shortestPath(graph, this.here, target, price);
    if (!path) throw new Refusal(`no link leads from ${nodes[this.here]!.id} to ${nodes[target]!.id}`);
    for (const edge of path.edges) this.cross(edge);
  }

  enter(node: number, port: number): void {
    const edge = this.edgeAt(node, port);
    if (this.here === node && this.edges.at(-1) === edge) return;
    this.goTo(this.topology.graph.otherEnd(edge, node), node);
    this.cross(edge);
  }

  leave(port: number): void {
    this.cross(this.edgeAt(this.here, port));
  }

  finish(to: Place): Walk {
    const { nodes, edges, topology } = this;
    const portOn = (edge: number | undefined, node: number) => {
      const ends = topology.edges[edge ?? -1];
      return ends?.a === node ? ends.aPort : ends?.bPort;
    };
    const hops = nodes.flatMap((node, i) => {
      const { id, kind } = topology.nodes[node]!;
      if (kind !== 'switch') return [];
      return {
        switch: id,
        in: portOn(edges[i - 1], node) ?? this.from.port!,
        out: portOn(edges[i], node) ?? to.port!,
      };
    });
    return { hops, nodes, edges };
  }

  private edgeAt(node: number, number: number): number {
    const port = portId(this.topology.nodes[node]!.id, number);
    const edge = this.topology.edgeAt(port);
    if (edge !== undefined) return edge;
    const why =
      this.topology.segmentAt(port)?.kind === 'edge'
        ? 'leads to no other switch, nor to the host at that end of the path'
        : 'is down, or not in the slice';
    throw new Refusal(`${describePort(port)} ${why}`);
  }

  private cross(edge: number): void {
    const { unusableBecause } = this.topology.edges[edge]!;
    if (unusableBecause)
      throw new Refusal(`link ${this.topology.describeEdge(edge)} cannot be used: ${unusableBecause}`);
    this.nodes.push(this.topology.graph.otherEnd(edge, this.here));
    this.edges.push(edge);
  }
}

function checkStretches(topology: Topology, { hops, nodes, edges }: Walk, from: Place, to: Place): void {
  const name = (i: number) => topology.nodes[nodes[i]!]!.id;
  let start = 0;
  nodes.forEach((node, i) => {
    const { kind } = topology.nodes[node]!;
    if (kind === 'switch') start = i + 1;
    else if (nodes.indexOf(node, start) < i) {
      throw new Refusal(
        kind === 'region'
          ? `the links around legacy switch ${name(i - 1)} are not known; declare them under hybrid.topology`
          : `link ${topology.describeEdge(edges[i - 1]!)} cannot be used: the spanning tree does not lead on from ${name(i - 1)}, and a legacy switch cannot turn a path back`,
      );
    }
  });
  let segment = from.segment;
  for (const hop of hops) {
    const port = portId(hop.switch, hop.in);
    if (!segment.ports.includes(port))
      throw new Refusal(`the legacy region that led to ${describePort(port)} is split`);
    segment = topology.segmentAt(portId(hop.switch, hop.out))!;
  }
  if (segment !== to.segment)
    throw new Refusal(`the legacy region that led to ${name(nodes.length - 1)} is split`);
}
