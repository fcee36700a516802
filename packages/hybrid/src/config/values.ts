import { formatMac, parseIpv4, parseMac } from '@flowprism/openflow';
import type { Path } from '@flowprism/policy';

/** Reports a fault at a place within the value being read. Reading goes on, to find the others. */
export type Complain = (path: Path, message: string) => void;

export function within(complain: Complain, ...prefix: Path): Complain {
  return (path, message) => complain([...prefix, ...path], message);
}

export function quote(text: string | number): string {
  return JSON.stringify(String(text).slice(0, 60));
}

export function readHostIp(text: string, complain: Complain): number {
  const ip = parseIpv4(text.trim().replace(/\/32$/, ''));
  if (ip === undefined)
    complain([], `${quote(text)} is not an IPv4 address; write one host's, such as 10.0.0.1`);
  else if (ip === 0 || ip >= 0xe0000000) complain([], `${text} is no host's address; write a unicast one`);
  return ip ?? 0;
}

export function readMac(text: string | undefined, complain: Complain): number | undefined {
  const mac = text === undefined ? undefined : parseMac(text.trim());
  if (text !== undefined && mac === undefined) {
    complain([], `${quote(text)} is not a MAC address; write it as ${formatMac(0x020000000001)}`);
  }
  return mac;
}

/** Safe in a URL, a log line and a metric label. */
export function isName(text: string): boolean {
  return /^[A-Za-z\d][\w.-]{0,63}$/.test(text);
}

export const NAME_RULE =
  'use up to 64 letters, digits, dots, hyphens and underscores, starting with a letter or digit';
