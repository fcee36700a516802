import { EthType, formatIpv4 } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { MAX_REQUEST_CUBES, parseDpid, parseMatch, PortSet, readYaml, unknownWord } from '@flowprism/policy';
import { isUnnamedBridge } from '../discovery/topology.ts';
import { PATH_SCHEMA } from './schema.ts';
import { isName, NAME_RULE, quote, readHostIp, within } from './values.ts';
import type { Complain } from './values.ts';

export type WaypointDocument =
  | string
  | number
  | {
      switch?: string | number;
      in?: number;
      out?: number;
      router?: string;
      far_side?: string;
      vlan?: number;
    };

/** A path as it is written in a slice file or sent to the API. docs/hybrid.md describes each key. */
export interface PathDocument {
  readonly name?: string;
  readonly from: string;
  readonly to: string;
  readonly vlan?: number;
  readonly one_way?: boolean;
  readonly match?: unknown;
  readonly via?: readonly WaypointDocument[];
  readonly backups?: number | readonly (readonly WaypointDocument[])[];
  readonly balance?: 'hash' | 'round_robin' | 'least_loaded';
  readonly method?: 'magnet' | 'native';
  readonly steer?: 'auto' | 'rewrite' | 'arp';
  readonly label?: 'path' | 'pair' | 'tree';
  readonly standby?: boolean;
}

export interface SwitchWaypoint {
  /** A datapath id, or a legacy switch's name. */
  readonly switch: string;
  readonly in?: number;
  readonly out?: number;
}

export type Waypoint =
  SwitchWaypoint | { readonly router: number; readonly farSide: number; readonly vlan?: number };

export interface PathSpec extends Required<
  Pick<PathDocument, 'name' | 'vlan' | 'method' | 'steer' | 'label' | 'standby'>
> {
  readonly from: number;
  readonly to: number;
  readonly oneWay: boolean;
  /** Undefined for all traffic. */
  readonly flows?: readonly Match[];
  /** `via`, then the backups that were written out. */
  readonly routes: readonly (readonly Waypoint[])[];
  readonly computedBackups: number;
  readonly balance?: PathDocument['balance'];
  /** With its name filled in. */
  readonly document: PathDocument;
}

const MAX_CUBES = 64;

/** A path that cannot be understood. The message has one line for each fault. */
export class BadPath extends Error {}

/** For a document from code or from our own store, whose shape is known to be right. */
export function readPathDocument(document: PathDocument): PathSpec {
  const faults: string[] = [];
  const spec = readPath(document, (path, message) =>
    faults.push(path.length > 0 ? `${path.join('.')}: ${message}` : message),
  );
  if (faults.length > 0) throw new BadPath(faults.join('\n'));
  return spec;
}

/** Checks the shape of one path in YAML or JSON. Throws a FaultError. */
export function parsePathText(file: string, bytes: Buffer): PathDocument {
  return readYaml<PathDocument>({ file, bytes }, PATH_SCHEMA).value;
}

/** `legacyNames` are the declared switches, where a slip in one can be told from a switch not yet found. */
export function readPath(
  document: PathDocument,
  complain: Complain,
  legacyNames?: readonly string[],
): PathSpec {
  const {
    vlan = 0,
    via = [],
    backups = 0,
    balance,
    method = 'magnet',
    steer = 'auto',
    label = 'path',
  } = document;
  const from = readHostIp(document.from, within(complain, 'from'));
  const to = readHostIp(document.to, within(complain, 'to'));
  const name = document.name ?? `${formatIpv4(from)}-${formatIpv4(to)}${vlan ? `-v${vlan}` : ''}`;
  if (!isName(name)) complain(['name'], `${quote(name)} cannot name a path; ${NAME_RULE}`);
  if (from === to && from !== 0) complain(['to'], 'a path needs two different hosts; change from or to');
  const route = (waypoints: readonly WaypointDocument[], at: Complain) =>
    waypoints.map((waypoint, i) => readWaypoint(waypoint, within(at, i), legacyNames));
  const written = typeof backups === 'number' ? [] : backups;
  const spec: PathSpec = {
    name,
    from,
    to,
    vlan,
    oneWay: document.one_way ?? false,
    flows: readFlows(document.match, within(complain, 'match')),
    routes: [
      route(via, within(complain, 'via')),
      ...written.map((one, i) => route(one, within(complain, 'backups', i))),
    ],
    computedBackups: typeof backups === 'number' ? backups : 0,
    balance,
    method,
    steer,
    label,
    standby: document.standby ?? false,
    document: { ...document, name },
  };
  checkCombination(spec, complain);
  return spec;
}

function checkCombination(spec: PathSpec, complain: Complain): void {
  const { document, routes, computedBackups } = spec;
  const hasBackups = routes.length + computedBackups > 1;
  if (spec.method === 'native') {
    for (const key of ['match', 'balance', 'steer', 'label', 'one_way'] as const) {
      if (document[key])
        complain(
          [key],
          `method: native moves all traffic between the two hosts; remove ${key}, or use magnets`,
        );
    }
  }
  if (spec.steer === 'arp') {
    for (const key of ['match', 'balance'] as const) {
      if (document[key])
        complain([key], `steer: arp moves all traffic between the two hosts; remove ${key} or steer`);
    }
  }
  if (spec.balance && !hasBackups) complain(['balance'], 'balance needs more than one route; add backups');
  if (spec.label === 'tree' && (hasBackups || routes[0]!.some((waypoint) => 'switch' in waypoint))) {
    complain(
      ['label'],
      "label: tree follows the destination's shortest-path tree; remove via and backups, or label",
    );
  }
}

export function readFlows(match: unknown, complain: Complain): readonly Match[] | undefined {
  if (match === undefined) return undefined;
  try {
    const { cubes, ports } = parseMatch(match, MAX_REQUEST_CUBES);
    const flows = cubes.filter((cube) => cube.exact('eth_type') !== EthType.ARP);
    if (!ports.equals(PortSet.ALL)) complain([], 'the hosts decide the ingress port; remove in_port');
    else if (flows.length === 0) complain([], 'ARP itself cannot be steered; match other packets');
    else if (flows.length > MAX_CUBES)
      complain([], `it needs ${flows.length} rules, and the limit is ${MAX_CUBES}; split the path`);
    return flows.some((cube) => cube.span === 0) ? undefined : flows;
  } catch (error) {
    for (const line of (error as Error).message.split('\n')) complain([], line);
    return undefined;
  }
}

function readWaypoint(
  written: WaypointDocument,
  complain: Complain,
  legacyNames?: readonly string[],
): Waypoint {
  const { switch: name, router, ...rest } = typeof written === 'object' ? written : { switch: written };
  const strays = (...keys: (keyof typeof rest)[]) => keys.filter((key) => rest[key] !== undefined);
  if ((name === undefined) === (router === undefined)) {
    complain([], 'a waypoint is a switch or a router; give exactly one of those keys');
    return { switch: '' };
  }
  if (router !== undefined) {
    for (const key of strays('in', 'out')) complain([key], `a router has no ${key}; put it on a switch`);
    if (rest.far_side === undefined) complain([], "add far_side, the router's address in the other subnet");
    return {
      router: readHostIp(router, within(complain, 'router')),
      farSide: readHostIp(rest.far_side ?? router, within(complain, 'far_side')),
      vlan: rest.vlan,
    };
  }
  for (const key of strays('far_side', 'vlan')) complain([key], `${key} belongs to a router; remove it`);
  const dpid = parseDpid(name!);
  if (dpid) return { switch: dpid, in: rest.in, out: rest.out };
  const legacy = String(name);
  for (const key of strays('in', 'out'))
    complain([key], `${quote(legacy)} is no datapath id, and only OpenFlow switches take ports`);
  if (legacyNames && !legacyNames.includes(legacy) && !isUnnamedBridge(legacy)) {
    complain(
      [],
      legacyNames.length > 0
        ? unknownWord('switch', legacy.slice(0, 60), [...legacyNames])
        : `${quote(legacy)} is no datapath id; write one such as 0x1, or declare it under hybrid.topology.switches`,
    );
  }
  return { switch: legacy };
}
