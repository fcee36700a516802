import { bitsOf, formatAddress, formatPrefix, isUnroutable } from '../addresses/prefix.ts';
import type { Address } from '../addresses/prefix.ts';
import { protocolName } from '../protocol/messages.ts';
import { interfaceName } from './network.ts';
import type { Network, Router } from './network.ts';

export const MAX_BRANCHES = 64;
/** No packet outlives this many hops. */
const MAX_HOPS = 255;

export interface Hop {
  readonly router: string;
  readonly dpid: string;
  /** The interface by which the packet comes, and its address; null when the router sends it itself. */
  readonly in: string | null;
  readonly address: string | null;
  /** The route that decides; null where there is none, or the packet is for the router. */
  readonly prefix: string | null;
  readonly protocol: string | null;
  readonly out: string | null;
  readonly gateway: string | null;
}

/** From the worst to the best. */
const STATUSES = ['unknown-source', 'loop', 'blackhole', 'exits', 'delivered'] as const;
export type PathStatus = (typeof STATUSES)[number];

export interface Branch {
  readonly status: PathStatus;
  readonly reason: string;
  readonly hops: readonly Hop[];
}

/** Its own status, reason and hops are those of its worst branch. */
export interface Path extends Branch {
  readonly from: string;
  readonly to: string;
  /** One for each way that ECMP may take. */
  readonly branches: readonly Branch[];
  /** Whether there are more branches than are listed. */
  readonly truncated: boolean;
}

/** Follows the longest prefix from router to router. `start` overrides where the packet enters. */
export function findPath(network: Network, from: Address, to: Address, start?: Router): Path {
  const branches: Branch[] = [];
  const end = (status: PathStatus, reason: string, hops: Hop[]) =>
    void branches.push({ status, reason, hops });

  function visit(router: Router, port: number, before: Hop[]): void {
    const { name } = router;
    const link = router.table.interfaces.get(port);
    const own = link?.addresses.find((one) => bitsOf(one.address) === bitsOf(to) && !isUnroutable(one));
    const arrival = {
      router: name,
      dpid: router.dpid,
      in: link?.name ?? null,
      address: own ? formatAddress(own.address) : null,
    };
    const stop = { ...arrival, prefix: null, protocol: null, out: null, gateway: null };
    if (network.owns(router, to)) return end('delivered', `${name} has the address`, [...before, stop]);
    const first = before.findIndex((hop) => hop.router === name);
    if (first >= 0 || before.length >= MAX_HOPS) {
      const circle = [...before.slice(first).map((hop) => hop.router), name];
      return end('loop', first >= 0 ? circle.join(' -> ') : `over ${MAX_HOPS} hops`, [...before, stop]);
    }
    const route = router.table.routes.longest(to);
    if (!route) return end('blackhole', `${name} has no route`, [...before, stop]);
    const routed = { ...stop, prefix: formatPrefix(route.prefix), protocol: protocolName(route) };
    if (route.nextHops.length === 0)
      end('blackhole', `${name} discards ${routed.prefix}`, [...before, routed]);
    for (const { port: out, gateway } of route.nextHops) {
      if (branches.length > MAX_BRANCHES) return;
      const hop = {
        ...routed,
        out: interfaceName(router, out),
        gateway: gateway ? formatAddress(gateway) : null,
      };
      const hops = [...before, hop];
      const next = network.neighbour(router, out, gateway ?? to);
      if (router.table.interfaces.get(out)?.up === false)
        end('blackhole', `${hop.out} of ${name} is down`, hops);
      else if (next?.link.up === false)
        end('blackhole', `${next.link.name} of ${next.router.name} is down`, hops);
      else if (next) visit(next.router, next.link.port, hops);
      else if (gateway) end('exits', `${name} hands it to ${hop.gateway}, which runs no agent`, hops);
      else end('delivered', `the subnet is on ${hop.out} of ${name}`, hops);
    }
  }

  const found = network.entry(from);
  const entry = start && start !== found?.router ? { router: start, port: 0 } : found;
  if (entry) visit(entry.router, entry.port, []);
  else end('unknown-source', `no router has a subnet or a way out that holds ${formatAddress(from)}`, []);
  const truncated = branches.splice(MAX_BRANCHES).length > 0;
  const worst = branches.toSorted((a, b) => STATUSES.indexOf(a.status) - STATUSES.indexOf(b.status))[0]!;
  return { from: formatAddress(from), to: formatAddress(to), ...worst, branches, truncated };
}
