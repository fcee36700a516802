/* What a running proxy offers: routes, FlowVisor's methods and metrics. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, eventually, type ProxyProcess } from '@flowprism/lab';
import type { Release, Scope } from '../release.ts';
import { part, RECORDINGS, reopen } from '../stored/recording.ts';
import { playAgent } from '../stored/router.ts';
import { call, fvctl } from '../stored/site.ts';
import { Facts } from './facts.ts';
import { addSchema } from './schemas.ts';

const UNKNOWN_METHOD = -32601;
/** It has a series only if the scrape meets one of Node's requests under way. */
const FLEETING = 'flowprism_nodejs_active_requests';

/** A metric shows its labels only while it has a series, so this proxy has every feature at work. */
export async function startBusyProxy(scope: Scope, release: Release): Promise<ProxyProcess> {
  const folder = join(RECORDINGS, '9ba0c74');
  const { proxy } = await reopen(scope, release, folder, 'cluster');
  playAgent(scope, proxy.port, part(folder, 'router').conversation);
  await eventually('the router', async () => (await call(proxy, '/routers')).length > 0);
  const socket = `unix:${await proxy.serving('tagged', 1)}`;
  await attempt(['ovs-ofctl', '-O', 'OpenFlow13', 'add-flow', socket, 'actions=output:99']);
  const guaranteed = {
    priority: 999,
    flowspace: [{ allow: { vlan_vid: 999 } }],
    limits: { bandwidth: { min: '10%' } },
  };
  await call(proxy, '/slices/guaranteed', 'PUT', guaranteed);
  await eventually('a limit that no switch can enforce', async () =>
    /guaranteed/.test(JSON.stringify((await call(proxy, '/status')).shortfalls)),
  );
  return proxy;
}

export async function routesOf(proxy: ProxyProcess): Promise<Facts> {
  const facts = new Facts();
  for (const path of ['/', '/healthz', '/readyz', '/metrics'])
    if ((await fetch(proxy.url + path)).ok) facts.add(`GET ${path}`);
  const { paths } = await call(proxy, '/openapi.json');
  for (const [path, operations] of Object.entries(paths)) {
    for (const [method, { parameters = [], requestBody, responses, ...rest }] of Object.entries(operations)) {
      // A client never sees the names of a path's parameters.
      const route = `${method.toUpperCase()} ${path.replace(/\{\w+\}/g, '*')}`;
      facts.add(route, ...(rest['x-roles'] ?? []).map((role) => `role ${role}`));
      for (const { name, required, schema, in: place } of parameters.filter((each) => each.in !== 'path')) {
        facts.add(`${route} ${place} ${name}`, !required && 'optional');
        addSchema(facts, `${route} ${place} ${name}`, schema, 'written');
      }
      for (const [type, { schema = {} }] of Object.entries(requestBody?.content ?? {})) {
        facts.add(route, `body ${type}`);
        addSchema(facts, `${route} body`, schema, 'written');
      }
      for (const [status, { content = {} }] of Object.entries(responses)) {
        const schema = content['application/json']?.schema;
        if (schema && status.startsWith('2')) addSchema(facts, `${route} answer`, schema, 'read');
      }
    }
  }
  return facts;
}

/** The API lists its methods nowhere, so it is asked about each word of the program that could be one. */
export async function flowVisorMethodsOf(proxy: ProxyProcess, { root }: Release): Promise<Facts> {
  const bundles = readdirSync(join(root, 'dist')).filter((name) => name.endsWith('.js'));
  const code = bundles.map((name) => readFileSync(join(root, 'dist', name), 'utf8')).join('\n');
  const facts = new Facts();
  for (const method of new Set(code.match(/(?<=")[a-z]+(-[a-z]+)+(?=")/g))) {
    const { error } = await fvctl(proxy, `fvadmin:${proxy.token}`, method, 'nonsense');
    if (error?.code !== UNKNOWN_METHOD) facts.add(method);
  }
  return facts;
}

export async function metricsOf(proxy: ProxyProcess): Promise<Facts> {
  const facts = new Facts();
  let family = '';
  for (const line of (await proxy.metrics()).split('\n')) {
    const [, name, type] = /^# TYPE (\S+) (\S+)/.exec(line) ?? [];
    if (name) facts.add((family = name), `type ${type}`);
    if (line.startsWith('#') || family === FLEETING) continue;
    for (const [, label] of line.matchAll(/[{,](\w+)="/g)) facts.add(family, `label ${label}`);
  }
  return facts;
}
