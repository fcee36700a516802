import { FIELDS, VLAN_PRESENT, isMaskable, parseIpv4, parseIpv6, parseMac } from '@flowprism/openflow';
import type { FieldName, Masked } from '@flowprism/openflow';
import { excerpt } from '../files/fault.ts';
import { BadValue } from '../values/bad-value.ts';
import { ETH_TYPES, IP_PROTOCOLS } from './field-names.ts';

const MAX_LISTED = 65536;
const PRESENT = BigInt(VLAN_PRESENT);
const UNTAGGED: Masked = { value: 0n, mask: FIELDS.vlan_vid.ones };

interface Syntax {
  readonly noun: string;
  readonly example: string;
  parse(text: string): bigint | number | undefined;
}

const MAC: Syntax = { noun: 'a MAC address', example: '02:00:00:00:00:01', parse: parseMac };
const IPV4: Syntax = { noun: 'an IPv4 address', example: '10.0.0.5 or 10.0.1.0/24', parse: parseIpv4 };
const IPV6: Syntax = { noun: 'an IPv6 address', example: '2001:db8::1 or 2001:db8::/32', parse: parseIpv6 };
const NUMBER: Syntax = {
  noun: 'a number',
  example: '8, 0x8, 1-3 or 0x8/0xc',
  parse: (text) => (/^(?:0x[\da-f]{1,32}|\d{1,40})$/.test(text) ? BigInt(text) : undefined),
};

function syntaxOf(field: FieldName): Syntax {
  if (FIELDS[field].bits === 48) return MAC;
  if (FIELDS[field].bits === 128) return IPV6;
  return /^(?:ipv4_|arp_.pa)/.test(field) ? IPV4 : NUMBER;
}

/** One value, range, prefix or value/mask, as written after `key`, which stands for `field`. */
export function parseFieldValue(key: string, field: FieldName, written: string): Masked[] {
  const text = written.trim().toLowerCase();
  if (text.length > 120)
    throw new BadValue(`${key}: ${excerpt(text)} is too long; write one value, or a list`);
  if (field === 'vlan_vid') return parseVlan(key, text);
  const { ones } = FIELDS[field];
  const named =
    field === 'eth_type' ? ETH_TYPES.get(text) : field === 'ip_proto' ? IP_PROTOCOLS.get(text) : undefined;
  if (named !== undefined) return [{ value: BigInt(named), mask: ones }];
  if (key === 'nw_tos') return parseTos(text);
  const patterns = parsePatterns(key, syntaxOf(field), text, ones);
  // Switches cannot mask some fields, so a range of those is listed value by value.
  return isMaskable(field) ? patterns : listValues(key, patterns, ones);
}

function parsePatterns(key: string, syntax: Syntax, text: string, ones: bigint): Masked[] {
  const read = (part: string): bigint => {
    const value = syntax.parse(part.trim());
    if (value === undefined) {
      const remedy = text.includes(',')
        ? 'put a list in brackets, without quotes'
        : `write ${syntax.example}`;
      throw new BadValue(`${key}: ${excerpt(text)} is not ${syntax.noun}; ${remedy}`);
    }
    if (value > ones) throw new BadValue(`${key}: ${excerpt(part)} is out of range; use 0 to ${ones}`);
    return BigInt(value);
  };
  const slash = text.indexOf('/');
  if (slash >= 0) {
    const [value, after] = [read(text.slice(0, slash)), text.slice(slash + 1).trim()];
    const mask =
      syntax !== NUMBER && /^\d+$/.test(after) ? prefixMask(key, Number(after), ones) : read(after);
    return [{ value: value & mask, mask }];
  }
  // A MAC address may itself be written with hyphens.
  const ends = text.split(/[-–]/);
  if (ends.length !== 2) return [{ value: read(text), mask: ones }];
  const [first, last] = [read(ends[0]!), read(ends[1]!)];
  if (first > last) throw new BadValue(`${key}: the range ${text} runs backwards; put the lower end first`);
  return prefixesOf(first, last, ones);
}

function prefixMask(key: string, length: number, ones: bigint): bigint {
  if (length > 128 || ones >> BigInt(Math.max(0, length - 1)) === 0n) {
    throw new BadValue(`${key}: the prefix /${length} is too long; use 0 to ${ones.toString(2).length}`);
  }
  return ones ^ (ones >> BigInt(length));
}

/** The fewest prefixes that make up a range: at most two for each bit. */
function prefixesOf(first: bigint, last: bigint, ones: bigint): Masked[] {
  const prefixes: Masked[] = [];
  for (let value = first; value <= last;) {
    let size = value === 0n ? ones + 1n : value & -value;
    while (value + size - 1n > last) size >>= 1n;
    prefixes.push({ value, mask: ones ^ (size - 1n) });
    value += size;
  }
  return prefixes;
}

function listValues(key: string, patterns: Masked[], ones: bigint): Masked[] {
  const wildBits = ({ mask }: Masked) => (ones ^ mask).toString(2).replaceAll('0', '').length;
  if (patterns.reduce((sum, pattern) => sum + 2 ** wildBits(pattern), 0) > MAX_LISTED)
    throw new BadValue(`${key}: switches cannot mask this field; name at most ${MAX_LISTED} values`);
  const values: Masked[] = [];
  for (const { value, mask } of patterns) {
    const wild = ones ^ mask;
    let subset = 0n;
    do {
      values.push({ value: value | subset, mask: ones });
    } while ((subset = (subset - wild) & wild) !== 0n);
  }
  return values;
}

/** `vlan_vid` follows OpenFlow 1.3, where 0 is no tag and 0x1000 marks one; `dl_vlan` follows 1.0. */
function parseVlan(key: string, text: string): Masked[] {
  if (['none', 'untagged', '0xffff', '65535'].includes(text)) return [UNTAGGED];
  if (text === 'tagged' || text === 'present') return [{ value: PRESENT, mask: PRESENT }];
  const syntax = { ...NUMBER, noun: 'a VLAN', example: '100, 100-199, tagged or untagged' };
  const raw = key === 'vlan_vid' && /0x0*1[\da-f]{3}\b/.test(text);
  const patterns = parsePatterns(key, syntax, text, raw ? UNTAGGED.mask : PRESENT - 1n);
  return patterns.flatMap(({ value, mask }) => {
    if (raw && mask & PRESENT && (value & PRESENT || text.includes('/'))) return [{ value, mask }];
    const tagged = { value: value | PRESENT, mask: mask | PRESENT };
    if (key !== 'vlan_vid' || value !== 0n) return [tagged];
    return mask === PRESENT - 1n ? [UNTAGGED] : [UNTAGGED, tagged];
  });
}

function parseTos(text: string): Masked[] {
  const values = listValues('nw_tos', parsePatterns('nw_tos', NUMBER, text, 0xffn), 0xffn);
  const whole = values.filter(({ value }) => value % 4n === 0n);
  if (whole.length === 0)
    throw new BadValue(`nw_tos: ${text} sets the ECN bits; use a multiple of 4, or ip_dscp`);
  return whole.map(({ value }) => ({ value: value >> 2n, mask: FIELDS.ip_dscp.ones }));
}
