import { parseDpid, parseRate } from '@flowprism/policy';

export function readDpid(value: number | string): string {
  const dpid = parseDpid(value);
  if (dpid === undefined)
    throw new Error(`${value} is no datapath id; write it as 1, 0x1a or 00:00:00:00:00:00:00:1a`);
  return dpid;
}

/** Bits a second. */
export function readRate(value: number | string): number {
  const rate = parseRate(value);
  if (rate && 'bitsPerSecond' in rate && rate.bitsPerSecond >= 1e3 && rate.bitsPerSecond <= 1e11)
    return rate.bitsPerSecond;
  throw new Error(`${value} is no rate from 1kbit to 100Gbit; write it as 10Mbit`);
}

/** `NODE` or `NODE:PORT`. */
export function readEnd(text: string): { node: string; port?: number } {
  const [, node = text, port] = /^(.*?)\s*:\s*(\d+)$/.exec(text) ?? [];
  return { node, port: port === undefined ? undefined : Number(port) };
}

/** Undefined for anything but `tcp:HOST[:PORT]` and `ssl:HOST[:PORT]`. */
export function readTarget(text: string): { scheme: string; host: string; port: number } | undefined {
  const [, scheme, name, ipv6, port = 6653] =
    /^(tcp|ssl):(?:([\w.-]+)|\[([\da-f:.]+)\])(?::(\d+))?$/i.exec(text) ?? [];
  if (!scheme || Number(port) < 1 || Number(port) > 65535) return undefined;
  return { scheme: scheme.toLowerCase(), host: (name ?? ipv6)!, port: Number(port) };
}

export const asList = <T>(value: T | T[]): T[] => (Array.isArray(value) ? value : [value]);
