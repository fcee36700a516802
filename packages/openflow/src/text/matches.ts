/** Matches in the syntax of `ovs-ofctl`. */
import { FIELD_LIST, FIELDS, VLAN_PRESENT } from '../match/fields.ts';
import type { FieldName, PacketKey } from '../match/fields.ts';
import { Match } from '../match/match.ts';
import type { Masked } from '../match/match.ts';
import { hasPrerequisites } from '../match/prerequisites.ts';
import { EthType, IpProto } from '../model/constants.ts';
import { formatHex, formatIpv4, formatIpv6, formatMac, formatPort } from './addresses.ts';

/** The most specific come first. */
const PROTOCOLS: readonly (readonly [name: string, ethType: number, proto?: number])[] = [
  ['icmp', EthType.IPV4, IpProto.ICMP],
  ['tcp', EthType.IPV4, IpProto.TCP],
  ['udp', EthType.IPV4, IpProto.UDP],
  ['sctp', EthType.IPV4, IpProto.SCTP],
  ['icmp6', EthType.IPV6, IpProto.ICMPV6],
  ['tcp6', EthType.IPV6, IpProto.TCP],
  ['udp6', EthType.IPV6, IpProto.UDP],
  ['sctp6', EthType.IPV6, IpProto.SCTP],
  ['ip', EthType.IPV4],
  ['ipv6', EthType.IPV6],
  ['arp', EthType.ARP],
  ['rarp', EthType.RARP],
  ['mpls', EthType.MPLS],
  ['mplsm', EthType.MPLS_MULTICAST],
];

const OVS_NAMES: Partial<Record<FieldName, string>> = {
  eth_dst: 'dl_dst',
  eth_src: 'dl_src',
  eth_type: 'dl_type',
  vlan_pcp: 'dl_vlan_pcp',
  ip_ecn: 'nw_ecn',
  ip_proto: 'nw_proto',
  ipv4_src: 'nw_src',
  ipv4_dst: 'nw_dst',
  tcp_src: 'tp_src',
  tcp_dst: 'tp_dst',
  udp_src: 'tp_src',
  udp_dst: 'tp_dst',
  sctp_src: 'tp_src',
  sctp_dst: 'tp_dst',
  icmpv4_type: 'icmp_type',
  icmpv4_code: 'icmp_code',
  ipv6_flabel: 'ipv6_label',
  ipv6_nd_target: 'nd_target',
  ipv6_nd_sll: 'nd_sll',
  ipv6_nd_tll: 'nd_tll',
  tunnel_id: 'tun_id',
};

const IPV4_FIELDS: readonly FieldName[] = ['ipv4_src', 'ipv4_dst', 'arp_spa', 'arp_tpa'];
const HEX_FIELDS: readonly FieldName[] = ['metadata', 'tunnel_id', 'ipv6_flabel', 'ipv6_exthdr'];

export function formatValue(name: FieldName, value: bigint): string {
  if (FIELDS[name].bits === 48) return formatMac(Number(value));
  if (FIELDS[name].bits === 128) return formatIpv6(value);
  if (IPV4_FIELDS.includes(name)) return formatIpv4(Number(value));
  if (name === 'in_port' || name === 'in_phy_port') return formatPort(Number(value));
  if (name === 'eth_type') return formatHex(value, 4);
  return HEX_FIELDS.includes(name) ? formatHex(value) : String(value);
}

function formatMasked(name: FieldName, { value, mask }: Masked): string {
  const { bits, ones } = FIELDS[name];
  if (mask === ones) return formatValue(name, value);
  const isIp = bits === 128 || IPV4_FIELDS.includes(name);
  if (!isIp && bits !== 48) return `${formatHex(value)}/${formatHex(mask)}`;
  const wild = ones ^ mask;
  const isPrefix = isIp && (wild & (wild + 1n)) === 0n;
  return `${formatValue(name, value)}/${isPrefix ? bits - wild.toString(2).length : formatValue(name, mask)}`;
}

function formatField(match: Match, name: FieldName): string {
  const masked = match.get(name)!;
  if (name === 'vlan_vid' && masked.mask === FIELDS.vlan_vid.ones && masked.value >= VLAN_PRESENT) {
    return `dl_vlan=${Number(masked.value) - VLAN_PRESENT}`;
  }
  // The short names are ambiguous without their protocol.
  const label = hasPrerequisites(match, name) ? (OVS_NAMES[name] ?? name) : name;
  return `${label}=${formatMasked(name, masked)}`;
}

/** For example `tcp,in_port=1,nw_dst=10.0.0.0/8,tp_dst=80`. The match of every packet is `all`. */
export function formatMatch(match: Match): string {
  const ethType = match.exact('eth_type');
  const proto = match.exact('ip_proto');
  const protocol = PROTOCOLS.find((row) => row[1] === ethType && (row[2] ?? proto) === proto);
  const parts = match
    .fields()
    .filter((name) => !(name === 'eth_type' && protocol) && !(name === 'ip_proto' && protocol?.[2]))
    .map((name) => formatField(match, name));
  return [...(protocol ? [protocol[0]] : []), ...parts].join(',') || 'all';
}

/** A packet's headers, less those that are zero. */
export function formatKey(key: PacketKey): string {
  const whole = Match.ofKey(key);
  let shown = whole;
  for (const { name } of FIELD_LIST) {
    if (whole.get(name)!.value === 0n || !hasPrerequisites(whole, name)) shown = shown.without(name);
  }
  return shown.span === 0 ? 'dl_type=0x0000' : formatMatch(shown);
}
