/**
 * Random slices, and the naive reading of them. Each condition is a line of a slice file next to a
 * predicate that says what it means; nothing here comes from the policy package.
 */
import * as of from '@flowprism/openflow';
import { type Dice, type Packet, PORTS, VALUES } from './packets.ts';

interface Condition {
  yaml: object;
  /** The fields that it reads. */
  fields: string[];
  holds(packet: Packet): boolean;
}

interface Rule {
  action: 'allow' | 'deny' | 'read-only';
  conditions: Condition[];
  ports?: number[];
  priority?: number;
}

export interface Slice {
  name: string;
  priority: number;
  /** Undefined for every port. */
  ports?: number[];
  rules: Rule[];
  rewrites: 'inside' | 'anywhere';
}

/** Holds when any of the fields passes the test. */
const anyOf = (yaml, fields, test): Condition => ({
  yaml,
  fields: fields.split(' '),
  holds: (packet) => fields.split(' ').some((field) => field in packet && test(packet[field])),
});
const among =
  (...values) =>
  (value) =>
    values.includes(value);
const tagged = (...vids) => among(...vids.map((vid) => vid | of.VLAN_PRESENT));
const starts =
  (...prefixes) =>
  (address) =>
    prefixes.some((prefix) => `${of.formatIpv4(address)}.`.startsWith(prefix));

const LINK = [
  anyOf({ vlan_vid: 10 }, 'vlan_vid', tagged(10)),
  anyOf({ vlan_vid: '10-12' }, 'vlan_vid', tagged(10, 11, 12)),
  anyOf({ dl_vlan: [11, 20] }, 'vlan_vid', tagged(11, 20)),
  anyOf({ eth_src: '02:00:00:00:00:01' }, 'eth_src', among(0x020000000001)),
  anyOf({ mac: '02:00:00:00:00:02' }, 'eth_src eth_dst', among(0x020000000002)),
];
const ADDRESS = [
  anyOf({ ip: '10.0.0.0/24' }, 'ipv4_src ipv4_dst arp_spa arp_tpa', starts('10.0.0.')),
  anyOf(
    { ip: ['10.0.0.2', '10.1.0.0/16'] },
    'ipv4_src ipv4_dst arp_spa arp_tpa',
    starts('10.0.0.2.', '10.1.'),
  ),
  anyOf({ nw_src: '10.0.0.0/8' }, 'ipv4_src arp_spa', starts('10.')),
  anyOf({ nw_dst: '10.0.0.0/16' }, 'ipv4_dst arp_tpa', starts('10.0.')),
  anyOf({ ipv4_dst: '192.168.0.1' }, 'ipv4_dst', starts('192.168.0.1.')),
  anyOf({ eth_type: '0x0800' }, 'eth_type', among(0x0800)),
];
const ADDRESS13 = [
  anyOf({ ipv6_dst: '2001:db8::/32' }, 'ipv6_dst', (address) => address >> 96n === 0x20010db8n),
];
const TRANSPORT = [
  anyOf({ tcp_port: 80 }, 'tcp_src tcp_dst', among(80)),
  anyOf({ tcp_dst: '80-82' }, 'tcp_dst', among(80, 81, 82)),
  anyOf({ udp_src: [22, 443] }, 'udp_src', among(22, 443)),
  anyOf({ ip_proto: 6 }, 'ip_proto', among(6)),
];

function somePorts(dice: Dice, min: number): number[] {
  return dice
    .shuffled(PORTS)
    .slice(dice.below(PORTS.length - min + 1))
    .sort();
}

/** `rank` is the slice's own, from 0 to 9. It ends each of its priorities, so that no two slices tie. */
export function randomSlice(
  dice: Dice,
  name: string,
  rank: number,
  switchVersion: of.Version,
  action = 'allow',
): Slice {
  const addresses = switchVersion === of.OF10 ? ADDRESS : [...ADDRESS, ...ADDRESS13];
  const priority = () => 10 * dice.below(10) + rank;
  const ports = dice.chance(0.5) ? somePorts(dice, 3) : undefined;
  const rule = (verb): Rule => {
    const kinds = dice.shuffled([LINK, addresses, TRANSPORT]).slice(0, dice.pick([1, 1, 1, 2, 2]));
    return {
      action: verb,
      conditions: kinds.map((kind) => dice.pick(kind)),
      ports: dice.chance(0.15) ? dice.shuffled(ports ?? PORTS).slice(0, 2 + dice.below(2)) : undefined,
      priority: verb === 'allow' && dice.chance(0.15) ? priority() : undefined,
    };
  };
  const rules = dice.several(0, 2, () => rule(dice.chance(0.4) ? 'deny' : action));
  const catchAll = dice.chance(0.25);
  rules.push(catchAll ? { action, conditions: [] } : rule(action));
  return {
    name,
    priority: catchAll && dice.chance(0.8) ? rank : priority(),
    ports,
    rules,
    rewrites: dice.pick(['inside', 'anywhere']),
  };
}

export function sliceFile({ priority, ports, rules, rewrites }: Slice): object {
  const flowspace = rules.map((rule) => {
    const match = Object.assign(
      {},
      rule.ports && { in_port: rule.ports },
      ...rule.conditions.map(({ yaml }) => yaml),
    );
    return { [rule.action]: Object.keys(match).length > 0 ? match : 'all', priority: rule.priority };
  });
  return { priority, topology: ports && [{ switch: 'all', ports }], flowspace, rewrites };
}

const onPort = (ports, packet) => !ports || ports.includes(packet.in_port);

/** The rule that decides what the slice may do with the packet. */
export function verdict(slice: Slice, packet: Packet): Rule | undefined {
  if (!onPort(slice.ports, packet)) return undefined;
  return slice.rules.find(
    (rule) => onPort(rule.ports, packet) && rule.conditions.every(({ holds }) => holds(packet)),
  );
}

export function ownerOf(slices: Slice[], packet: Packet): string | undefined {
  let best;
  for (const slice of slices) {
    const rule = verdict(slice, packet);
    const priority = rule?.priority ?? slice.priority;
    if (rule?.action === 'allow' && !(best?.priority > priority)) best = { name: slice.name, priority };
  }
  return best?.name;
}

/** Those of its topology on which one of its rules can match. */
export function portsOf(slice: Slice): number[] {
  const rules = slice.rules.filter((rule) => rule.action !== 'deny');
  return [...PORTS, of.Port.LOCAL].filter(
    (port) =>
      onPort(slice.ports, { in_port: port }) && rules.some((rule) => onPort(rule.ports, { in_port: port })),
  );
}

/** The header fields on which any slice's flowspace depends. */
export function decidingFields(slices: Slice[]): Set<string> {
  return new Set(
    slices.flatMap(({ rules }) =>
      rules.flatMap(({ conditions }) => conditions.flatMap(({ fields }) => fields)),
    ),
  );
}

const exits = new WeakMap<Slice, Map<string, boolean>>();

/** A slice that has a port for some VLANs only may send no other VLAN out of it. It is asked for every frame. */
export function mayLeave(slice: Slice, vid: number, port: number): boolean {
  const known = exits.get(slice) ?? exits.set(slice, new Map()).get(slice);
  if (!known.has(`${vid} ${port}`)) known.set(`${vid} ${port}`, isExit(slice, vid, port));
  return known.get(`${vid} ${port}`);
}

function isExit(slice: Slice, vid: number, port: number): boolean {
  const carries = (vlan_vid, in_port) =>
    slice.rules.some(
      ({ action, ports, conditions }) =>
        action === 'allow' &&
        onPort(ports, { in_port }) &&
        conditions.every(({ fields, holds }) => fields[0] !== 'vlan_vid' || holds({ vlan_vid })),
    );
  const own = portsOf(slice);
  const even = () =>
    [0, ...VALUES.vlan_vid].every((each) =>
      own.every((other) => carries(each, other) === carries(each, own[0])),
    );
  return own.includes(port) && (carries(vid, port) || even());
}
