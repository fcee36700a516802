import { EthType, FIELDS, OF10, VLAN_PRESENT } from '@flowprism/openflow';
import type { FieldName, Match, Version } from '@flowprism/openflow';
import type { SwitchFacts } from '../datapath/facts.ts';
import { DESCRIPTION } from '../virtual/requests.ts';

const names = (list: string) => new Set(list.split(' ') as FieldName[]);

const PREFIXES_10 = names('ipv4_src ipv4_dst arp_spa arp_tpa');
const LINK_10 = names('in_port eth_src eth_dst eth_type vlan_vid vlan_pcp');
const FIELDS_10 = new Set([
  ...LINK_10,
  ...PREFIXES_10,
  ...names('ip_dscp ip_proto tcp_src tcp_dst udp_src udp_dst icmpv4_type icmpv4_code arp_op'),
]);
const TRANSPORT_PORTS = names('tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst');
const MASKABLE_13 = new Set([
  ...PREFIXES_10,
  ...names('metadata eth_src eth_dst vlan_vid arp_sha arp_tha ipv6_src ipv6_dst ipv6_flabel'),
  ...names('pbb_isid tunnel_id ipv6_exthdr'),
]);

/** Which matches one switch can hold. */
export class Dialect {
  readonly version: Version;
  readonly isOpenVswitch: boolean;
  /** It masks port numbers in 1.3, and matches IPv6's protocol and ports in 1.0: neither is in the specs. */
  readonly #generous: boolean;

  constructor({ version, description }: SwitchFacts) {
    this.version = version;
    this.isOpenVswitch = description?.hardware === 'Open vSwitch';
    this.#generous = this.isOpenVswitch || description?.hardware === DESCRIPTION.hardware;
  }

  /** The same for switches that hold the same matches. */
  get name(): string {
    return `${this.version}${this.#generous ? '+' : ''}`;
  }

  /** A field of the match that the switch does not have. */
  missingField(match: Match): FieldName | undefined {
    if (this.version !== OF10) return undefined;
    const known = !this.#generous && match.exact('eth_type') === EthType.IPV6 ? LINK_10 : FIELDS_10;
    return match
      .fields()
      .find((field) => !known.has(field) || (field === 'arp_op' && match.get(field)!.value > 0xffn));
  }

  /** Matches that the switch can hold and that add up to this one; undefined if it takes more than `limit`. */
  expand(match: Match, limit: number): Match[] | undefined {
    if (this.missingField(match)) return undefined;
    let matches = [match];
    for (const field of match.fields()) {
      if (match.fixes(field)) continue;
      const { value, mask } = match.get(field)!;
      const wanted = this.#nearestMask(match, field, mask);
      if (wanted === mask) continue;
      const values = fillings(value, wanted & ~mask, limit / matches.length);
      if (!values) return undefined;
      // An untagged frame has no VLAN id.
      const real = field === 'vlan_vid' ? values.filter((id) => id === 0n || id >= VLAN_PRESENT) : values;
      matches = matches.flatMap((each) => real.map((filled) => each.with(field, filled, wanted)));
    }
    return matches;
  }

  /** A match that the switch can hold and that covers this one. */
  widen(match: Match): Match {
    let wide = match;
    for (let field; (field = this.missingField(wide));) wide = wide.without(field);
    for (const field of wide.fields()) {
      const { mask } = wide.get(field)!;
      if (this.#nearestMask(wide, field, mask) !== mask) wide = wide.without(field);
    }
    return wide.has('vlan_vid') ? wide : wide.without('vlan_pcp');
  }

  /** Whether the match leaves 1.0 no wildcard, which would make it outrank every other entry. */
  isPoint(match: Match): boolean {
    if (this.version !== OF10 || match.maskAt(FIELDS.vlan_pcp.word) !== -1) return false;
    const fields = match.fields();
    return fields.length === 12 && fields.every((field) => match.fixes(field));
  }

  /** The mask that the switch takes, with the fewest bits added. */
  #nearestMask(match: Match, field: FieldName, mask: bigint): bigint {
    const { ones } = FIELDS[field];
    // A priority with no VLAN id is how 1.0 says "any tag".
    if (field === 'vlan_vid' && mask === BigInt(VLAN_PRESENT) && match.has('vlan_pcp')) return mask;
    if (this.version === OF10) return PREFIXES_10.has(field) ? ones & -(mask & -mask) : ones;
    return MASKABLE_13.has(field) || (this.#generous && TRANSPORT_PORTS.has(field)) ? mask : ones;
  }
}

/** `value` with every setting of the `free` bits. */
function fillings(value: bigint, free: bigint, limit: number): bigint[] | undefined {
  let values = [value];
  for (let rest = free; rest !== 0n; rest &= rest - 1n) {
    if (2 * values.length > limit) return undefined;
    const bit = rest & -rest;
    values = values.flatMap((each) => [each, each | bit]);
  }
  return values;
}
