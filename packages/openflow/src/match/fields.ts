/**
 * Where each basic OXM field lives in a match or a packet key.
 *
 * A header is a row of 32-bit words, most significant bit first. No two fields share a bit, so the
 * algebra needs no knowledge of prerequisites. Common fields come first: a match stores only the
 * words up to its last one, and loops over it stay short.
 */
export const KEY_WORDS = 40;

/** [OXM field number, first word, bit offset from the top of that word, width in bits]. */
const LAYOUT = {
  in_port: [0, 0, 0, 32],
  in_phy_port: [1, 39, 0, 32],
  metadata: [2, 10, 0, 64],
  eth_dst: [3, 1, 0, 48],
  eth_src: [4, 2, 16, 48],
  eth_type: [5, 4, 0, 16],
  vlan_vid: [6, 4, 19, 13],
  vlan_pcp: [7, 4, 16, 3],
  ip_dscp: [8, 5, 8, 6],
  ip_ecn: [9, 5, 14, 2],
  ip_proto: [10, 5, 0, 8],
  ipv4_src: [11, 6, 0, 32],
  ipv4_dst: [12, 7, 0, 32],
  tcp_src: [13, 8, 0, 16],
  tcp_dst: [14, 8, 16, 16],
  udp_src: [15, 9, 0, 16],
  udp_dst: [16, 9, 16, 16],
  sctp_src: [17, 18, 0, 16],
  sctp_dst: [18, 18, 16, 16],
  icmpv4_type: [19, 5, 16, 8],
  icmpv4_code: [20, 5, 24, 8],
  arp_op: [21, 12, 0, 16],
  arp_spa: [22, 13, 0, 32],
  arp_tpa: [23, 14, 0, 32],
  arp_sha: [24, 15, 0, 48],
  arp_tha: [25, 16, 16, 48],
  ipv6_src: [26, 19, 0, 128],
  ipv6_dst: [27, 23, 0, 128],
  ipv6_flabel: [28, 27, 12, 20],
  icmpv6_type: [29, 12, 16, 8],
  icmpv6_code: [30, 12, 24, 8],
  ipv6_nd_target: [31, 29, 0, 128],
  ipv6_nd_sll: [32, 33, 0, 48],
  ipv6_nd_tll: [33, 34, 16, 48],
  mpls_label: [34, 28, 0, 20],
  mpls_tc: [35, 28, 20, 3],
  mpls_bos: [36, 28, 23, 1],
  pbb_isid: [37, 36, 0, 24],
  tunnel_id: [38, 37, 0, 64],
  ipv6_exthdr: [39, 27, 0, 9],
} as const;

export type FieldName = keyof typeof LAYOUT;

export interface Field {
  readonly name: FieldName;
  readonly oxm: number;
  readonly word: number;
  readonly offset: number;
  readonly bits: number;
  /** Every bit of the field set. */
  readonly ones: bigint;
}

/** In OXM order, which puts each field after its prerequisites. */
export const FIELD_LIST: readonly Field[] = Object.entries(LAYOUT).map(
  ([name, [oxm, word, offset, bits]]) => ({
    name: name as FieldName,
    oxm,
    word,
    offset,
    bits,
    ones: (1n << BigInt(bits)) - 1n,
  }),
);

export const FIELDS = Object.fromEntries(FIELD_LIST.map((field) => [field.name, field])) as Readonly<
  Record<FieldName, Field>
>;

/** Set in `vlan_vid` when the frame has a tag, as in OpenFlow 1.3. An untagged frame has `vlan_vid` 0. */
export const VLAN_PRESENT = 0x1000;

/** One packet's header values in the layout above. Fields that the packet lacks are zero. */
export type PacketKey = Int32Array;

export function newPacketKey(): PacketKey {
  return new Int32Array(KEY_WORDS);
}
