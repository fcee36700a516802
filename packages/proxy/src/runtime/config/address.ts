import type { NetConnectOpts } from 'node:net';

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** `HOST:PORT` or `[IPV6]:PORT`; a bare port is on loopback. */
export function parseAddress(text: string): Address | undefined {
  const parts = /^(?:tcp:)?(?:(?:\[([\da-f:.]+)\]|([\w.-]+)):)?(\d{1,5})$/i.exec(text.trim());
  if (!parts || Number(parts[3]) > 0xffff) return undefined;
  return { host: parts[1] ?? parts[2] ?? '127.0.0.1', port: Number(parts[3]) };
}

export function isLoopback({ host }: Address): boolean {
  return /^(?:localhost|::1|127(?:\.\d+){3})$/i.test(host);
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** `unix:PATH` or `tcp:HOST[:PORT]`; undefined for anything else. */
export function parseOvsdbAddress(address: string): NetConnectOpts | undefined {
  if (/^unix:./.test(address)) return { path: address.slice('unix:'.length) };
  const [, host, port = 6640] = /^tcp:([\w.-]+|\[[\da-f:.]+\])(?::(\d+))?$/i.exec(address) ?? [];
  return host && +port > 0 && +port < 65536 ? { host: host.replace(/[[\]]/g, ''), port: +port } : undefined;
}
