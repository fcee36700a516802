/**
 * Source address validation from the route view (the paper's sections IV.A and V.D). A source may
 * arrive on an interface if it is attached there, or if the routes lead there from its router towards
 * some destination. Unlike a reverse-path check, this holds under asymmetric routing.
 */
import { PrefixMap } from '../addresses/prefix-map.ts';
import { ALL_IPV4, ALL_IPV6, isUnroutable, prefixKey, subnetOf } from '../addresses/prefix.ts';
import type { Prefix } from '../addresses/prefix.ts';
import type { NextHop } from '../protocol/messages.ts';
import type { Network, Router } from '../views/network.ts';

export const MAX_SOURCES = 2000;
export const MAX_VIEW_ROUTES = 100_000;

export class ViewTooLarge extends Error {}

export interface Arrival {
  readonly router: Router;
  readonly port: number;
  readonly source: Prefix;
}

/** Of the filters of one interface, the longest prefix decides. */
export interface Filter extends Arrival {
  readonly permit: boolean;
}

export function arrivalKey({ router, port, source }: Arrival): string {
  return `${router.dpid} ${port} ${prefixKey(source)}`;
}

/** Every way in which a true source arrives at a router. Throws `ViewTooLarge`. */
export function lawfulArrivals(network: Network): Map<string, Arrival> {
  const { routers } = network;
  if (routers.reduce((total, router) => total + router.table.routes.size, 0) > MAX_VIEW_ROUTES) {
    throw new ViewTooLarge(`the routers have more than ${MAX_VIEW_ROUTES} routes together`);
  }
  const origins = new Map(routers.map((router) => [router, sourcesAt(network, router)]));
  if ([...origins.values()].flat().length > MAX_SOURCES) {
    throw new ViewTooLarge(`more than ${MAX_SOURCES} source prefixes enter the network`);
  }
  const trees = forwardingGraphs(routers);
  const arrivals = new Map<string, Arrival>();
  for (const [origin, sources] of origins) {
    const found = [...sources];
    for (const [family, graphs] of trees) {
      const ofFamily = sources.filter(({ source }) => source.address.length === family);
      for (const [router, ports] of reached(network, origin, graphs)) {
        for (const port of ports) found.push(...ofFamily.map(({ source }) => ({ router, port, source })));
      }
    }
    for (const arrival of found) arrivals.set(arrivalKey(arrival), arrival);
  }
  return arrivals;
}

/** The fewest filters for one interface: a prefix is named only where it differs from the one around it. */
export function filtersFor(
  router: Router,
  port: number,
  sources: readonly Prefix[],
  lawful: ReadonlyMap<string, unknown>,
): Filter[] {
  const filters = new PrefixMap<Filter>();
  for (const source of [ALL_IPV4, ALL_IPV6, ...sources].sort((a, b) => a.length - b.length)) {
    const permit = lawful.has(arrivalKey({ router, port, source }));
    if (filters.longest(source.address, source.length)?.permit === permit) continue;
    filters.set(source, { router, port, source, permit });
  }
  return [...filters.values()];
}

/** Its subnets, and what it routes to gateways outside the view. */
function sourcesAt(network: Network, router: Router): Arrival[] {
  const found = new Map<string, Arrival>();
  const add = (port: number, source: Prefix) => {
    if (!isUnroutable(source)) found.set(arrivalKey({ router, port, source }), { router, port, source });
  };
  for (const { port, up, addresses } of router.table.interfaces.values()) {
    if (up) for (const own of addresses) add(port, subnetOf(own));
  }
  for (const { prefix, nextHops } of router.table.routes.values()) {
    for (const hop of nextHops) if (network.leaves(router, hop)) add(hop.port, prefix);
  }
  return [...found.values()];
}

type Graph = Map<Router, readonly NextHop[]>;

/** By the size of the family's addresses: each distinct way in which the routers forward some destination. */
function forwardingGraphs(routers: readonly Router[]): Map<number, Graph[]> {
  const graphs = new Map([ALL_IPV4, ALL_IPV6].map(({ address }) => [address.length, [] as Graph[]]));
  const destinations = new PrefixMap<Prefix>();
  for (const { table } of routers)
    for (const { prefix } of table.routes.values()) destinations.set(prefix, prefix);
  const ids = new Map<readonly NextHop[] | undefined, number>();
  const seen = new Set<string>();
  for (const { address, length } of destinations.values()) {
    const choices = routers.map(({ table }) => table.routes.longest(address, length)?.nextHops);
    for (const choice of choices) if (!ids.has(choice)) ids.set(choice, ids.size);
    const signature = [address.length, ...choices.map((choice) => ids.get(choice))].join();
    if (seen.has(signature)) continue;
    seen.add(signature);
    graphs.get(address.length)!.push(new Map(routers.map((router, at) => [router, choices[at] ?? []])));
  }
  return graphs;
}

/** The interfaces on which packets from `origin` arrive, whatever their destination. */
function reached(network: Network, origin: Router, graphs: readonly Graph[]): Map<Router, Set<number>> {
  const ports = new Map<Router, Set<number>>();
  for (const graph of graphs) {
    const visited = new Set([origin]);
    for (const router of visited) {
      for (const { port, gateway } of graph.get(router)!) {
        const next = network.neighbour(router, port, gateway);
        if (!next) continue;
        ports.set(next.router, (ports.get(next.router) ?? new Set<number>()).add(next.link.port));
        visited.add(next.router);
      }
    }
  }
  return ports;
}
