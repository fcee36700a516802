/** Reads the kernel's interfaces and main routing table through iproute2. */
import { parseAddress, prefixKey } from '../addresses/prefix.ts';
import { MAX_ADDRESSES } from '../protocol/messages.ts';
import type { Interface, Route } from '../protocol/messages.ts';
import { parseNetlink } from './netlink.ts';
import type { NetlinkRoute } from './netlink.ts';
import { run } from './programs.ts';
import type { IpQuestions } from './programs.ts';

export interface Link extends Interface {
  readonly mac: number;
}

interface IpLink {
  ifindex: number;
  ifname: string;
  flags: string[];
  address?: string;
  addr_info: { local?: string; prefixlen: number; dadfailed?: boolean }[];
}

export async function readLinks(ip: IpQuestions): Promise<Link[]> {
  const links = JSON.parse(await ip.ask('address show')) as IpLink[];
  return links.map(({ ifindex, ifname, flags, address = '', addr_info }) => ({
    port: ifindex,
    name: ifname,
    up: flags.includes('UP') && flags.includes('LOWER_UP'),
    loopback: flags.includes('LOOPBACK'),
    mac: /^(\w\w:){5}\w\w$/.test(address) ? parseInt(address.replaceAll(':', ''), 16) : 0,
    addresses: addr_info.slice(0, MAX_ADDRESSES).flatMap(({ local = '', prefixlen, dadfailed }) => {
      const own = parseAddress(local);
      return own === undefined || dadfailed ? [] : { address: own, length: prefixlen };
    }),
  }));
}

/** `ip route save` writes a magic number, then the kernel's own messages. */
const MAGIC_BYTES = 4;

/** For each prefix, the route that the kernel uses: the first live one of the lowest metric. */
export async function readRoutes(): Promise<Iterable<Route>> {
  // Only `table all` gives both families at once.
  const saved = await run('ip', ['route', 'save', 'table', 'all']);
  const best = new Map<string, NetlinkRoute>();
  for (const route of parseNetlink(saved.subarray(MAGIC_BYTES))) {
    if (route.kind !== 'route' || (route.nextHops.length === 0 && !route.discards)) continue;
    const key = prefixKey(route.prefix);
    if (route.metric < (best.get(key)?.metric ?? Infinity)) best.set(key, route);
  }
  return best.values();
}
