import { parseIpv4, parseIpv6 } from '@flowprism/openflow';
import { excerpt } from '../files/fault.ts';
import type { ControllerAddress } from '../slices/slice.ts';
import { BadValue } from './bad-value.ts';

const DEFAULT_PORT = 6653;

/** `tcp:HOST[:PORT]`, `ssl:HOST[:PORT]` or `hybrid`. Throws an error that says what is wrong. */
export function parseController(text: string): ControllerAddress {
  const address = text.trim();
  if (address.toLowerCase() === 'hybrid') return { kind: 'hybrid' };
  const parts = /^(tcp|ssl):(?:\[([^\]]+)\]|([\w.-]{1,253}))(?::(\d+))?$/i.exec(address);
  if (!parts) {
    const forms = 'tcp:HOST:PORT, ssl:HOST:PORT (an IPv6 host in brackets) or hybrid';
    throw new BadValue(`${excerpt(text)} is not a controller address; write ${forms}`);
  }
  const [, kind, ipv6, name = '', digits = DEFAULT_PORT] = parts;
  const bad = ipv6 ? parseIpv6(ipv6) === undefined : /^[\d.]+$/.test(name) && parseIpv4(name) === undefined;
  if (bad) {
    throw new BadValue(`${excerpt(ipv6 ?? name)} is not a host; write an address such as tcp:127.0.0.1:6701`);
  }
  const port = Number(digits);
  if (port < 1 || port > 65535) {
    throw new BadValue(`the controller's port ${excerpt(digits)} is out of range; use 1 to 65535`);
  }
  return { kind: kind!.toLowerCase() as 'tcp' | 'ssl', host: ipv6 ?? name, port };
}
