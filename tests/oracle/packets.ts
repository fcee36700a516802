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

/** A random packet of the match, metadata aside. */
export function randomPacket(dice: Dice, within = Match.ALL): Packet {
  const packet = {};
  const draw = (name, values = VALUES[name]) => {
    if (within.span === 0 || !within.has(name)) return (packet[name] = dice.pick(values));
    const { value, mask } = within.get(name);
    const fitting = values.filter((candidate) => (BigInt(candidate) & mask) === value);
    const drawn = fitting.length > 0 ? dice.pick(fitting) : value;
    return (packet[name] = name.startsWith('ipv6') ? drawn : Number(drawn));
  };
  const drawAll = (...names) => names.forEach((name) => draw(name));

  drawAll('in_port', 'eth_src', 'eth_dst');
  if (draw('vlan_vid', [0, 0, 0, ...VALUES.vlan_vid]) !== 0) draw('vlan_pcp');
  const type = draw('eth_type', [...Array(5).fill(EthType.IPV4), EthType.ARP, EthType.IPV6, 0x1234]);
  if (type === EthType.ARP) drawAll('arp_op', 'arp_spa', 'arp_tpa');
  if (type === EthType.IPV4) drawAll('ipv4_src', 'ipv4_dst');
  else if (type === EthType.IPV6) drawAll('ipv6_src', 'ipv6_dst');
  else return packet;
  draw('ip_dscp');
  const proto = draw('ip_proto', [
    IpProto.TCP,
    IpProto.TCP,
    IpProto.UDP,
    type === EthType.IPV4 ? IpProto.ICMP : 47,
  ]);
  if (proto === IpProto.TCP) drawAll('tcp_src', 'tcp_dst');
  if (proto === IpProto.UDP) drawAll('udp_src', 'udp_dst');
  if (proto === IpProto.ICMP && type === EthType.IPV4) draw('icmpv4_type');
  return packet;
}

export function matchOf(packet: Packet): of.Match {
  return Object.entries(packet).reduce((match, [name, value]) => match.with(name, value), Match.ALL);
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
  const vlan = of.readEthernet(frame)?.vlan;
  return vlan ? vlan.vid | VLAN_PRESENT : 0;
}

const MARK = 'serial:';

/** The payload carries a serial number, by which a frame is known wherever it turns up. */
export function frameOf(packet: Packet, serial: number): Buffer {
  return of.buildFrame(of.keyOf(matchOf(packet)), Buffer.from(`${MARK}${serial};`));
}

export function serialOf(frame: Buffer): number {
  return parseInt(frame.toString('latin1', frame.indexOf(MARK) + MARK.length));
}
