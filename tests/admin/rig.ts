import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Daemon } from '@flowprism/lab';
import type { ProxyProcess } from '@flowprism/lab';
import type { Test } from 'tap';
import { WebSocket } from 'ws';
import { eventually, FLOWPRISM } from '../support/index.ts';

export const BOB = `# Bob's web experiment
contact: bob@example.edu
priority: 100 # above production
topology:
  - switch: all
    ports: [1, 2, 3]
flowspace:
  - deny: { ip: 10.0.0.99 } # the mail server
  - name: web
    allow: { tcp_port: 80, ip: 10.0.0.5 }
limits:
  flows: 20
opt_in:
  description: A web cache
  match: { tcp_port: 80 }
`;

export const SLICES = { bob: BOB, production: 'contact: noc@example.edu\nflowspace:\n  - allow: all\n' };

/** Requests with one token. A string body goes as YAML. */
export function clientOf(proxy: ProxyProcess, token: string | undefined) {
  return async (method: string, path: string, body?: unknown, more: Record<string, string> = {}) => {
    const isText = typeof body === 'string';
    const response = await fetch(`${proxy.url}/api/v1${path}`, {
      method,
      headers: {
        ...(token && { authorization: `Bearer ${token}` }),
        ...(body !== undefined && { 'content-type': isText ? 'application/yaml' : 'application/json' }),
        ...more,
      },
      body: isText ? body : JSON.stringify(body),
    });
    const { status, headers } = response;
    const text = await response.text();
    return {
      status,
      headers,
      text,
      body: headers.get('content-type')?.includes('json') ? JSON.parse(text) : text,
    };
  };
}

export async function issue(proxy: ProxyProcess, grant: object) {
  const { status, body } = await clientOf(proxy, proxy.token)('POST', '/tokens', {
    name: 'someone',
    ...grant,
  });
  if (status !== 201) throw new Error(body.error);
  return body as { id: string; token: string };
}

export const fileOf = (proxy: ProxyProcess, name: string) =>
  readFileSync(join(proxy.slicesDir, `${name}.yaml`), 'utf8');

/** Rejects with the status, if the stream is refused. */
export async function openStream(t: Test, proxy: ProxyProcess, token?: string, query = '', origin?: string) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const socket = new WebSocket(`ws://${proxy.admin}/api/v1/events${query}`, { headers, origin });
  const events: Record<string, unknown>[] = [];
  socket.on('message', (data) => events.push(JSON.parse(String(data))));
  t.teardown(() => socket.terminate());
  await new Promise((resolve, reject) => socket.once('open', resolve).on('error', reject));
  const next = (wanted: Record<string, unknown>) =>
    eventually(JSON.stringify(wanted), () =>
      events.find((event) => Object.entries(wanted).every(([key, value]) => event[key] === value)),
    );
  return { socket, events, next };
}

/** A `flowprism` command that keeps running. */
export function background(t: Test, args: string[], env?: Record<string, string>): Daemon {
  const daemon = new Daemon([...FLOWPRISM, ...args], { env });
  t.teardown(() => daemon.stop());
  return daemon;
}
