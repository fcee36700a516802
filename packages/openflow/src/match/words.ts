import { FIELDS } from './fields.ts';

/** The first word of each field, or of each run of fields, for code that moves whole words. */
export const IN_PORT = FIELDS.in_port.word;
/** Three words: destination, then source. */
export const ETH_ADDRESSES = FIELDS.eth_dst.word;
/** The ethertype, then the VLAN tag as on the wire, with VLAN_PRESENT in place of its CFI bit. */
export const TYPE_AND_TAG = FIELDS.eth_type.word;
/** A byte each: IP protocol, traffic class, ICMPv4 type, ICMPv4 code. */
export const PROTO_AND_CLASS = FIELDS.ip_proto.word;
export const IPV4_SRC = FIELDS.ipv4_src.word;
export const IPV4_DST = FIELDS.ipv4_dst.word;
export const TCP_PORTS = FIELDS.tcp_src.word;
export const UDP_PORTS = FIELDS.udp_src.word;
export const SCTP_PORTS = FIELDS.sctp_src.word;
/** The ARP opcode, then the ICMPv6 type and code. */
export const OP_AND_ICMPV6 = FIELDS.arp_op.word;
export const ARP_SPA = FIELDS.arp_spa.word;
export const ARP_TPA = FIELDS.arp_tpa.word;
/** Three words: sender, then target. */
export const ARP_ADDRESSES = FIELDS.arp_sha.word;
/** Eight words: source, then destination. */
export const IPV6_ADDRESSES = FIELDS.ipv6_src.word;
/** The extension header flags in the top 9 bits, the flow label in the low 20. */
export const EXTHDR_AND_LABEL = FIELDS.ipv6_flabel.word;
export const ND_TARGET = FIELDS.ipv6_nd_target.word;
/** Three words: source, then target. */
export const ND_ADDRESSES = FIELDS.ipv6_nd_sll.word;
/** The label stack entry as on the wire, less its TTL. */
export const MPLS_ENTRY = FIELDS.mpls_label.word;
export const PBB_ISID = FIELDS.pbb_isid.word;
