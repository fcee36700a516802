import { PrefixMap } from '../addresses/prefix-map.ts';
import { contains, formatAddress, isUnroutable, prefixOf, subnetOf } from '../addresses/prefix.ts';
import type { Address } from '../addresses/prefix.ts';
import type { Interface, NextHop } from '../protocol/messages.ts';
import type { RouterTable } from '../tables/router-table.ts';

export interface Router {
  readonly dpid: string;
  /** Unique in its network. */
  readonly name: string;
  readonly table: RouterTable;
}

/** An interface of a router. */
export interface Attachment {
  readonly router: Router;
  readonly link: Interface;
}

export interface Connection {
  readonly from: { readonly router: string; readonly interface: string };
  /** Only the address is known of a gateway that runs no agent. */
  readonly to: {
    readonly router: string | null;
    readonly interface: string | null;
    readonly address: string;
  };
  /** How many of the router's routes lead this way. */
  readonly routes: number;
}

interface Index {
  readonly owners: Map<Address, Attachment[]>;
  readonly subnets: PrefixMap<Attachment[]>;
}

export function interfaceName(router: Router, port: number): string {
  return router.table.interfaces.get(port)?.name ?? `if${port}`;
}

/** The routers whose tables are known, and how their interfaces meet. */
export class Network {
  private readonly byName = new Map<string, Router>();
  private cached: Index | undefined;

  /** In order of name. */
  get routers(): Router[] {
    return [...this.byName.values()].sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }));
  }

  find(nameOrDpid: string): Router | undefined {
    return this.byName.get(nameOrDpid) ?? this.routers.find((router) => router.dpid === nameOrDpid);
  }

  add(dpid: string, table: RouterTable): Router {
    const given = table.info?.name ?? dpid;
    const router = { dpid, table, name: this.byName.has(given) ? `${given}@${dpid}` : given };
    this.byName.set(router.name, router);
    this.interfacesChanged();
    return router;
  }

  remove(router: Router): void {
    this.byName.delete(router.name);
    this.interfacesChanged();
  }

  interfacesChanged(): void {
    this.cached = undefined;
  }

  /** The other router that a packet for `address` reaches when it leaves by `port`. */
  neighbour(router: Router, port: number, address: Address | undefined): Attachment | undefined {
    const owners = (address && this.index.owners.get(address)) || [];
    const others = owners.filter((owner) => owner.router !== router);
    if (others.length < 2) return others[0];
    // fe80::1 may be on every link: the right one shares a subnet with our end.
    const ours = router.table.interfaces.get(port)?.addresses.filter((own) => !isUnroutable(own)) ?? [];
    return others.find(({ link }) =>
      link.addresses.some((its) => ours.some((own) => contains(subnetOf(own), its.address))),
    );
  }

  owns(router: Router, address: Address): boolean {
    return this.index.owners.get(address)?.some((owner) => owner.router === router) ?? false;
  }

  /**
   * Where packets from this address enter the network: at the router that has it, else on its subnet,
   * else where the most specific route to it leaves. Port 0 is the router itself.
   */
  entry(from: Address): { router: Router; port: number } | undefined {
    const own = this.index.owners.get(from)?.[0];
    if (own) return { router: own.router, port: 0 };
    const subnet = this.index.subnets.longest(from)?.[0];
    if (subnet) return { router: subnet.router, port: subnet.link.port };
    const exits = this.routers.flatMap((router) => {
      const route = router.table.routes.longest(from);
      const hop = route?.nextHops.find((candidate) => this.leaves(router, candidate));
      return route && hop ? { router, port: hop.port, length: route.prefix.length } : [];
    });
    return exits.sort((a, b) => b.length - a.length)[0];
  }

  /** Whether the hop leads to hosts, or to a gateway outside the view. */
  leaves(router: Router, hop: NextHop): boolean {
    return !this.neighbour(router, hop.port, hop.gateway);
  }

  /** The paper's algorithm 1. Tables count their next hops as they change, so no route is visited. */
  connections(): Connection[] {
    return this.routers.flatMap((router) => {
      const counts = new Map<string, { port: number; gateway: Address; routes: number }>();
      for (const { nextHops, routes } of router.table.nextHopSets()) {
        for (const { port, gateway } of nextHops) {
          const key = `${port} ${gateway}`;
          if (gateway) counts.set(key, { port, gateway, routes: routes + (counts.get(key)?.routes ?? 0) });
        }
      }
      const sorted = [...counts.values()].sort((a, b) => a.port - b.port || (a.gateway < b.gateway ? -1 : 1));
      return sorted.map(({ port, gateway, routes }) => {
        const far = this.neighbour(router, port, gateway);
        return {
          from: { router: router.name, interface: interfaceName(router, port) },
          to: {
            router: far?.router.name ?? null,
            interface: far?.link.name ?? null,
            address: formatAddress(gateway),
          },
          routes,
        };
      });
    });
  }

  private get index(): Index {
    if (this.cached) return this.cached;
    const index: Index = { owners: new Map(), subnets: new PrefixMap() };
    for (const router of this.routers) {
      for (const link of router.table.interfaces.values()) {
        for (const own of link.addresses) {
          if (link.loopback && isUnroutable(prefixOf(own.address))) continue;
          index.owners.set(own.address, [...(index.owners.get(own.address) ?? []), { router, link }]);
          if (!link.up || link.loopback || isUnroutable(own)) continue;
          index.subnets.set(subnetOf(own), [...(index.subnets.get(subnetOf(own)) ?? []), { router, link }]);
        }
      }
    }
    return (this.cached = index);
  }
}
