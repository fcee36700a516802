/** The admin API, from the page. The token lasts as long as the tab, and is never put in an address. */
import type { Fault } from '@flowprism/proxy/api';

export type Query = Readonly<Record<string, string | number | boolean | undefined>>;

const TOKEN = 'flowprism-token';
export const SIGNED_OUT = 'flowprism-signed-out';

export class Refused extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly faults: readonly Fault[] = [],
  ) {
    super(message);
  }
}

export const session = {
  token: () => sessionStorage.getItem(TOKEN),
  start: (token: string) => sessionStorage.setItem(TOKEN, token),
  end: () => sessionStorage.removeItem(TOKEN),
};

export function search(query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== '');
  return given.length > 0 ? `?${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}` : '';
}

export const slicePath = (name: string) => `/slices/${encodeURIComponent(name)}`;

/** A string body goes as YAML. */
export async function send(
  method: string,
  path: string,
  body?: object | string,
  headers: Record<string, string> = {},
): Promise<Response> {
  const isText = typeof body === 'string';
  const response = await fetch(`api/v1${path}`, {
    method,
    body: isText ? body : JSON.stringify(body),
    headers: {
      authorization: `Bearer ${session.token()}`,
      ...(body !== undefined && { 'content-type': isText ? 'application/yaml' : 'application/json' }),
      ...headers,
    },
  }).catch(() => {
    throw new Refused(0, 'The proxy does not answer.');
  });
  if (response.ok) return response;
  const { error, faults } = (await response.json().catch(() => ({}))) as { error?: string; faults?: Fault[] };
  if (response.status === 401) dispatchEvent(new Event(SIGNED_OUT));
  throw new Refused(response.status, error ?? response.statusText, faults);
}

export async function get<Result>(path: string, query: Query = {}): Promise<Result> {
  return (await (await send('GET', path + search(query))).json()) as Result;
}

export function openStream(query: Query): WebSocket {
  const url = new URL(`api/v1/events${search(query)}`, location.href);
  url.protocol = url.protocol.replace('http', 'ws');
  return new WebSocket(url, ['flowprism', `bearer.${encodeURIComponent(session.token() ?? '')}`]);
}
