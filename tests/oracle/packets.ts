/** Packets as plain objects, drawn from so few values that rules and policies meet often. */
import * as of from '@flowprism/openflow';
import { SeededRandom } from '../../packages/hybrid/src/graph/random.ts';

const { EthType, IpProto, Match, VLAN_PRESENT } = of;

export class Dice extends SeededRandom {
  chance(probability: number): boolean {
    return this.next() < probability;
  }

  /** From `min` to `max` results of `make`. */
  several<T>(min: number, max: number, make: () => T): T[] {
    return Array.from({ length: min + this.below(max - min + 1) }, make);
  }
}

/** Only the fields that the packet has. */
export type Packet = Partial<Record<of.FieldName, number | bigint>>;

export const PORTS = [1, 2, 3, 4, 5, 6];
const MACS = [0x020000000001, 0x020000000002, 0x060000000003];
const IPS = ['10.0.0.1', '10.0.0.2', '10.0.1.1', '10.1.0.1', '192.168.0.1'].map(of.parseIpv4);
const IPV6S = ['2001:db8::1', '2001:db8:1::1', 'fd00::1'].map(of.parseIpv6);
const L4_PORTS = [22, 80, 81, 83, 443];

export const VALUES = {
  in_port: PORTS,
  eth_src: MACS,
  eth_dst: [...MACS, of.BROADCAST_MAC],
  vlan_vid: [10, 11, 12, 20].map((vid) => vid | VLAN_PRESENT),
  vlan_pcp: [0, 5],
  ip_dscp: [0, 10],
  ipv4_src: IPS,
  ipv4_dst: IPS,
  ipv6_src: IPV6S,
  ipv6_dst: IPV6S,
  arp_op: [1, 2],
  arp_spa: IPS,
  arp_tpa: IPS,
  tcp_src: L4_PORTS,
  tcp_dst: L4_PORTS,
  udp_src: L4_PORTS,
  udp_dst: L4_PORTS,
  icmpv4_type: [0, 8],
};

export const LINK_FIELDS = ['in_port', 'eth_src', 'eth_dst', 'eth_type', 'vlan_vid', 'vlan_pcp'];

function drawField(dice: Dice, within: of.Match, name: of.FieldName, values = VALUES[name]) {
  if (within.span === 0 || !within.has(name)) return dice.pick(values);
  const { value, mask } = within.get(name);
  const fitting = values.filter((candidate) => (BigInt(candidate) & mask) === value);
  const drawn = fitting.length > 0 ? dice.pick(fitting) : value;
  return name.startsWith('ipv6') ? drawn : Number(drawn);
}

const TAGS = [0, 0, 0, ...VALUES.vlan_vid];
const TYPES = [...Array(5).fill(EthType.IPV4), EthType.ARP, EthType.IPV6, 0x1234];
const ABOVE_TYPE = {
  [EthType.ARP]: ['arp_op', 'arp_spa', 'arp_tpa'],
  [EthType.IPV4]: ['ipv4_src', 'ipv4_dst', 'ip_dscp'],
  [EthType.IPV6]: ['ipv6_src', 'ipv6_dst', 'ip_dscp'],
};
const ABOVE_IP = {
  [IpProto.TCP]: ['tcp_src', 'tcp_dst'],
  [IpProto.UDP]: ['udp_src', 'udp_dst'],
  [IpProto.ICMP]: ['icmpv4_type'],
};

/** A random packet of the match, metadata aside. */
export function randomPacket(dice: Dice, within = Match.ALL): Packet {
  const packet: Packet = {};
  for (const name of ['in_port', 'eth_src', 'eth_dst']) packet[name] = drawField(dice, within, name);
  packet.vlan_vid = drawField(dice, within, 'vlan_vid', TAGS);
  if (packet.vlan_vid !== 0) packet.vlan_pcp = drawField(dice, within, 'vlan_pcp');
  packet.eth_type = drawField(dice, within, 'eth_type', TYPES);
  for (const name of ABOVE_TYPE[packet.eth_type] ?? []) packet[name] = drawField(dice, within, name);
  if (!('ip_dscp' in packet)) return packet;
  const other = packet.eth_type === EthType.IPV4 ? IpProto.ICMP : 47;
  packet.ip_proto = drawField(dice, within, 'ip_proto', [IpProto.TCP, IpProto.TCP, IpProto.UDP, other]);
  for (const name of ABOVE_IP[packet.ip_proto] ?? []) packet[name] = drawField(dice, within, name);
  return packet;
}

const fixed = new Map<string, of.Match>();

export function matchOf(packet: Packet): of.Match {
  const match = new Match();
  for (const name in packet) {
    const text = `${name} ${packet[name]}`;
    const field = fixed.get(text) ?? fixed.set(text, Match.ALL.with(name, packet[name])).get(text);
    for (let word = 0; word < field.span; word++) match.put(word, field.valueAt(word), field.maskAt(word));
  }
  return match;
}

export function packetOf(frame: Buffer, inPort: number): Packet {
  const whole = Match.ofKey(of.packetKey(frame, inPort));
  const names = ['eth_type', 'ip_proto', ...Object.keys(VALUES)].filter((name) =>
    of.hasPrerequisites(whole, name),
  );
  return Object.fromEntries(
    names.map((name) => [name, name.startsWith('ipv6') ? whole.get(name).value : whole.exact(name)]),
  );
}

export function vlanOf(frame: Buffer): number {
  return frame.readUInt16BE(12) === EthType.VLAN ? (frame.readUInt16BE(14) & 0xfff) | VLAN_PRESENT : 0;
}

const MARK = 'serial:';

/** The payload carries a serial number, by which a frame is known wherever it turns up. Some frames are longer than a default miss. */
export function frameOf(packet: Packet, serial: number): Buffer {
  return of.buildFrame(
    of.keyOf(matchOf(packet)),
    Buffer.from(`${MARK}${serial};`.padEnd(serial % 8 === 0 ? 120 : 0)),
  );
}

export function serialOf(frame: Buffer): number {
  return parseInt(frame.toString('latin1', frame.indexOf(MARK) + MARK.length));
}
