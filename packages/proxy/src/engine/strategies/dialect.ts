import {
  Capability,
  EthType,
  FIELD_LIST,
  FIELDS,
  fitsMatch10,
  fitsMatch13,
  fitsPort10,
  formatMatch,
  hasPrerequisites,
  Match,
  OF10,
  oxmField,
  TablePropertyType,
  VLAN_PRESENT,
} from '@flowprism/openflow';
import type { FieldName, PacketKey, TableFeatures, Version } from '@flowprism/openflow';
import type { SwitchFacts } from '../datapath/facts.ts';
import { Refusal } from '../refusal.ts';
import { DESCRIPTION } from '../virtual/description.ts';
import { propertyOf } from './abilities.ts';

const names = (list: string) => new Set(list.split(' ') as FieldName[]);

const EVERY_FIELD = FIELD_LIST.map(({ name }) => name);
const PREFIXES_10 = names('ipv4_src ipv4_dst arp_spa arp_tpa');
const LINK_10 = names('in_port eth_src eth_dst eth_type vlan_vid vlan_pcp');
const FIELDS_10 = new Set([
  ...LINK_10,
  ...PREFIXES_10,
  ...names('ip_dscp ip_proto tcp_src tcp_dst udp_src udp_dst icmpv4_type icmpv4_code arp_op'),
]);
const ARP_10 = names('arp_op arp_spa arp_tpa');
const TRANSPORT_PORTS = names('tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst');
const MASKABLE_13 = new Set([
  ...PREFIXES_10,
  ...names('metadata eth_src eth_dst vlan_vid arp_sha arp_tha ipv6_src ipv6_dst ipv6_flabel'),
  ...names('pbb_isid tunnel_id ipv6_exthdr'),
]);

const HAS_MASK = 0x100;
const PCP_AND_PRESENT = 0xe000 | VLAN_PRESENT;

/** Which matches one table of a switch can hold. */
export class Dialect {
  readonly version: Version;
  /**
   * It reads packets as Open vSwitch does. It also masks port numbers in 1.3, and matches the protocol and ports
   * of IPv6 and the addresses of RARP in 1.0: none of that is in the specs.
   */
  readonly generous: boolean;
  /** The same for tables that hold the same matches. */
  readonly name: string;
  readonly #fields: ReadonlySet<FieldName>;
  readonly #maskable: ReadonlySet<FieldName>;
  /** The bits of the other fields, in the order of their words. */
  readonly #lacking: readonly { word: number; bits: number }[];

  /** The bits of each field that cannot have a mask. */
  readonly #unmaskable: readonly Match[];

  constructor(facts: SwitchFacts, table?: TableFeatures) {
    const { version, description } = facts;
    this.version = version;
    this.generous = ['Open vSwitch', DESCRIPTION.hardware].includes(description?.hardware ?? '');
    const headers = propertyOf(table, TablePropertyType.MATCH);
    const masked = headers?.filter((header) => header & HAS_MASK) ?? [];
    const usual = [...MASKABLE_13, ...(this.generous ? TRANSPORT_PORTS : [])];
    this.#fields = version === OF10 ? fieldsIn10(facts) : new Set(headers ? fieldsOf(headers) : EVERY_FIELD);
    // Many switches mark no field as maskable, though they take the usual masks.
    this.#maskable = new Set(masked.length > 0 ? fieldsOf(masked) : usual);
    const others = EVERY_FIELD.filter((field) => !this.#fields.has(field));
    const lacking = others.reduce((bits, field) => bits.with(field, 0), Match.ALL);
    const words = Array.from({ length: lacking.span }, (_, word) => ({ word, bits: lacking.maskAt(word) }));
    this.#lacking = words.filter(({ bits }) => bits !== 0);
    const unmaskable = [...this.#fields].filter((field) => !this.#maskable.has(field));
    this.#unmaskable = unmaskable.map((field) => Match.ALL.with(field, 0)).sort((a, b) => a.span - b.span);
    this.name = `${version} ${this.generous} ${others.join()} ${[...this.#maskable].join()}`;
  }

  has(field: FieldName): boolean {
    return this.#fields.has(field);
  }

  /** A field of the match that the table does not have. */
  missingField(match: Match): FieldName | undefined {
    if (this.surelyHolds(match)) return undefined;
    const known = this.#fieldsFor(match);
    const tooLarge = (field: FieldName) =>
      this.version === OF10 && field === 'arp_op' && match.get(field)!.value > 0xffn;
    return match.fields().find((field) => !known.has(field) || tooLarge(field));
  }

  /** For the hot path: if true, no field is missing. */
  surelyHolds(match: Match): boolean {
    const lacking = this.#lacking;
    for (let i = 0; i < lacking.length && lacking[i]!.word < match.span; i++) {
      if (match.maskAt(lacking[i]!.word) & lacking[i]!.bits) return false;
    }
    return this.version !== OF10 || !(this.#linkOnly(match) || match.valueAt(FIELDS.arp_op.word) >>> 24);
  }

  /** For the hot path: if true, `expand` would give the match alone. */
  holds(match: Match): boolean {
    if (!this.surelyHolds(match)) return false;
    if (this.version === OF10) {
      const tagMask = match.maskAt(FIELDS.vlan_vid.word) & 0xffff;
      return tagMask !== VLAN_PRESENT && fitsMatch10(match) && !this.blursTag(match);
    }
    for (let i = 0; i < this.#unmaskable.length && this.#unmaskable[i]!.span <= match.span + 3; i++) {
      const { bits, span } = this.#unmaskable[i]!;
      let [fixed, wild] = [0, 0];
      for (let word = span - 1; word >= 0 && bits[2 * word + 1] !== 0; word--) {
        fixed |= match.maskAt(word) & bits[2 * word + 1]!;
        wild |= ~match.maskAt(word) & bits[2 * word + 1]!;
      }
      if (fixed !== 0 && wild !== 0) return false;
    }
    return true;
  }

  /** For a match that `expand` gave. False if it names a port that the switch cannot have; throws for other faults. */
  canSay(match: Match): boolean {
    if (this.version === OF10 ? fitsMatch10(match) : fitsMatch13(match)) return true;
    if (this.version === OF10 && !fitsPort10(match.valueAt(0))) return false;
    throw new Refusal(
      'badMatch.badValue',
      `the switch's version of OpenFlow cannot say ${formatMatch(match)}`,
    );
  }

  /** A match of the proxy's as the switch reports it. Some report the fields that do not apply as exact zeros. */
  asWritten(match: Match): Match {
    if (this.surelyHolds(match)) return match;
    const known = this.#fieldsFor(match);
    const zeros = match.fields().filter((field) => !known.has(field) && match.get(field)!.value === 0n);
    return zeros.reduce((written, field) => written.without(field), match);
  }

  /**
   * Matches that the switch can hold and that add up to this one; undefined if it takes more than `limit`.
   * Without `tagMatters`, they may also take untagged frames where the match asks for any tag.
   */
  expand(match: Match, limit: number, tagMatters = true): Match[] | undefined {
    if (this.missingField(match)) return undefined;
    let matches = [match];
    for (const field of match.fields()) {
      if (match.fixes(field)) continue;
      const { value, mask } = match.get(field)!;
      const wanted = this.#nearestMask(match, field, mask, tagMatters);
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

  /**
   * Whether the match leaves 1.0 no wildcard, which would make it outrank every other entry. Switches other than
   * Open vSwitch may count the fields that its packets lack as exact.
   */
  isPoint(match: Match): boolean {
    if (this.version !== OF10 || match.maskAt(FIELDS.vlan_pcp.word) !== -1) return false;
    const fields = match.fields();
    if (this.generous) return fields.length === 12 && fields.every((field) => match.fixes(field));
    const known = this.#fieldsFor(match);
    return [...known].every(
      (field) => match.fixes(field) || (!LINK_10.has(field) && !hasPrerequisites(match, field)),
    );
  }

  /** The narrowest match that the table has for this packet. */
  pointOf(key: PacketKey): Match {
    const packet = Match.ofKey(key);
    return [...this.#fieldsFor(packet)]
      .filter((field) => LINK_10.has(field) || hasPrerequisites(packet, field))
      .reduce((point, field) => point.with(field, packet.get(field)!.value), Match.ALL);
  }

  /** Whether the match asks for priority 0 in any tag. On some 1.0 switches an untagged frame has that too. */
  blursTag(match: Match): boolean {
    const { word } = FIELDS.vlan_pcp;
    const asks =
      (match.maskAt(word) & 0xffff) === PCP_AND_PRESENT && (match.valueAt(word) & 0xffff) === VLAN_PRESENT;
    return asks && this.version === OF10 && !this.generous;
  }

  #fieldsFor(match: Match): ReadonlySet<FieldName> {
    return this.#linkOnly(match) ? LINK_10 : this.#fields;
  }

  /** Whether the switch looks no further than the link layer into the packets of this match. */
  #linkOnly(match: Match): boolean {
    const type = match.valueAt(FIELDS.eth_type.word) >>> 16;
    return this.version === OF10 && !this.generous && (type === EthType.IPV6 || type === EthType.RARP);
  }

  /** The mask that the switch takes, with the fewest bits added. */
  #nearestMask(match: Match, field: FieldName, mask: bigint, tagMatters = true): bigint {
    const { ones } = FIELDS[field];
    // A priority with no VLAN id is how 1.0 says "any tag".
    const anyTag = field === 'vlan_vid' && mask === BigInt(VLAN_PRESENT) && match.has('vlan_pcp');
    if (anyTag && !(tagMatters && this.blursTag(match))) return mask;
    if (this.version === OF10) return PREFIXES_10.has(field) ? ones & -(mask & -mask) : ones;
    return this.#maskable.has(field) ? mask : ones;
  }
}

function fieldsOf(headers: readonly number[]): FieldName[] {
  return headers.flatMap((header) => oxmField(header)?.name ?? []);
}

/** No switch lacks every capability, so an empty bitmap says nothing. */
function fieldsIn10({ features: { capabilities } }: SwitchFacts): ReadonlySet<FieldName> {
  if (capabilities === 0 || capabilities & Capability.ARP_MATCH_IP) return FIELDS_10;
  return new Set([...FIELDS_10].filter((field) => !ARP_10.has(field)));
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
