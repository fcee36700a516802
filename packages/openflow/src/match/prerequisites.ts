/** What a match must fix before it may name a field (OpenFlow 1.3, table 11). */
import { EthType, Icmpv6Type, IpProto } from '../model/constants.ts';
import { FIELD_LIST, FIELDS, VLAN_PRESENT } from './fields.ts';
import type { FieldName } from './fields.ts';
import { Match } from './match.ts';
import { IN_PORT, OP_AND_ICMPV6, PROTO_AND_CLASS, TYPE_AND_TAG } from './words.ts';

const PORT = 1 << 0;
const TAGGED = 1 << 1;
const IP = 1 << 2;
const IPV4 = 1 << 3;
const IPV6 = 1 << 4;
const ARP = 1 << 5;
const MPLS = 1 << 6;
const PBB = 1 << 7;
const TCP = 1 << 8;
const UDP = 1 << 9;
const SCTP = 1 << 10;
const ICMPV4 = 1 << 11;
const ICMPV6 = 1 << 12;
const ND = 1 << 13;
const SOLICIT = 1 << 14;
const ADVERT = 1 << 15;

const ofType = (...types: number[]) => types.map((type) => Match.ALL.with('eth_type', type));
const ip = ofType(EthType.IPV4, EthType.IPV6);
const over = (cubes: Match[], proto: number) => cubes.map((cube) => cube.with('ip_proto', proto));
const icmpv6 = over(ofType(EthType.IPV6), IpProto.ICMPV6);
const solicit = icmpv6[0]!.with('icmpv6_type', Icmpv6Type.NEIGHBOR_SOLICIT);
const advert = icmpv6[0]!.with('icmpv6_type', Icmpv6Type.NEIGHBOR_ADVERT);

const CONDITIONS: readonly (readonly [bit: number, cubes: Match[], fields: FieldName[]])[] = [
  [PORT, [Match.ALL], ['in_phy_port']],
  [TAGGED, [Match.ALL.with('vlan_vid', VLAN_PRESENT, VLAN_PRESENT)], ['vlan_pcp']],
  [IP, ip, ['ip_dscp', 'ip_ecn', 'ip_proto']],
  [IPV4, ofType(EthType.IPV4), ['ipv4_src', 'ipv4_dst']],
  [IPV6, ofType(EthType.IPV6), ['ipv6_src', 'ipv6_dst', 'ipv6_flabel', 'ipv6_exthdr']],
  [ARP, ofType(EthType.ARP), ['arp_op', 'arp_spa', 'arp_tpa', 'arp_sha', 'arp_tha']],
  [MPLS, ofType(EthType.MPLS, EthType.MPLS_MULTICAST), ['mpls_label', 'mpls_tc', 'mpls_bos']],
  [PBB, ofType(EthType.PBB), ['pbb_isid']],
  [TCP, over(ip, IpProto.TCP), ['tcp_src', 'tcp_dst']],
  [UDP, over(ip, IpProto.UDP), ['udp_src', 'udp_dst']],
  [SCTP, over(ip, IpProto.SCTP), ['sctp_src', 'sctp_dst']],
  [ICMPV4, over(ofType(EthType.IPV4), IpProto.ICMP), ['icmpv4_type', 'icmpv4_code']],
  [ICMPV6, icmpv6, ['icmpv6_type', 'icmpv6_code']],
  [ND, [solicit, advert], ['ipv6_nd_target']],
  [SOLICIT, [solicit], ['ipv6_nd_sll']],
  [ADVERT, [advert], ['ipv6_nd_tll']],
];

const conditionOf = (field: FieldName) => CONDITIONS.find(([, , fields]) => fields.includes(field));

/** By OXM number, the bit of `conditionsMet` that the field needs, or 0. */
export const CONDITION_NEEDED = Int32Array.from(FIELD_LIST, (field) => conditionOf(field.name)?.[0] ?? 0);

/**
 * The cubes of which a match must lie in one to name this field: `[Match.ALL]` when there is no condition.
 * No cube can say that `in_phy_port` needs some `in_port`; `hasPrerequisites` checks that too.
 */
export function prerequisites(field: FieldName): Match[] {
  return [...(conditionOf(field)?.[1] ?? [Match.ALL])];
}

/** As in Open vSwitch, the ARP fields are also allowed on RARP. */
export function hasPrerequisites(match: Match, field: FieldName): boolean {
  return (CONDITION_NEEDED[FIELDS[field].oxm]! & ~conditionsMet(match)) === 0;
}

export function conditionsMet(match: Match): number {
  const value = match.valueAt(TYPE_AND_TAG);
  const met = (match.maskAt(IN_PORT) === -1 ? PORT : 0) | (value & VLAN_PRESENT ? TAGGED : 0);
  if (match.maskAt(TYPE_AND_TAG) >>> 16 !== 0xffff) return met;
  switch (value >>> 16) {
    case EthType.IPV4:
      return met | IP | IPV4 | (transportConditions(match) & (TCP | UDP | SCTP | ICMPV4));
    case EthType.IPV6:
      return met | IP | IPV6 | (transportConditions(match) & ~ICMPV4);
    case EthType.ARP:
    case EthType.RARP:
      return met | ARP;
    case EthType.MPLS:
    case EthType.MPLS_MULTICAST:
      return met | MPLS;
    case EthType.PBB:
      return met | PBB;
    default:
      return met;
  }
}

function transportConditions(match: Match): number {
  if (match.maskAt(PROTO_AND_CLASS) >>> 24 !== 0xff) return 0;
  switch (match.valueAt(PROTO_AND_CLASS) >>> 24) {
    case IpProto.TCP:
      return TCP;
    case IpProto.UDP:
      return UDP;
    case IpProto.SCTP:
      return SCTP;
    case IpProto.ICMP:
      return ICMPV4;
    case IpProto.ICMPV6: {
      if ((match.maskAt(OP_AND_ICMPV6) & 0xff00) !== 0xff00) return ICMPV6;
      const type = (match.valueAt(OP_AND_ICMPV6) >> 8) & 0xff;
      if (type === Icmpv6Type.NEIGHBOR_SOLICIT) return ICMPV6 | ND | SOLICIT;
      return type === Icmpv6Type.NEIGHBOR_ADVERT ? ICMPV6 | ND | ADVERT : ICMPV6;
    }
    default:
      return 0;
  }
}
