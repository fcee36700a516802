import { formatIpv4, formatMac } from '@flowprism/openflow';

/** Rule n of a policy, and a packet that it matches. */
export interface Shape {
  readonly name: string;
  /** What comes between `flowspace:` and the lines. */
  readonly head?: string;
  line(n: number): string;
  packet(n: number): string;
}

/** The same well-mixed 32 bits for the same arguments. */
export function scatter(n: number, salt: number): number {
  let bits = Math.imul(n + 1, 0x9e3779b1) ^ Math.imul(salt + 1, 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 16), 0x7feb352d);
  bits = Math.imul(bits ^ (bits >>> 15), 0x846ca68b);
  return (bits ^ (bits >>> 16)) >>> 0;
}

// Addresses spread over the whole space, so that few rules hide one another.
const source = (n: number) => formatIpv4(scatter(n, 1));
const target = (n: number) => formatIpv4(scatter(n, 2));
const length = (n: number, salt: number, least: number) => least + (scatter(n, salt) % (33 - least));
const service = (n: number) => 1 + (scatter(n, 5) % 1024);
const mac = (n: number) => formatMac(2 ** 41 + scatter(n, 6));
const packet = (n: number) =>
  `in_port=1,dl_src=${mac(n)},tcp,nw_src=${source(n)},nw_dst=${target(n)},tp_dst=${service(n)}`;

function mixedMatch(n: number): string {
  const from = `ipv4_src: ${source(n)}/${length(n, 3, 16)}`;
  const to = `ipv4_dst: ${target(n)}/${length(n, 4, 16)}`;
  return [from, to, `${from}, ${to}`, `${from}, ${to}, tcp_dst: ${service(n)}`][scatter(n, 7) % 4]!;
}

export const SHAPES: readonly Shape[] = [
  { name: 'prefixes', line: (n) => `  - allow: { nw_src: ${source(n)}/${length(n, 3, 16)} }`, packet },
  { name: 'mixed', line: (n) => `  - allow: { ${mixedMatch(n)} }`, packet },
  { name: 'denies', line: (n) => `  - ${n % 10 === 9 ? 'deny' : 'allow'}: { ${mixedMatch(n)} }`, packet },
  {
    name: 'denied hosts',
    line: (n) => `  - ${n % 10 === 9 ? 'deny' : 'allow'}: { ip: ${source(n)} }`,
    packet,
  },
  {
    name: 'holes',
    // Every tenth rule takes one host out of the prefix that the next allows.
    line: (n) =>
      n % 10 === 0
        ? `  - deny: { nw_src: ${source(n + 1)} }`
        : `  - allow: { nw_src: ${source(n)}/${length(n, 3, 20)} }`,
    packet,
  },
  { name: 'MACs', line: (n) => `  - allow: { mac: "${mac(n)}" }`, packet },
  {
    name: 'one list',
    head: '  - allow:\n      ip:\n',
    line: (n) => `        - ${source(n)}`,
    packet,
  },
];
