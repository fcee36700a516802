/** Routers, routes and rules as the API shows them. */
import { formatInstructions, formatMatch } from '@flowprism/openflow';
import { allSteps, mapInSteps, sortInSteps } from '@flowprism/policy';
import { formatAddress, formatPrefix, prefixOf } from '../addresses/prefix.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { protocolName } from '../protocol/messages.ts';
import type { Route } from '../protocol/messages.ts';
import type { Intent } from '../service/intents.ts';
import { interfaceName } from './network.ts';
import type { Router } from './network.ts';

export type RouterListing = ReturnType<typeof listRouter>;
export type RouteListing = ReturnType<typeof listRoutes>;
export type RuleListing = ReturnType<typeof listRule>;

export function listRouter({ name, dpid, table }: Router) {
  return {
    name,
    dpid,
    source: table.info?.source ?? 'kernel',
    routes: table.routes.size,
    interfaces: [...table.interfaces.values()].map(({ port, name, up, addresses }) => ({
      port,
      name,
      up,
      addresses: addresses.map(formatPrefix),
    })),
  };
}

export function listRule({ id, router, rule, given, origin, state, reason }: Intent, slice: string) {
  const isRoute = rule.type === 'routeMod';
  const via = isRoute && rule.nextHops.map((hop) => formatAddress(hop.gateway!)).join();
  const text = isRoute
    ? `${formatPrefix(rule.prefix)} via ${via || 'blackhole'} distance ${rule.distance}`
    : `priority=${rule.priority},${formatMatch(rule.match)} ${formatInstructions(rule.instructions)}`;
  return { id, slice, ...given, router, kind: isRoute ? 'route' : 'acl', text, origin, state, reason };
}

export interface RouteQuery {
  /** Only the routes that lie within this prefix, and the one that holds all of it. */
  readonly prefix?: Prefix;
  readonly offset: number;
  readonly limit: number;
}

/** By router, then IPv4 before IPv6, then by address. Only the tables that the page touches are sorted. */
export function listRoutes(routers: readonly Router[], query: RouteQuery) {
  return allSteps(listRoutesInSteps(routers, query));
}

export function* listRoutesInSteps(routers: readonly Router[], { prefix, offset, limit }: RouteQuery) {
  let total = 0;
  let routes: ReturnType<typeof listRoute>[] = [];
  for (const router of routers) {
    const holder = prefix && router.table.routes.longest(prefix.address, prefix.length);
    const chosen = yield* mapInSteps(router.table.routes.values(), (route) =>
      !prefix || route === holder || within(route.prefix, prefix) ? route : undefined,
    );
    const [start, end] = [Math.max(0, offset - total), Math.min(chosen.length, offset + limit - total)];
    total += chosen.length;
    if (start >= end) continue;
    const page = (yield* sortInSteps(chosen, byPrefix)).slice(start, end);
    routes = routes.concat(yield* mapInSteps(page, (route) => listRoute(router, route)));
  }
  return { total, routes };
}

function listRoute(router: Router, route: Route) {
  return {
    router: router.name,
    prefix: formatPrefix(route.prefix),
    protocol: protocolName(route),
    nextHops: route.nextHops.map(({ port, gateway }) => ({
      interface: interfaceName(router, port),
      gateway: gateway ? formatAddress(gateway) : null,
    })),
  };
}

function within(inner: Prefix, outer: Prefix): boolean {
  if (inner.address.length !== outer.address.length || inner.length < outer.length) return false;
  return prefixOf(inner.address, outer.length).address === outer.address;
}

function byPrefix({ prefix: a }: Route, { prefix: b }: Route): number {
  if (a.address === b.address) return a.length - b.length;
  return a.address.length - b.address.length || (a.address < b.address ? -1 : 1);
}
