/** What users write about routers, in a slice file's `hybrid.routers` and in API requests. */
import { DEFAULT_PRIORITY, EthType, flowMod, IpProto } from '@flowprism/openflow';
import { MAX_REQUEST_CUBES, parseDpid, parseMatch, parseRate } from '@flowprism/policy';
import type { JsonSchema, Path, Section } from '@flowprism/policy';
import { bitsOf, parseAddress, parsePrefix } from '../addresses/prefix.ts';
import type { Address, Prefix } from '../addresses/prefix.ts';
import { instructionsOf, verdictOf } from '../protocol/acl.ts';
import type { Selector } from '../protocol/messages.ts';
import type { ValidationSettings } from '../validation/source-validation.ts';
import { MAX_WINDOW_SECONDS } from '../views/traffic.ts';
import { wishKey } from './intents.ts';
import type { Wish } from './intents.ts';
import { Refused } from './refused.ts';
import type { Interest } from './subscriptions.ts';

export interface RouteSpec {
  readonly router: string;
  readonly prefix: string;
  readonly via: string | readonly string[];
  readonly interface?: string;
  readonly distance?: number;
}

export interface AclSpec {
  readonly router: string;
  readonly match: unknown;
  readonly action: 'drop' | 'permit';
  readonly dscp?: number;
  readonly priority?: number;
}

export interface RouterSettings {
  readonly routes?: readonly RouteSpec[];
  readonly acls?: readonly AclSpec[];
  readonly source_validation?: ValidationSettings;
}

export interface TrafficSpec {
  readonly from?: string;
  readonly to?: string;
  readonly protocol?: string | number;
  readonly fromPort?: number;
  readonly toPort?: number;
  readonly top?: number;
  readonly window?: number;
}

export interface SubscriptionSpec extends TrafficSpec {
  readonly kind: 'path' | 'traffic';
  readonly router?: string;
  readonly threshold?: string | number;
  readonly expiresIn?: number;
}

/** Ahead of every routing protocol, behind connected and static routes. */
const DEFAULT_DISTANCE = 10;
const MAX_PARTS = 64;
const PROTOCOLS = new Map(Object.entries(IpProto).map(([name, number]) => [name.toLowerCase(), number]));

const text = (example: string) => ({ type: 'string', maxLength: 200, examples: [example] });
const integer = (minimum: number, maximum: number) => ({ type: 'integer', minimum, maximum });
const mapping = (required: string[], properties: object) => ({
  type: 'object',
  additionalProperties: false,
  required,
  properties,
});

export const ROUTE_SCHEMA = mapping(['router', 'prefix', 'via'], {
  router: text('r1'),
  prefix: text('10.0.3.0/24'),
  via: {
    type: ['string', 'array'],
    items: text('10.1.2.2'),
    minItems: 1,
    maxItems: 12,
    examples: ['10.1.2.2'],
  },
  interface: text('eth2'),
  distance: integer(1, 254),
});

export const ACL_SCHEMA = mapping(['router', 'match', 'action'], {
  router: text('r1'),
  match: { type: ['string', 'object'], examples: ['tcp,nw_dst=10.0.3.0/24,tp_dst=23'] },
  action: { type: 'string', enum: ['drop', 'permit'] },
  dscp: integer(0, 63),
  priority: integer(0, 0xffff),
});

export const TRAFFIC_PROPERTIES = {
  from: text('10.0.1.0/24'),
  to: text('10.0.3.0/24'),
  protocol: { type: ['string', 'integer'], examples: ['tcp'] },
  fromPort: integer(1, 0xffff),
  toPort: integer(1, 0xffff),
  top: integer(1, 1000),
  window: integer(1, MAX_WINDOW_SECONDS),
};

export const SUBSCRIPTION_SCHEMA = mapping(['kind'], {
  kind: { type: 'string', enum: ['path', 'traffic'] },
  ...TRAFFIC_PROPERTIES,
  router: text('r1'),
  threshold: { type: ['string', 'number'], examples: ['10Mbit'] },
  expiresIn: integer(1, 86_400),
});

const ROUTERS_SCHEMA: JsonSchema = {
  description: 'Routes, ACLs and source address validation on routers that run an agent.',
  ...mapping([], {
    routes: { type: 'array', maxItems: 10_000, items: ROUTE_SCHEMA },
    acls: { type: 'array', maxItems: 10_000, items: ACL_SCHEMA },
    source_validation: mapping(['mode'], {
      mode: { type: 'string', enum: ['drop', 'report'] },
      trusted: { type: 'array', items: { ...text('r1:eth0'), pattern: '^[^:]+:.+$' } },
      grace_ms: integer(0, 600_000),
    }),
  }),
};

export const ROUTERS_SECTION: Section = {
  key: 'routers',
  schema: ROUTERS_SCHEMA,
  check: (value, { fault }) => void fileWishes(value as RouterSettings, fault),
};

/** A value that is wrong. `key` names it. */
export class BadSetting extends Refused {
  constructor(
    readonly key: string,
    problem: string,
  ) {
    super('invalid', `${key}: ${problem}`);
  }
}

function bad(key: string, problem: string): never {
  throw new BadSetting(key, problem);
}

export function readAddress(key: string, written = ''): Address {
  return (
    parseAddress(written) ??
    bad(key, `'${written}' is no IP address; write one such as 10.0.1.10 or fd00::10`)
  );
}

export function readPrefix(key: string, written: string): Prefix {
  return (
    parsePrefix(written) ??
    bad(key, `'${written}' is no prefix; write one without host bits, such as 10.0.3.0/24`)
  );
}

/** A datapath id may be written in any of its long forms. */
const routerOf = (written: string) => (/^0x|:/i.test(written) && parseDpid(written)) || written;

export function routeWish(given: RouteSpec): Wish {
  const prefix = readPrefix('prefix', given.prefix);
  const gateways = given.via === 'blackhole' ? [] : [given.via].flat().map((one) => readAddress('via', one));
  if (gateways.some((gateway) => bitsOf(gateway) < bitsOf(prefix.address)))
    bad('via', 'an IPv6 prefix needs an IPv6 next hop');
  const nextHops = [...new Set(gateways)].map((gateway) => ({ port: 0, gateway }));
  const rule = {
    type: 'routeMod',
    command: 'add',
    prefix,
    distance: given.distance ?? DEFAULT_DISTANCE,
    nextHops,
  } as const;
  return { router: routerOf(given.router), rule, interface: given.interface, given };
}

/** One for each header pattern and port of the match. */
export function aclWishes(given: AclSpec): Wish[] {
  const { action, dscp, priority = DEFAULT_PRIORITY } = given;
  if (action === 'drop' && dscp !== undefined)
    bad('dscp', 'a dropped packet cannot be marked; use action: permit');
  const { cubes, ports } = explained('match', () => parseMatch(given.match, MAX_REQUEST_CUBES));
  const families = [EthType.IPV4, EthType.IPV6] as number[];
  const routed = cubes.flatMap((cube) => {
    const type = cube.exact('eth_type');
    if (type !== undefined) return families.includes(type) ? cube : [];
    return dscp === undefined ? cube : families.map((family) => cube.with('eth_type', family));
  });
  if (routed.length === 0) bad('match', 'a router forwards only IPv4 and IPv6, and this matches neither');
  if (routed.length * (ports.isAll ? 1 : ports.size) > MAX_PARTS) {
    bad('match', `it expands to more than ${MAX_PARTS} rules; use prefixes or shorter lists`);
  }
  const matches = ports.isAll
    ? routed
    : [...ports].flatMap((port) => routed.map((cube) => cube.with('in_port', port)));
  return matches.map((match) => {
    const rule = flowMod({ priority, match, instructions: instructionsOf({ kind: action, dscp }) });
    explained('match', () => verdictOf(rule));
    return { router: routerOf(given.router), rule, given };
  });
}

function explained<Value>(key: string, read: () => Value): Value {
  try {
    return read();
  } catch (error) {
    if (error instanceof TypeError) throw error;
    return bad(key, (error as Error).message);
  }
}

/** The wishes of a slice file. `fault` hears of each entry that is wrong, by its path from `routers`. */
export function fileWishes(
  { routes = [], acls = [] }: RouterSettings,
  fault: (path: Path, message: string) => void,
): Wish[] {
  const wishes = new Map<string, Wish>();
  const read = (list: string, at: number, make: () => Wish[]) => {
    try {
      const made = make();
      if (made.some((wish) => wishes.has(wishKey(wish)))) {
        return fault(
          [list, at],
          `an earlier entry has the same ${list === 'routes' ? 'prefix' : 'match and priority'} on this router; remove one`,
        );
      }
      for (const wish of made) wishes.set(wishKey(wish), wish);
    } catch (error) {
      if (!(error instanceof BadSetting)) throw error;
      fault([list, at, error.key], error.message);
    }
  };
  routes.forEach((route, at) => read('routes', at, () => [routeWish(route)]));
  acls.forEach((acl, at) => read('acls', at, () => aclWishes(acl)));
  return [...wishes.values()];
}

export function readEnds(from: string | undefined, to: string | undefined): { from: Address; to: Address } {
  const ends = { from: readAddress('from', from), to: readAddress('to', to) };
  return bitsOf(ends.from) === bitsOf(ends.to)
    ? ends
    : bad('to', 'from and to must be both IPv4 or both IPv6');
}

export function trafficQuery({ from, to, protocol, fromPort, toPort, top = 10, window = 5 }: TrafficSpec) {
  const number = PROTOCOLS.get(String(protocol).toLowerCase()) ?? Number(protocol);
  if (protocol !== undefined && !(Number.isInteger(number) && number >= 1 && number <= 255)) {
    bad(
      'protocol',
      `'${protocol}' is none of ${[...PROTOCOLS.keys()].join(', ')}, nor a number from 1 to 255`,
    );
  }
  const selector: Selector = {
    from: from === undefined ? undefined : readPrefix('from', from),
    to: to === undefined ? undefined : readPrefix('to', to),
    protocol: protocol === undefined ? undefined : number,
    fromPort,
    toPort,
  };
  return { selector, top, windowSeconds: window };
}

export function interestOf(given: SubscriptionSpec): Interest {
  const { kind, from, to, router, expiresIn, ...rest } = given;
  if (kind === 'path') {
    const [stray] = Object.keys(rest);
    if (stray) bad(stray, 'a path subscription takes from, to, router and expiresIn');
    return { kind, ...readEnds(from, to), router, expiresIn, given };
  }
  if (router !== undefined) bad('router', 'a traffic subscription covers all routers');
  const rate =
    given.threshold === undefined ? undefined : explained('threshold', () => parseRate(given.threshold!));
  if (given.threshold !== undefined && !(rate && 'bitsPerSecond' in rate && rate.bitsPerSecond > 0)) {
    bad('threshold', 'write bits a second, such as 10Mbit');
  }
  const threshold = rate && 'bitsPerSecond' in rate ? rate.bitsPerSecond : undefined;
  return { kind, ...trafficQuery(given), threshold, expiresIn, given };
}
