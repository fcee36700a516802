/** OpenRouteFlow's messages, which travel as OpenFlow 1.3 experimenter messages. docs/routers.md has the bytes. */
import type { Address, Prefix } from '../addresses/prefix.ts';

/** 02:46:50 is a locally administered prefix, so no vendor's OUI can collide with it. */
export const ROUTE_FLOW = 0x00024650;

/** An agent's DESC. The number is the version of the protocol. */
export const ROUTER_DESC = { manufacturer: 'flowprism', hardware: 'OpenRouteFlow 1' } as const;

export function isRouterDesc(desc: { manufacturer: string; hardware: string }): boolean {
  return desc.manufacturer === ROUTER_DESC.manufacturer && desc.hardware === ROUTER_DESC.hardware;
}

export const ROUTER_NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$/;
export const MAX_NEXT_HOPS = 128;
export const MAX_ADDRESSES = 1024;
export const MAX_SELECTORS = 256;
/** Of a sampled frame: Ethernet, IPv6 and TCP headers fit. */
export const SAMPLE_BYTES = 80;
/** The rtnetlink protocol number of the routes that an agent installs. iproute2 assigns it to nobody. */
export const OWN_PROTOCOL = 213;

export interface RouterInfo {
  readonly name: string;
  readonly source: 'kernel' | 'fpm';
  readonly malformedFpm: number;
  readonly malformedSflow: number;
}

export interface Interface {
  /** The ifindex, which is also its OpenFlow port. */
  readonly port: number;
  readonly name: string;
  readonly up: boolean;
  readonly loopback: boolean;
  /** Each with its host bits, and the length of its subnet. */
  readonly addresses: readonly Prefix[];
}

export interface NextHop {
  /** In a Route_Mod, 0 leaves the choice to the router. */
  readonly port: number;
  /** None when the destination is on the link. */
  readonly gateway?: Address;
}

export interface Route {
  readonly prefix: Prefix;
  /** As in rtnetlink. */
  readonly protocol: number;
  /** Several for ECMP; none when the route discards its packets. */
  readonly nextHops: readonly NextHop[];
}

/** One step of a router's state. What is not repeated between `begin` and `end` is gone. */
export type Change =
  | { readonly kind: 'begin' | 'end' }
  | { readonly kind: 'router'; readonly info: RouterInfo }
  | { readonly kind: 'interface'; readonly interface: Interface }
  | { readonly kind: 'interfaceGone'; readonly port: number }
  | { readonly kind: 'route'; readonly route: Route }
  | { readonly kind: 'routeGone'; readonly prefix: Prefix };

export interface Sample {
  readonly inPort: number;
  readonly outPort: number;
  /** One packet in this many is sampled. */
  readonly rate: number;
  readonly frameLength: number;
  /** The start of the frame, from its Ethernet header, untagged. */
  readonly header: Buffer;
}

/** The flows of a subscription. What is absent is wild. */
export interface Selector {
  readonly from?: Prefix;
  readonly to?: Prefix;
  readonly protocol?: number;
  readonly fromPort?: number;
  readonly toPort?: number;
}

/** Replaces the connection's subscription. */
export interface Subscribe {
  readonly type: 'subscribe';
  readonly routes: boolean;
  /** Send the whole state again, even if it was sent before. */
  readonly resend: boolean;
  readonly selectors: readonly Selector[];
}

export interface RouteMod {
  readonly type: 'routeMod';
  readonly command: 'add' | 'delete';
  readonly prefix: Prefix;
  /** Administrative distance, 1 to 254: the lowest wins, and OSPF's is 110. */
  readonly distance: number;
  readonly nextHops: readonly NextHop[];
}

export type RouterMessage =
  | Subscribe
  | RouteMod
  | { readonly type: 'status'; readonly changes: readonly Change[] }
  | { readonly type: 'samples'; readonly samples: readonly Sample[] }
  /** The Route_Mod or Flow_Mod with this xid is in force. */
  | { readonly type: 'done' }
  /** The proxy took back a route that the slice no longer owns. */
  | { readonly type: 'routeRemoved'; readonly prefix: Prefix };

export const Subtype = {
  subscribe: 1,
  status: 2,
  samples: 3,
  routeMod: 4,
  done: 5,
  routeRemoved: 6,
} as const;

export const Tlv = {
  begin: 1,
  end: 2,
  router: 3,
  interface: 4,
  interfaceGone: 5,
  route: 6,
  routeGone: 7,
  sample: 8,
  selector: 9,
} as const;

const PROTOCOL_NAMES: Readonly<Record<number, string>> = {
  2: 'kernel',
  3: 'static',
  4: 'static',
  9: 'ra',
  11: 'zebra',
  12: 'bird',
  16: 'dhcp',
  42: 'babel',
  186: 'bgp',
  187: 'isis',
  188: 'ospf',
  189: 'rip',
  190: 'ripng',
  192: 'eigrp',
  196: 'static',
  [OWN_PROTOCOL]: 'flowprism',
};

export function protocolName({ protocol, nextHops }: Route): string {
  const onLink = nextHops.length > 0 && nextHops.every((hop) => hop.gateway === undefined);
  return protocol === 2 && onLink ? 'connected' : (PROTOCOL_NAMES[protocol] ?? String(protocol));
}
