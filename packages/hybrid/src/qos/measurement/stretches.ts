/** The network as QoS routing sees it: the ways from one OpenFlow port or host to the next. */
import type { Place, Topology } from '../../discovery/topology.ts';
import { pathInTree, shortestTree } from '../../graph/index.ts';
import { dpidOf, type PortId } from '../../switches/ports.ts';

/** A link between OpenFlow switches, a way through a legacy region, or a host's way to or from a switch. */
export interface Stretch {
  /** Undefined at a host. */
  readonly from?: PortId;
  readonly to?: PortId;
  /** The legacy nodes on it, in order. */
  readonly through: readonly string[];
  /** The ports whose probes stand for it. A host's end borrows the port nearest to that host. */
  readonly probed?: readonly [PortId, PortId];
}

/** One direction of one cable: what bandwidth is booked on. */
export interface Lane {
  readonly key: string;
  /** Undefined between two legacy switches. */
  readonly port?: PortId;
  readonly side?: 'tx' | 'rx';
}

export interface End {
  readonly place: Place;
  /** The OpenFlow port nearest to the host. */
  readonly port: PortId;
}

/** Every pair of a region's ports is probed, so the ports past this many are not routed over. */
const MAX_REGION_PORTS = 64;
/** Links that are known are preferred to the node that stands for those that are not. */
const UNKNOWN_LINK_COST = 1000;

export function reversed({ from, to, through, probed }: Stretch): Stretch {
  return { from: to, to: from, through: through.toReversed(), probed: probed && [probed[1], probed[0]] };
}

export function stretchKey({ from, to, through }: Stretch): string {
  return [from, ...through, to].join(' ');
}

export class Stretches {
  /** Each in one of its two directions. */
  readonly betweenSwitches: Stretch[] = [];
  private readonly trees = new Map<number, ReturnType<typeof shortestTree>>();

  constructor(readonly topology: Topology) {
    for (const { kind, ports } of topology.segments) {
      const usable = this.usablePorts(ports);
      usable.forEach((from, i) => {
        for (const to of usable.slice(i + 1)) {
          const through = kind === 'link' ? [] : this.legacyWay(this.bridgeAt(from), this.bridgeAt(to));
          if (through) this.betweenSwitches.push({ from, to, through, probed: [from, to] });
        }
      });
    }
  }

  /** From a host to each OpenFlow port that it reaches without passing another. */
  fromHost({ place, port: nearest }: End): Stretch[] {
    if (place.segment.kind === 'edge') return [{ to: nearest, through: [] }];
    return this.usablePorts(place.segment.ports).flatMap((to) => {
      const through = this.legacyWay(place.node, this.bridgeAt(to));
      return through ? { to, through, probed: this.probedPair(nearest, to) } : [];
    });
  }

  /** The spanning tree's way between two hosts of one region. */
  betweenHosts(a: End, b: End): Stretch[] {
    const together = a.place.segment === b.place.segment && a.place.segment.kind === 'region';
    const through = together && this.legacyWay(a.place.node, b.place.node);
    return through ? [{ through, probed: this.probedPair(a.port, b.port) }] : [];
  }

  lanes({ from, to, through }: Stretch): Lane[] {
    const { topology } = this;
    const known = (id: string) => topology.nodes[topology.node(id) ?? -1]?.kind === 'legacy';
    const inner = through
      .slice(1)
      .flatMap((id, i) => (known(id) && known(through[i]!) ? { key: `${through[i]} > ${id}` } : []));
    const atPort = (port: PortId | undefined, side: 'tx' | 'rx') =>
      port ? [{ key: `${port} ${side}`, port, side }] : [];
    return [...atPort(from, 'tx'), ...inner, ...atPort(to, 'rx')];
  }

  switchAt(port: PortId): number {
    return this.topology.node(dpidOf(port))!;
  }

  private probedPair(a: PortId, b: PortId): Stretch['probed'] {
    const probed = this.usablePorts(this.topology.segmentAt(a)?.ports ?? []);
    return a !== b && probed.includes(a) && probed.includes(b) ? [a, b] : undefined;
  }

  private usablePorts(ports: readonly PortId[]): PortId[] {
    const { topology } = this;
    return ports
      .filter((port) => topology.edges[topology.edgeAt(port) ?? -1]?.usable)
      .slice(0, MAX_REGION_PORTS);
  }

  private bridgeAt(port: PortId): number {
    return this.topology.edges[this.topology.edgeAt(port)!]!.b;
  }

  private legacyWay(from: number, to: number): string[] | undefined {
    const { graph, nodes, edges } = this.topology;
    const cost = (edge: number) => {
      const { usable, aPort, b } = edges[edge]!;
      if (!usable || aPort !== undefined) return Infinity;
      return nodes[b]!.kind === 'region' ? UNKNOWN_LINK_COST : 1;
    };
    if (!this.trees.has(from)) this.trees.set(from, shortestTree(graph, from, cost));
    return pathInTree(graph, this.trees.get(from)!, to)?.nodes.map((node) => nodes[node]!.id);
  }
}
