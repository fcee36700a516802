/** Addresses as text. MAC and IPv4 addresses are unsigned numbers; parsers return undefined on bad text. */
import { Port } from '../model/constants.ts';

/** Takes `aa:bb:cc:dd:ee:ff`, the same with hyphens, and `aabb.ccdd.eeff`. */
export function parseMac(text: string): number | undefined {
  if (/^[\da-f]{4}(\.[\da-f]{4}){2}$/i.test(text)) return parseInt(text.replaceAll('.', ''), 16);
  if (!/^[\da-f]{1,2}([:-])[\da-f]{1,2}(\1[\da-f]{1,2}){4}$/i.test(text)) return undefined;
  return text.split(/[:-]/).reduce((mac, byte) => mac * 256 + parseInt(byte, 16), 0);
}

export function formatMac(mac: number): string {
  return mac
    .toString(16)
    .padStart(12, '0')
    .replace(/..(?!$)/g, '$&:');
}

/** Refuses leading zeros, which some tools read as octal. */
export function parseIpv4(text: string): number | undefined {
  if (!/^(0|[1-9]\d{0,2})(\.(0|[1-9]\d{0,2})){3}$/.test(text)) return undefined;
  const bytes = text.split('.').map(Number);
  return bytes.every((byte) => byte < 256)
    ? bytes.reduce((address, byte) => address * 256 + byte)
    : undefined;
}

export function formatIpv4(address: number): string {
  return `${address >>> 24}.${(address >>> 16) & 0xff}.${(address >>> 8) & 0xff}.${address & 0xff}`;
}

export function parseIpv6(text: string): bigint | undefined {
  const tailAt = text.lastIndexOf(':') + 1;
  const ipv4 = parseIpv4(text.slice(tailAt));
  const plain =
    ipv4 === undefined
      ? text
      : `${text.slice(0, tailAt)}${(ipv4 >>> 16).toString(16)}:${(ipv4 & 0xffff).toString(16)}`;
  const [head = [], tail, extra] = plain.split('::').map((half) => (half === '' ? [] : half.split(':')));
  const missing = 8 - head.length - (tail?.length ?? 0);
  if (extra || (tail ? missing < 1 : missing !== 0)) return undefined;
  const groups = [...head, ...Array<string>(missing).fill('0'), ...(tail ?? [])];
  if (!groups.every((group) => /^[\da-f]{1,4}$/i.test(group))) return undefined;
  return BigInt(`0x${groups.map((group) => group.padStart(4, '0')).join('')}`);
}

/** In the form of RFC 5952: the first longest run of two or more zero groups becomes `::`. */
export function formatIpv6(address: bigint): string {
  const groups = Array.from({ length: 8 }, (_, i) =>
    ((address >> BigInt(112 - 16 * i)) & 0xffffn).toString(16),
  );
  for (let run = 8; run >= 2; run--) {
    for (let at = 0; at + run <= 8; at++) {
      if (groups.slice(at, at + run).every((group) => group === '0')) {
        return `${groups.slice(0, at).join(':')}::${groups.slice(at + run).join(':')}`;
      }
    }
  }
  return groups.join(':');
}

export function formatDpid(dpid: bigint): string {
  return dpid.toString(16).padStart(16, '0');
}

const PORT_NAMES = new Map<number, string>(
  Object.entries(Port).flatMap(([name, port]) => (name === 'MAX' ? [] : [[port, name]])),
);

export function formatPort(port: number): string {
  return PORT_NAMES.get(port >>> 0) ?? String(port >>> 0);
}

export function formatHex(value: number | bigint, digits = 1): string {
  return `0x${value.toString(16).padStart(digits, '0')}`;
}
