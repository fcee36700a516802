/** From a path as the user wrote it to its routes, each ready to install or refused with the reason. */
import { EthType, formatIpv4 } from '@flowprism/openflow';
import type { FieldName, Match } from '@flowprism/openflow';
import type { PathSpec, SwitchWaypoint, Waypoint } from '../config/path-spec.ts';
import { hostKey } from '../discovery/hosts.ts';
import type { Host } from '../discovery/hosts.ts';
import type { HostAddress } from '../discovery/station.ts';
import type { Place, Topology } from '../discovery/topology.ts';
import type { Addresses } from '../steering/addresses.ts';
import { describePort, dpidOf, numberOf, portId } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { Compiler, emptyProgram } from './compile.ts';
import type { Program } from './compile.ts';
import { Clash } from './isolation.ts';
import type { Isolation, Traffic } from './isolation.ts';
import type { Leg } from './leg.ts';
import { checkNative, Refusal, resolveWalk, reverseWalk } from './resolve.ts';
import type { Hop, Walk } from './resolve.ts';

export interface Route extends Program {
  /** From the path's source to its destination. */
  readonly hops: readonly Hop[];
  /** Every switch and router on it, by name. */
  readonly through: readonly string[];
  /** Equal for routes that need the same rules. */
  readonly id: string;
}

export interface Surroundings {
  readonly topology: Topology;
  readonly addresses: Addresses;
  /** Packets of these that no path carries are copied to the controller. */
  readonly watched: readonly Match[];
  /** Undefined where every packet is the slice's own. */
  readonly isolation?: Isolation;
  locate(address: HostAddress): { host: Host; place: Place } | undefined;
  /** Whether the host is known to pass on packets for others. */
  routes(host: Host): boolean;
}

/** The part of a route that lies in one broadcast domain. */
interface Span {
  readonly from: HostAddress;
  readonly to: HostAddress;
  readonly via: SwitchWaypoint[];
}

/**
 * What `steer: auto` tries for a host in a region while others' packets would be harmed. A seed draws in all
 * of them. A rewriting rule takes only the slice's own, but needs a port that they pass anyway.
 */
const RESORTS = ['seed', 'rewrite', 'rewrite at the plain port'] as const;
type Resort = (typeof RESORTS)[number];

export function planRoutes(spec: PathSpec, world: Surroundings): (Route | Refusal)[] {
  const used = new Set<number>();
  const attempt = (via: readonly Waypoint[], avoid?: ReadonlySet<number>): Route | Refusal => {
    let clash: Clash | undefined;
    for (const resort of spec.steer === 'auto' && spec.method === 'magnet' ? RESORTS : RESORTS.slice(0, 1)) {
      try {
        return planRoute(spec, via, world, used, resort, avoid);
      } catch (refusal) {
        if (!(refusal instanceof Refusal)) throw refusal;
        if (!(refusal instanceof Clash)) return clash ?? refusal;
        clash = refusal;
      }
    }
    return clash!;
  };
  const routes = spec.routes.map((via) => attempt(via));
  const routers = spec.routes[0]!.filter((waypoint) => 'router' in waypoint);
  for (let i = 0; i < spec.computedBackups; i++) {
    const backup = attempt(routers, new Set(used));
    if (backup instanceof Refusal || routes.some((route) => 'id' in route && route.id === backup.id)) break;
    routes.push(backup);
  }
  watchTreeRoutes(routes, world);
  return routes;
}

/** The hosts and routers that a path needs to find. */
export function stationsOf(spec: PathSpec): HostAddress[] {
  const ends = spec.routes.flatMap((via) => spansOf(spec, via)).flatMap(({ from, to }) => [from, to]);
  return [...new Map(ends.map((address) => [hostKey(address), address])).values()];
}

function spansOf(spec: PathSpec, via: readonly Waypoint[]): Span[] {
  const spans: Span[] = [];
  let from: HostAddress = { ip: spec.from, vlan: spec.vlan };
  let waypoints: SwitchWaypoint[] = [];
  for (const waypoint of via) {
    if ('switch' in waypoint) {
      waypoints.push(waypoint);
      continue;
    }
    spans.push({ from, to: { ip: waypoint.router, vlan: from.vlan }, via: waypoints });
    from = { ip: waypoint.farSide, vlan: waypoint.vlan ?? from.vlan };
    waypoints = [];
  }
  return [...spans, { from, to: { ip: spec.to, vlan: from.vlan }, via: waypoints }];
}

function planRoute(
  spec: PathSpec,
  via: readonly Waypoint[],
  world: Surroundings,
  used: Set<number>,
  resort: Resort,
  avoid?: ReadonlySet<number>,
): Route {
  const { topology } = world;
  const program = emptyProgram();
  // Nothing is steered into a path on standby.
  const isolation = spec.standby ? undefined : world.isolation;
  const compiler = new Compiler(topology, world.addresses, program, isolation);
  const hops: Hop[] = [];
  const through: string[] = [];
  const edges: number[] = [];
  for (const [i, span] of spansOf(spec, via).entries()) {
    const [a, b] = [find(span.from, world), find(span.to, world)];
    const waypoints =
      resort === 'rewrite at the plain port'
        ? viaPlainPorts(topology, a, b, span.via, spec.oneWay)
        : span.via;
    const walkFrom = (start: Place, end: Place) => resolveWalk(topology, start, end, waypoints, { avoid });
    // Searches that start at the destination all follow one tree, whatever the source.
    const rooted = spec.label === 'tree' && waypoints.length === 0;
    const there = rooted ? reverseWalk(walkFrom(b.place, a.place)) : walkFrom(a.place, b.place);
    const add = (...ends: [Found, Found, Walk, back: boolean]) => {
      const leg = legOf(spec, world, resort, ...ends);
      if (spec.method === 'native') compiler.native(leg);
      else compiler.steered(waypoints === span.via || leg.label !== 'tree' ? leg : { ...leg, label: 'path' });
    };
    if (spec.method === 'native') checkNative(topology, there);
    add(a, b, there, false);
    if (!spec.oneWay) add(b, a, reverseWalk(rooted ? walkFrom(a.place, b.place) : there), true);
    edges.push(...there.edges);
    hops.push(...there.hops);
    if (i > 0) through.push(`router ${formatIpv4(span.from.ip)}`);
    through.push(
      ...there.nodes.flatMap((node) =>
        topology.nodes[node]!.kind === 'region' ? [] : topology.nodes[node]!.id,
      ),
    );
  }
  for (const edge of edges) used.add(edge);
  const rules = [...program.core, ...program.ingress, ...program.entry];
  const id = rules.map(({ dpid, cookie }) => dpid + cookie.toString(36)).join();
  return { ...program, hops, through, id };
}

type Found = NonNullable<ReturnType<Surroundings['locate']>>;

function find(address: HostAddress, world: Surroundings): Found {
  const found = world.locate(address);
  if (found) return found;
  const vlan = address.vlan === 0 ? '' : ` in VLAN ${address.vlan}`;
  throw new Refusal(`host ${formatIpv4(address.ip)}${vlan} has not answered ARP`, true);
}

/** What `a` sends to `b`, when the packets are from and to these addresses. */
function trafficOf(world: Surroundings, a: Host, b: Host, from = a.ip, to = b.ip): Traffic {
  return {
    source: a,
    target: b,
    sourceRoutes: a.ip !== from || world.routes(a),
    targetRoutes: b.ip !== to || world.routes(b),
  };
}

/** Why packets from `a` to `b` cannot be steered at this port: they do not pass it, and no seed may draw them there. */
export function barredEntrance(world: Surroundings, port: PortId, a: Host, b: Host): Clash | undefined {
  const { topology, isolation, addresses } = world;
  if (topology.leadsOn(port, topology.segmentAt(b.port)!)) return undefined;
  return isolation?.checkSeed(trafficOf(world, a, b), port, addresses.magnet(port));
}

/** Adds the ports by which plain L2 leaves the hosts' regions, at each end whose way the user has left open. */
function viaPlainPorts(
  topology: Topology,
  a: Found,
  b: Found,
  via: readonly SwitchWaypoint[],
  oneWay: boolean,
): SwitchWaypoint[] {
  const plain = (
    side: 'in' | 'out',
    near: Found,
    far: Found,
    waypoint?: SwitchWaypoint,
  ): SwitchWaypoint[] => {
    const isLegacy = waypoint && topology.nodes[topology.node(waypoint.switch) ?? -1]?.kind === 'legacy';
    if (near.place.segment.kind !== 'region' || isLegacy || waypoint?.[side] !== undefined) return [];
    const exit = topology.exit(near.place.segment, far.place.segment);
    return exit ? [{ switch: dpidOf(exit), [side]: numberOf(exit) }] : [];
  };
  return [...plain('in', a, b, via[0]), ...via, ...(oneWay ? [] : plain('out', b, a, via.at(-1)))];
}

function legOf(
  spec: PathSpec,
  world: Surroundings,
  resort: Resort,
  a: Found,
  b: Found,
  { hops }: Walk,
  back: boolean,
): Leg {
  const [from, to] = back ? [spec.to, spec.from] : [spec.from, spec.to];
  const inRegion = a.place.segment.kind === 'region';
  const traffic = trafficOf(world, a.host, b.host, from, to);
  const flows = back ? spec.flows?.map(mirror) : spec.flows;
  const first = hops[0];
  const port = first && portId(first.switch, first.in);
  const passes = port !== undefined && world.topology.leadsOn(port, b.place.segment);
  const seeds = inRegion && (resort === 'seed' || !passes);
  const steer = spec.steer === 'auto' ? (seeds ? 'arp' : 'rewrite') : spec.steer;
  let remainder: readonly Hop[] | undefined;
  if (port && inRegion && steer === 'rewrite') {
    if (!passes) {
      throw new Refusal(
        `the spanning tree does not bring these packets to ${describePort(port)}; use steer: arp`,
      );
    }
  } else if (first && inRegion && (flows || traffic.targetRoutes || a.host.ip !== from)) {
    // Within one region they go back the way they came, and so rejoin the tree.
    const out = a.place.segment === b.place.segment ? first.in : undefined;
    const entry = [{ switch: first.switch, in: first.in, out }];
    remainder = resolveWalk(world.topology, a.place, b.place, entry, { mayTurnBack: true }).hops;
  }
  const label = spec.label === 'pair' && b.host.ip !== to ? 'path' : spec.label;
  return {
    ...traffic,
    from,
    to,
    hops,
    flows,
    steer,
    label,
    remainder,
    watched: world.watched,
    exposed: spec.oneWay,
  };
}

const TWINS: [FieldName, FieldName][] = [
  ['eth_src', 'eth_dst'],
  ['ipv4_src', 'ipv4_dst'],
  ['ipv6_src', 'ipv6_dst'],
  ['tcp_src', 'tcp_dst'],
  ['udp_src', 'udp_dst'],
  ['sctp_src', 'sctp_dst'],
];

/** The match of the answers. */
export function mirror(match: Match): Match {
  let mirrored = match.exact('eth_type') === EthType.IPV4 ? match.without('icmpv4_type') : match;
  for (const [from, to] of TWINS.flatMap(([a, b]) => [[a, b] as const, [b, a] as const])) {
    const field = match.get(from);
    mirrored = field ? mirrored.with(to, field.value, field.mask) : mirrored.without(to);
  }
  return mirrored;
}

/**
 * No probe can run between two hosts of one region. But while a backup reaches each of them from a port,
 * the tree joins the hosts exactly when it joins those ports.
 */
function watchTreeRoutes(routes: readonly (Route | Refusal)[], { topology }: Surroundings): void {
  const planned = routes.filter((route) => 'id' in route);
  const [near, far] = planned.find(({ hops }) => hops.length > 0)?.checks ?? [];
  if (near?.kind !== 'host' || far?.kind !== 'host' || near.port === far.port) return;
  if (topology.segmentAt(near.port) !== topology.segmentAt(far.port)) return;
  for (const { hops, checks } of planned) {
    if (hops.length === 0) checks.push({ kind: 'stretch', port: far.port, peer: near.port, host: far.host });
  }
}
