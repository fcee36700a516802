/** Values as FlowVisor and fvctl read them. */
import { formatIpv4, formatMac, parseIpv4, parseMac } from '@flowprism/openflow';
import { excerpt, unknownWord } from '@flowprism/policy';
import type { Dpid } from '@flowprism/policy';

/** A request that FlowVisor would refuse too. The message gives cause and remedy. */
export class FlowVisorError extends Error {}

/** In the shape of the JSON-RPC API. Addresses are text, and `nw_src` and `nw_dst` may have a prefix length. */
export type FvMatch = { readonly [field in NumberField]?: number } & {
  readonly [field in AddressField]?: string;
};
type NumberField = keyof typeof WIDTHS;
type AddressField = (typeof ADDRESSES)[number];

const WIDTHS = {
  in_port: 16,
  dl_vlan: 16,
  dl_vpcp: 3,
  dl_type: 16,
  nw_proto: 8,
  nw_tos: 8,
  tp_src: 16,
  tp_dst: 16,
};
const ADDRESSES = ['dl_src', 'dl_dst', 'nw_src', 'nw_dst'] as const;
const FIELD_NAMES = [...Object.keys(WIDTHS), ...ADDRESSES];
const SYNONYMS = new Map([
  ['input_port', 'in_port'],
  ['eth_src', 'dl_src'],
  ['eth_dst', 'dl_dst'],
  ['eth_type', 'dl_type'],
  ['dl_vlan_pcp', 'dl_vpcp'],
  ['ip_src', 'nw_src'],
  ['ip_dst', 'nw_dst'],
]);
/** Java's Long.MIN_VALUE, in the ways that it gets printed, stands for every switch. */
const EVERY_SWITCH = /^(?:\*|any|all|all_dpids|-?8000000000000000|-9223372036854775808|80(?::00){7})$/;

/** Unlike in a slice file, it is hexadecimal even without a prefix. */
export function parseFvDpid(value: string | number): Dpid | 'all' {
  const text = String(value).trim().toLowerCase();
  if (EVERY_SWITCH.test(text)) return 'all';
  const digits = text.replace(/^0x/, '').replaceAll(':', '');
  if (/^[\da-f]{1,16}$/.test(digits)) return digits.padStart(16, '0');
  throw new FlowVisorError(
    `${excerpt(text)} is not a datapath id; write up to 16 hexadecimal digits, or all`,
  );
}

export function formatFvDpid(dpid: Dpid | 'all'): string {
  return dpid === 'all' ? 'all_dpids' : dpid.replace(/..(?!$)/g, '$&:');
}

export function parseFvInteger(what: string, value: unknown): number {
  const number =
    typeof value === 'string' && /^(?:-?\d+|0x[\da-f]+)$/i.test(value.trim()) ? Number(value) : value;
  if (typeof number === 'number' && Number.isInteger(number) && Math.abs(number) < 2 ** 31) return number;
  throw new FlowVisorError(`${what} is ${excerpt(value)}; write a whole number below 2147483648`);
}

export function parseFvMatch(fields: Readonly<Record<string, unknown>>): FvMatch {
  const match: Record<string, string | number> = {};
  for (const [written, value] of Object.entries(fields)) {
    const name = SYNONYMS.get(written.toLowerCase()) ?? written.toLowerCase();
    if (!FIELD_NAMES.includes(name))
      throw new FlowVisorError(unknownWord('match field', written, FIELD_NAMES));
    if (name in WIDTHS) match[name] = unsigned(name as NumberField, value);
    else match[name] = name.startsWith('dl_') ? macOf(name, value) : prefixOf(name, value);
  }
  return match;
}

/** Java has no unsigned types, so 0x86dd is saved as -31011. */
function unsigned(name: NumberField, value: unknown): number {
  const number = parseFvInteger(name, value);
  const size = 2 ** WIDTHS[name];
  if (number >= -size / 2 && number < size) return number & (size - 1);
  throw new FlowVisorError(`${name} is ${number}; write a number from 0 to ${size - 1}`);
}

function macOf(name: string, value: unknown): string {
  const mac = parseMac(String(value).trim());
  if (mac !== undefined) return formatMac(mac);
  throw new FlowVisorError(`${name} is ${excerpt(value)}; write a MAC address such as 02:00:00:00:00:01`);
}

function prefixOf(name: string, value: unknown): string {
  const [, host = '', length = '32'] = /^([\d.]+)(?:\/(\d{1,2}))?$/.exec(String(value).trim()) ?? [];
  const address = parseIpv4(host);
  if (address === undefined || Number(length) > 32) {
    throw new FlowVisorError(
      `${name} is ${excerpt(value)}; write an address such as 10.0.0.5 or 10.0.1.0/24`,
    );
  }
  return length === '32'
    ? host
    : `${formatIpv4(address - (address % 2 ** (32 - Number(length))))}/${Number(length)}`;
}
