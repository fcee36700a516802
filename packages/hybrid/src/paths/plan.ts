/** From a path as the user wrote it to its routes, each ready to install or refused with the reason. */
import { EthType, formatIpv4 } from '@flowprism/openflow';
import type { FieldName, Match } from '@flowprism/openflow';
import type { PathSpec, SwitchWaypoint, Waypoint } from '../config/path-spec.ts';
import { hostKey } from '../discovery/hosts.ts';
import type { Host, HostAddress } from '../discovery/hosts.ts';
import type { Place, Topology } from '../discovery/topology.ts';
import type { Addresses } from '../steering/addresses.ts';
import { describePort, dpidOf, portId } from '../switches/ports.ts';
import { Compiler, emptyProgram } from './compile.ts';
import type { Leg, Program } from './compile.ts';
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

export function planRoutes(spec: PathSpec, world: Surroundings): (Route | Refusal)[] {
  const used = new Set<number>();
  const attempt = (via: readonly Waypoint[], avoid?: ReadonlySet<number>) => {
    try {
      return planRoute(spec, via, world, used, avoid);
    } catch (refusal) {
      if (refusal instanceof Refusal) return refusal;
      throw refusal;
    }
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
  avoid?: ReadonlySet<number>,
): Route {
  const { topology } = world;
  const program = emptyProgram();
  const compiler = new Compiler(topology, world.addresses, program);
  const hops: Hop[] = [];
  const through: string[] = [];
  for (const [i, span] of spansOf(spec, via).entries()) {
    const [a, b] = [find(span.from, world), find(span.to, world)];
    const walkFrom = (start: Place, end: Place) => resolveWalk(topology, start, end, span.via, { avoid });
    // Searches that start at the destination all follow one tree, whatever the source.
    const rooted = spec.label === 'tree';
    const there = rooted ? reverseWalk(walkFrom(b.place, a.place)) : walkFrom(a.place, b.place);
    const add = (leg: Leg) => (spec.method === 'native' ? compiler.native(leg) : compiler.steered(leg));
    if (spec.method === 'native') checkNative(topology, there);
    add(legOf(spec, world, a, b, there, false));
    if (!spec.oneWay)
      add(legOf(spec, world, b, a, reverseWalk(rooted ? walkFrom(a.place, b.place) : there), true));
    for (const edge of there.edges) used.add(edge);
    hops.push(...there.hops);
    if (i > 0) through.push(`router ${formatIpv4(span.from.ip)}`);
    through.push(
      ...there.nodes.flatMap((node) =>
        topology.nodes[node]!.kind === 'region' ? [] : topology.nodes[node]!.id,
      ),
    );
  }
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

function legOf(spec: PathSpec, world: Surroundings, a: Found, b: Found, { hops }: Walk, back: boolean): Leg {
  const [from, to] = back ? [spec.to, spec.from] : [spec.from, spec.to];
  const inRegion = a.place.segment.kind === 'region';
  const steer = spec.steer === 'auto' ? (inRegion ? 'arp' : 'rewrite') : spec.steer;
  const targetRoutes = b.host.ip !== to || world.routes(b.host);
  const flows = back ? spec.flows?.map(mirror) : spec.flows;
  const first = hops[0];
  let remainder: readonly Hop[] | undefined;
  if (first && inRegion && steer === 'rewrite') {
    const port = portId(first.switch, first.in);
    if (!carriesPlainTraffic(world.topology, port, b.place)) {
      throw new Refusal(
        `the spanning tree does not bring these packets to ${describePort(port)}; use steer: arp`,
      );
    }
  } else if (first && inRegion && (flows || targetRoutes || a.host.ip !== from)) {
    // Within one region they go back the way they came, and so rejoin the tree.
    const out = a.place.segment === b.place.segment ? first.in : undefined;
    const entry = [{ switch: first.switch, in: first.in, out }];
    remainder = resolveWalk(world.topology, a.place, b.place, entry, { mayTurnBack: true }).hops;
  }
  const label = spec.label === 'pair' && b.host.ip !== to ? 'path' : spec.label;
  return {
    source: a.host,
    target: b.host,
    from,
    to,
    hops,
    flows,
    steer,
    label,
    targetRoutes,
    remainder,
    watched: world.watched,
    exposed: spec.oneWay,
  };
}

function carriesPlainTraffic(topology: Topology, port: string, target: Place): boolean {
  const onward = topology.towards(target.segment).get(dpidOf(port));
  return topology.tree.has(port) && onward !== undefined && onward !== port;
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
