/** The policies of the benchmark, and varied packets that fall inside them. All of it is seeded. */
import { SeededRandom } from '@flowprism/hybrid';
import { buildFrame, EthType, formatIpv4, IpProto, keyOf, Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';

/** Distinct flows, shared out among the switches: far more than any cache of recent packets would hold. */
export const FLOWS = 65_536;

export interface Prefix {
  readonly field: 'ipv4_src' | 'ipv4_dst';
  readonly address: number;
  readonly length: number;
}

export interface Packet {
  readonly key: PacketKey;
  readonly frame: Buffer;
}

/** Sources in 16.0.0.0/4 and destinations in 32.0.0.0/4, of every length from /16 to /32. */
export function mixedPrefixes(count: number): Prefix[] {
  const random = new SeededRandom(count);
  return Array.from({ length: count }, (_, index) => {
    const length = 16 + ((index >> 1) % 17);
    const address = (index % 2 ? 0x20000000 : 0x10000000) + Math.floor(random.next() * 2 ** 28);
    return {
      field: index % 2 ? 'ipv4_dst' : 'ipv4_src',
      address: address - (address % 2 ** (32 - length)),
      length,
    };
  });
}

/** Sources from 64.0.0.0 up, each in a /16 of its own. */
export function sourcePrefixes(count: number, length: number): Prefix[] {
  return Array.from({ length: count }, (_, index) => ({
    field: 'ipv4_src',
    address: 0x40000000 + (index << 16),
    length,
  }));
}

export function ruleLine({ field, address, length }: Prefix): string {
  return `  - allow: { ${field}: ${formatIpv4(address)}/${length} }\n`;
}

/** With no prefixes, the slice has `otherwise`. */
export function sliceFile(controller: string, prefixes: readonly Prefix[], otherwise = 'all'): string {
  return `controller: ${controller}\nflowspace:\n${prefixes.map(ruleLine).join('') || `  - allow: ${otherwise}\n`}`;
}

/** Each packet is in one of the prefixes, picked at random, and random in all else. */
export function packets(prefixes: readonly Prefix[], count = FLOWS): Packet[] {
  const random = new SeededRandom(1);
  const below = (limit: number) => Math.floor(random.next() * limit);
  const tcp = Match.ALL.with('in_port', 1).with('eth_type', EthType.IPV4).with('ip_proto', IpProto.TCP);
  return Array.from({ length: count }, () => {
    const prefix = prefixes[below(prefixes.length)];
    let match = tcp
      .with('eth_src', 0x020000000000 + below(2 ** 32))
      .with('eth_dst', 0x020000000000 + below(2 ** 32))
      .with('ipv4_src', 0x80000000 + below(2 ** 28))
      .with('ipv4_dst', 0x90000000 + below(2 ** 28))
      .with('tcp_src', below(65536))
      .with('tcp_dst', below(65536));
    if (prefix) match = match.with(prefix.field, prefix.address + below(2 ** (32 - prefix.length)));
    const key = keyOf(match);
    return { key, frame: buildFrame(key, Buffer.alloc(10)) };
  });
}
