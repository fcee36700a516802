/** How each basic OXM field looks on the wire. */
import { FIELD_LIST, FIELDS } from '../../match/fields.ts';
import type { Field, FieldName } from '../../match/fields.ts';

export const OXM_BASIC = 0x8000;

/** Those of the specification, then those that Open vSwitch adds. */
// prettier-ignore
const MASKABLE: ReadonlySet<FieldName> = new Set([
  'metadata', 'eth_dst', 'eth_src', 'vlan_vid', 'ipv4_src', 'ipv4_dst', 'arp_spa', 'arp_tpa', 'arp_sha', 'arp_tha',
  'ipv6_src', 'ipv6_dst', 'ipv6_flabel', 'pbb_isid', 'tunnel_id', 'ipv6_exthdr',
  'tcp_src', 'tcp_dst', 'udp_src', 'udp_dst', 'sctp_src', 'sctp_dst', 'ipv6_nd_target', 'ipv6_nd_sll', 'ipv6_nd_tll',
]);

export function isMaskable(name: FieldName): boolean {
  return MASKABLE.has(name);
}

/** The 20-bit labels take four bytes. */
export function oxmBytes(field: Field): number {
  return field.bits === 20 ? 4 : Math.ceil(field.bits / 8);
}

/** The 32-bit header of a field, as in a match, a set-field action or a table's features. */
export function oxmHeader(name: FieldName, hasMask = false): number {
  const field = FIELDS[name];
  return (
    ((OXM_BASIC << 16) | (field.oxm << 9) | (hasMask ? 0x100 | (2 * oxmBytes(field)) : oxmBytes(field))) >>> 0
  );
}

/** The basic field that a header names. */
export function oxmField(header: number): Field | undefined {
  return header >>> 16 === OXM_BASIC ? FIELD_LIST[(header >> 9) & 0x7f] : undefined;
}
