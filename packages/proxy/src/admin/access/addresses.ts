/** The addresses in a grant: those that a user may opt in, and those where an owner may put its controller. */
import { parseIpv4, parseIpv6, parseMac } from '@flowprism/openflow';
import type { ControllerAddress } from '@flowprism/policy';

/** An IP address or prefix, or a MAC address. */
export interface HostAddress {
  readonly text: string;
  /** The key of a match that means "from or to it". */
  readonly key: 'ip' | 'mac';
  readonly width: number;
  readonly value: bigint;
  readonly length: number;
}

export const HOST_ADDRESS_FORMS = 'an IP address, a prefix such as 10.0.1.0/24, or a MAC address';

export function parseHostAddress(written: string): HostAddress | undefined {
  const text = written.trim().toLowerCase();
  const [, host = '', digits] = /^([\da-f:.-]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const mac = digits === undefined ? parseMac(host) : undefined;
  const ipv4 = parseIpv4(host);
  const value = mac ?? ipv4 ?? parseIpv6(host);
  const width = mac !== undefined ? 48 : ipv4 !== undefined ? 32 : 128;
  const length = Number(digits ?? width);
  if (value === undefined || length > width) return undefined;
  if (BigInt(value) % (1n << BigInt(width - length)) !== 0n) return undefined;
  return { text, key: mac === undefined ? 'ip' : 'mac', width, value: BigInt(value), length };
}

export function contains(outer: HostAddress | undefined, inner: HostAddress | undefined): boolean {
  if (!outer || !inner || outer.width !== inner.width || outer.length > inner.length) return false;
  const rest = BigInt(outer.width - outer.length);
  return outer.value >> rest === inner.value >> rest;
}

export const ALLOWANCE_FORMS =
  'HOST, or a prefix, with an optional :PORT or :PORT-PORT; IPv6 goes in brackets';

export function parseAllowance(text: string) {
  const parts = /^(?:\[([\da-f:./]+)\]|([\w.-]+(?:\/\d+)?))(?::(\d{1,5})(?:-(\d{1,5}))?)?$/.exec(
    text.trim().toLowerCase(),
  );
  if (!parts) return undefined;
  const [, ipv6, host = ipv6!, first, last = first] = parts;
  const [network, ports] = [parseHostAddress(host), [Number(first ?? 1), Number(last ?? 0xffff)] as const];
  const isName = ipv6 === undefined && !/^[\d.]+$|\//.test(host);
  if ((!network && !isName) || ports[0] > ports[1] || ports[1] > 0xffff) return undefined;
  return { host, network, ports };
}

/** A name is never resolved: it must be allowed as that name, since its owner may point it anywhere later. */
export function isAllowed(controller: ControllerAddress, allowances: readonly string[]): boolean {
  if (controller.kind === 'hybrid') return false;
  const { host, port } = controller;
  return allowances.map(parseAllowance).some((each) => {
    if (!each || port < each.ports[0] || port > each.ports[1]) return false;
    return each.network ? contains(each.network, parseHostAddress(host)) : each.host === host.toLowerCase();
  });
}
