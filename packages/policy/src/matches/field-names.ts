import { EthType, FIELD_LIST, IpProto } from '@flowprism/openflow';
import type { FieldName } from '@flowprism/openflow';

/**
 * What a key may stand for. Each choice brings its prerequisites, and those that the rest of the match
 * contradicts fall away. `fields` always apply, and `ifNamed` only when the match names their protocol.
 */
export interface Meaning {
  readonly fields: readonly FieldName[];
  readonly ifNamed?: readonly FieldName[];
}

const one = (...fields: FieldName[]): Meaning => ({ fields });

/** The names of `ovs-ofctl`, and those that mean source or destination. */
const ALIASES: Record<string, Meaning> = {
  mac: one('eth_src', 'eth_dst'),
  ip: one('ipv4_src', 'ipv4_dst', 'arp_spa', 'arp_tpa', 'ipv6_src', 'ipv6_dst'),
  tcp_port: one('tcp_src', 'tcp_dst'),
  udp_port: one('udp_src', 'udp_dst'),
  dl_src: one('eth_src'),
  dl_dst: one('eth_dst'),
  dl_type: one('eth_type'),
  dl_vlan: one('vlan_vid'),
  dl_vlan_pcp: one('vlan_pcp'),
  nw_src: one('ipv4_src', 'arp_spa'),
  nw_dst: one('ipv4_dst', 'arp_tpa'),
  ip_src: one('ipv4_src'),
  ip_dst: one('ipv4_dst'),
  nw_proto: { fields: ['ip_proto'], ifNamed: ['arp_op'] },
  nw_tos: one('ip_dscp'),
  nw_ecn: one('ip_ecn'),
  tp_src: { fields: ['tcp_src', 'udp_src'], ifNamed: ['sctp_src', 'icmpv4_type', 'icmpv6_type'] },
  tp_dst: { fields: ['tcp_dst', 'udp_dst'], ifNamed: ['sctp_dst', 'icmpv4_code', 'icmpv6_code'] },
  icmp_type: { fields: ['icmpv4_type'], ifNamed: ['icmpv6_type'] },
  icmp_code: { fields: ['icmpv4_code'], ifNamed: ['icmpv6_code'] },
  ipv6_label: one('ipv6_flabel'),
  nd_target: one('ipv6_nd_target'),
  nd_sll: one('ipv6_nd_sll'),
  nd_tll: one('ipv6_nd_tll'),
  tun_id: one('tunnel_id'),
};

/** Ownership is settled as a packet enters the switch, where these say nothing yet. */
export const UNSLICEABLE: readonly string[] = ['metadata', 'in_phy_port'];

export const MEANINGS: ReadonlyMap<string, Meaning> = new Map([
  ...Object.entries(ALIASES),
  ...FIELD_LIST.filter(({ name }) => !UNSLICEABLE.includes(name)).map(
    ({ name }) => [name, one(name)] as const,
  ),
]);

export const ETH_TYPES: ReadonlyMap<string, number> = new Map([
  ['ip', EthType.IPV4],
  ['ipv4', EthType.IPV4],
  ['ipv6', EthType.IPV6],
  ['arp', EthType.ARP],
  ['rarp', EthType.RARP],
  ['mpls', EthType.MPLS],
  ['mplsm', EthType.MPLS_MULTICAST],
  ['lldp', EthType.LLDP],
]);

export const IP_PROTOCOLS: ReadonlyMap<string, number> = new Map([
  ['icmp', IpProto.ICMP],
  ['tcp', IpProto.TCP],
  ['udp', IpProto.UDP],
  ['sctp', IpProto.SCTP],
  ['icmp6', IpProto.ICMPV6],
  ['icmpv6', IpProto.ICMPV6],
]);

/** The bare words of an `ovs-ofctl` string, as an ethertype and perhaps an IP protocol. */
export const PROTOCOL_WORDS: ReadonlyMap<string, readonly [number, number?]> = new Map([
  ...Array.from(ETH_TYPES, ([name, type]): [string, [number, number?]] => [name, [type]]),
  ['icmp', [EthType.IPV4, IpProto.ICMP]],
  ['tcp', [EthType.IPV4, IpProto.TCP]],
  ['udp', [EthType.IPV4, IpProto.UDP]],
  ['sctp', [EthType.IPV4, IpProto.SCTP]],
  ['icmp6', [EthType.IPV6, IpProto.ICMPV6]],
  ['tcp6', [EthType.IPV6, IpProto.TCP]],
  ['udp6', [EthType.IPV6, IpProto.UDP]],
  ['sctp6', [EthType.IPV6, IpProto.SCTP]],
]);
