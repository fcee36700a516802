import { createHash } from 'node:crypto';
import type { Dpid } from '@flowprism/policy';
import { Graph, UnionFind } from '../graph/index.ts';
import { dpidOf, numberOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { broadcastTree, findSegments } from './segments.ts';
import type { PortFacts, Segment } from './segments.ts';

/** What probes cannot see inside legacy regions: it comes from the slice file or from BRIDGE-MIB. */
export interface LegacyMap {
  /** Names by bridge address. */
  readonly names: ReadonlyMap<string, string>;
  readonly links: readonly { readonly a: string; readonly b: string; readonly blocked: boolean }[];
  readonly attachments: ReadonlyMap<PortId, string>;
}

export function bridgeName(names: LegacyMap['names'], address: string): string {
  return names.get(address) ?? `legacy-${address.replaceAll(':', '')}`;
}

export function isUnnamedBridge(name: string): boolean {
  return /^legacy-[\da-f]{12}$/.test(name);
}

export interface TopologyNode {
  /** A datapath id, or a legacy switch's name. */
  readonly id: string;
  /** A `region` node stands for the links inside a region that are not known. */
  readonly kind: 'switch' | 'legacy' | 'region';
}

export interface TopologyEdge {
  /** Indexes into `nodes`. An end at an OpenFlow switch has its port. */
  readonly a: number;
  readonly b: number;
  readonly aPort?: number;
  readonly bPort?: number;
  /** Whether a path may use it. */
  readonly usable: boolean;
  readonly unusableBecause?: string;
}

/** Where a host is. `port` is set when it hangs straight on an OpenFlow switch. */
export interface Place {
  readonly segment: Segment;
  readonly node: number;
  readonly port?: number;
}

export interface TopologyInput {
  readonly switches: readonly Dpid[];
  /** Switches that still forward but take no orders. */
  readonly lost: ReadonlySet<Dpid>;
  readonly ports: readonly PortFacts[];
  readonly legacy: LegacyMap;
}

/** The network at one moment. Immutable. */
export class Topology {
  readonly nodes: TopologyNode[] = [];
  readonly edges: TopologyEdge[] = [];
  /** The same nodes and edges, by number. */
  readonly graph: Graph;
  readonly segments: readonly Segment[];
  /** The ports that carry broadcasts and plain L2 traffic. */
  readonly tree: ReadonlySet<PortId>;
  /** Equal for equal graphs, and for equal topologies. Host ports are no part of the graph. */
  readonly graphDigest: string;
  readonly digest: string;

  private readonly nodeIndex = new Map<string, number>();
  private readonly portEdges = new Map<PortId, number>();
  private readonly portSegments = new Map<PortId, Segment>();
  private readonly switchPorts = new Map<Dpid, PortId[]>();
  private readonly routes = new Map<Segment, Map<Dpid, PortId>>();
  private readonly knownParts: UnionFind;

  constructor({ switches, lost, ports, legacy }: TopologyInput) {
    this.segments = findSegments(ports, new Set(legacy.attachments.keys()));
    this.tree = broadcastTree(this.segments);
    for (const dpid of [...switches].sort()) {
      this.addNode(dpid, 'switch');
      this.switchPorts.set(dpid, []);
    }
    for (const { id } of ports) this.switchPorts.get(dpidOf(id))?.push(id);
    const senders = new Map(ports.map(({ id, bridge }) => [id, bridge]));
    for (const segment of this.segments) {
      for (const port of segment.ports) this.portSegments.set(port, segment);
      if (segment.kind === 'link' && segment.ports.length === 2) this.addLink(segment, lost);
      if (segment.kind !== 'region') continue;
      for (const port of segment.ports) {
        const sender = senders.get(port);
        const name = legacy.attachments.get(port) ?? (sender && bridgeName(legacy.names, sender));
        const b = this.addNode(name ?? `legacy@${port}`, 'legacy');
        this.addEdge({ ...this.end(port), b }, whyLost([port], lost), port);
      }
    }
    for (const { a, b, blocked } of legacy.links) {
      const why = 'spanning tree blocks it, and neither end is an OpenFlow switch';
      this.addEdge({ a: this.addNode(a, 'legacy'), b: this.addNode(b, 'legacy') }, blocked ? why : undefined);
    }
    this.knownParts = new UnionFind(this.nodes.length);
    for (const { a, b, aPort, usable } of this.edges) {
      if (usable && aPort === undefined) this.knownParts.union(a, b);
    }
    for (const segment of this.segments) if (segment.kind === 'region') this.addUnknownLinks(segment);
    this.graph = new Graph(
      this.nodes.length,
      this.edges.map(({ a, b }) => [a, b]),
    );
    this.graphDigest = digestOf([this.nodes, this.edges]);
    this.digest = digestOf([this.graphDigest, this.segments]);
  }

  node(id: string): number | undefined {
    return this.nodeIndex.get(id);
  }

  edgeAt(port: PortId): number | undefined {
    return this.portEdges.get(port);
  }

  segmentAt(port: PortId): Segment | undefined {
    return this.portSegments.get(port);
  }

  portsOf(dpid: Dpid): readonly PortId[] {
    return this.switchPorts.get(dpid) ?? [];
  }

  /** The place of a host that is nearest to this port, or is said to hang on just one legacy switch behind it. */
  place(port: PortId, legacySwitches: string | readonly string[] = []): Place | undefined {
    const segment = this.segmentAt(port);
    if (!segment || segment.kind === 'link') return undefined;
    if (segment.kind === 'edge') return { segment, node: this.node(dpidOf(port))!, port: numberOf(port) };
    const part = (node: number) => this.knownParts.find(node);
    const said = [legacySwitches]
      .flat()
      .flatMap((name) => this.node(name) ?? [])
      .filter((node) => segment.ports.some((at) => part(this.bridgeAt(at)) === part(node)));
    return { segment, node: said.length === 1 ? said[0]! : this.bridgeAt(port) };
  }

  /** For each switch, the port by which the broadcast tree leads to the segment. */
  towards(target: Segment): ReadonlyMap<Dpid, PortId> {
    let route = this.routes.get(target);
    if (route) return route;
    this.routes.set(target, (route = new Map()));
    const reached = new Set([target]);
    for (const segment of reached) {
      for (const port of segment.ports) {
        if (!this.tree.has(port) || route.has(dpidOf(port))) continue;
        route.set(dpidOf(port), port);
        for (const next of this.portsOf(dpidOf(port)))
          if (this.tree.has(next)) reached.add(this.segmentAt(next)!);
      }
    }
    return route;
  }

  /** Whether plain L2 takes in packets for the segment at this port, and passes them on. */
  leadsOn(port: PortId, target: Segment): boolean {
    const onward = this.towards(target).get(dpidOf(port));
    return this.tree.has(port) && onward !== undefined && onward !== port;
  }

  /** The port at which plain L2 takes packets out of one segment, on their way to another. */
  exit(from: Segment, target: Segment): PortId | undefined {
    return from.ports.find((port) => this.leadsOn(port, target));
  }

  describeEdge(edge: number): string {
    const { a, b, aPort, bPort } = this.edges[edge]!;
    const end = (node: number, port?: number) =>
      this.nodes[node]!.id + (port === undefined ? '' : `:${port}`);
    return `${end(a, aPort)} – ${end(b, bPort)}`;
  }

  private bridgeAt(port: PortId): number {
    return this.edges[this.edgeAt(port)!]!.b;
  }

  private end(port: PortId): { a: number; aPort: number } {
    return { a: this.node(dpidOf(port))!, aPort: numberOf(port) };
  }

  private addNode(id: string, kind: TopologyNode['kind']): number {
    if (!this.nodeIndex.has(id)) this.nodeIndex.set(id, this.nodes.push({ id, kind }) - 1);
    return this.nodeIndex.get(id)!;
  }

  private addEdge(ends: Omit<TopologyEdge, 'usable'>, unusableBecause?: string, ...ports: PortId[]): void {
    for (const port of ports) this.portEdges.set(port, this.edges.length);
    this.edges.push({ ...ends, usable: unusableBecause === undefined, unusableBecause });
  }

  private addLink({ ports, alive }: Segment, lost: ReadonlySet<Dpid>): void {
    const { a: b, aPort: bPort } = this.end(ports[1]!);
    const why = alive ? whyLost(ports, lost) : 'it has stopped passing probes';
    this.addEdge({ ...this.end(ports[0]!), b, bPort }, why, ...ports);
  }

  private addUnknownLinks({ ports }: Segment): void {
    const bridges = new Set(ports.map((port) => this.bridgeAt(port)));
    if (new Set([...bridges].map((bridge) => this.knownParts.find(bridge))).size === 1) return;
    const b = this.addNode(`region@${ports[0]}`, 'region');
    for (const a of bridges) this.addEdge({ a, b });
  }
}

function whyLost(ports: readonly PortId[], lost: ReadonlySet<Dpid>): string | undefined {
  const dpid = ports.map(dpidOf).find((dpid) => lost.has(dpid));
  return dpid && `switch ${dpid} is not connected`;
}

function digestOf(value: unknown): string {
  return createHash('sha1').update(JSON.stringify(value)).digest('hex').slice(0, 16);
}
