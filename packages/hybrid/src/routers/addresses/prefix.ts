import { EthType, FIELDS, formatIpv4, formatIpv6, Match, parseIpv4, parseIpv6 } from '@flowprism/openflow';

/**
 * An IPv4 or IPv6 address as 8 or 32 hexadecimal digits. Text, because V8 hashes a BigInt by its low
 * 64 bits, which are zero in nearly every IPv6 prefix.
 */
export type Address = string;

/** A prefix has no bit set past its length. An interface's address is the one exception. */
export interface Prefix {
  readonly address: Address;
  readonly length: number;
}

export const ALL_IPV4: Prefix = { address: '0'.repeat(8), length: 0 };
export const ALL_IPV6: Prefix = { address: '0'.repeat(32), length: 0 };

export function bitsOf(address: Address): 32 | 128 {
  return address.length === 8 ? 32 : 128;
}

export function prefixOf(address: Address, length: number = bitsOf(address)): Prefix {
  if (length === bitsOf(address)) return { address, length };
  const whole = length >> 2;
  const digit = parseInt(address[whole]!, 16) & (0xf0 >> (length & 3));
  return { address: (address.slice(0, whole) + digit.toString(16)).padEnd(address.length, '0'), length };
}

export function prefixKey(prefix: Prefix): string {
  return `${prefix.address}/${prefix.length}`;
}

/** The subnet of an interface's address. */
export function subnetOf({ address, length }: Prefix): Prefix {
  return prefixOf(address, length);
}

export function contains(prefix: Prefix, address: Address): boolean {
  return (
    prefix.address.length === address.length && prefixOf(address, prefix.length).address === prefix.address
  );
}

/** Link-local, loopback or multicast: unicast routing carries no such packet across a router. */
export function isUnroutable({ address, length }: Prefix): boolean {
  if (length < 4) return false;
  return (bitsOf(address) === 32 ? /^(7f|a9fe|e)/ : /^(fe[89ab]|ff|0{31}1)/).test(address);
}

export function parseAddress(text: string): Address | undefined {
  return parseIpv4(text)?.toString(16).padStart(8, '0') ?? parseIpv6(text)?.toString(16).padStart(32, '0');
}

/** `ADDRESS/LENGTH`, or an address alone. Bits past the length make it invalid: they are usually a slip. */
export function parsePrefix(text: string): Prefix | undefined {
  const [, host = '', digits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = parseAddress(host);
  if (address === undefined) return undefined;
  const length = digits === undefined ? bitsOf(address) : Number(digits);
  return length <= bitsOf(address) && prefixOf(address, length).address === address
    ? { address, length }
    : undefined;
}

export function formatAddress(address: Address): string {
  return bitsOf(address) === 32 ? formatIpv4(parseInt(address, 16)) : formatIpv6(BigInt(`0x${address}`));
}

export function formatPrefix(prefix: Prefix): string {
  return `${formatAddress(prefix.address)}/${prefix.length}`;
}

/** The packets to, or from, a prefix. */
export function prefixMatch({ address, length }: Prefix, end: 'src' | 'dst'): Match {
  const v4 = bitsOf(address) === 32;
  const match = new Match();
  match.put(FIELDS.eth_type.word, (v4 ? EthType.IPV4 : EthType.IPV6) << 16, 0xffff << 16);
  const { word } = FIELDS[`${v4 ? 'ipv4' : 'ipv6'}_${end}`];
  for (let at = 0; 32 * at < length; at++) {
    const mask = -1 << Math.max(0, 32 * (at + 1) - length);
    match.put(word + at, parseInt(address.slice(8 * at, 8 * at + 8), 16), mask);
  }
  return match;
}
