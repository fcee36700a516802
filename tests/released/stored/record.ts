/* Plays the scene to a release, and keeps all that it leaves behind. */
import { deepStrictEqual } from 'node:assert';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { eventually, Lab, type ProxyProcess, run, startAgent } from '@flowprism/lab';
import { inScope, type Release, releaseAt, type Scope } from '../release.ts';
import { JOURNALS, type Mode, MODES, proxyOf, reopen, startEtcd } from './recording.ts';
import { conversationOf } from './router.ts';
import { API_PATH, CONFIG, GRANTS, ORDERS, PLAN, SLICES } from './scene.ts';
import { call, copy, fvctl, Site, type View } from './site.ts';
import { wiretap } from './wiretap.ts';

const LONG_AGO = fileURLToPath(new URL('long-ago.js', import.meta.url));
/** These are made at each start, and name this machine's ports. */
const FLEETING = ['run', 'lock', 'admin.url'];

const save = (folder: string, name: string, value: unknown) =>
  writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(value, null, 1)}\n`);

async function answersTo(proxy: ProxyProcess, paths: string[]) {
  return Object.fromEntries(await Promise.all(paths.map(async (path) => [path, await call(proxy, path)])));
}

async function grantAccess(proxy: ProxyProcess) {
  const issue = (grant: object) => call(proxy, '/tokens', 'POST', grant);
  const tokens = [];
  for (const grant of GRANTS) {
    const { token, ...me } = await issue(grant);
    tokens.push({ token, me });
  }
  const expired = await issue({ name: 'visitor', role: 'admin', expires: '2020-06-30' });
  const revoked = await issue({ name: 'leaver', role: 'admin' });
  await call(proxy, `/tokens/${revoked.id}`, 'DELETE');
  const password = { 'slice-name': 'web', password: 'recorded' };
  await fvctl(proxy, `fvadmin:${proxy.token}`, 'update-slice-password', password);
  return { tokens, expired: expired.token, revoked: revoked.token, login: `web:${password.password}` };
}

async function recordMode(scope: Scope, release: Release, folder: string, mode: Mode): Promise<View> {
  mkdirSync(folder);
  const etcd = mode === 'cluster' ? await startEtcd(scope) : undefined;
  const proxy = proxyOf(scope, release, CONFIG, etcd?.urls);
  for (const [name, text] of Object.entries(SLICES)) proxy.writeSlice(name, text);
  if (etcd) {
    const spare = await proxyOf(scope, release, CONFIG, etcd.urls, 'spare').start();
    await proxy.start();
    await proxy.command('apply', proxy.slicesDir);
    await proxy.command('drain', 'spare');
    await spare.kill('SIGTERM');
    await eventually('the slices', () => call(proxy, '/slices/steered'));
  } else await proxy.start();
  const site = await Site.build(scope, PLAN, proxy);
  await site.connect();

  save(folder, 'access', await grantAccess(proxy));
  await site.give(ORDERS);
  await call(proxy, '/slices/lab/flowspace', 'POST', { name: 'later', allow: { ipv4_src: '10.0.5.0/24' } });
  await call(proxy, '/slices/lab/flowspace/lent', 'DELETE');
  await site.carrying('filed', 0);
  await eventually('a second route', () => call(proxy, '/slices/steered/paths/asked', 'PUT', API_PATH));
  await eventually('a move', () => call(proxy, '/slices/steered/paths/asked/select', 'POST', { route: 1 }));
  await site.carrying(API_PATH.name, 1);
  const slices = Object.keys(SLICES).map((name) => `/slices/${name}`);
  save(folder, 'answers', await answersTo(proxy, [...slices, '/tokens', '/audit']));
  const view = await site.view();

  // Alone it ends as in a crash, which leaves the journals as logs. A node leaves, to give up its lease.
  if (!etcd) {
    const hybrid = join(proxy.stateDir, 'hybrid/steered.json');
    await eventually('the hosts to be saved', () => JSON.parse(readFileSync(hybrid, 'utf8')).hosts.length);
  }
  await proxy.kill(etcd ? 'SIGTERM' : 'SIGKILL');
  save(folder, 'entries', await site.entries());
  copy(proxy.stateDir, join(folder, 'state'), (path) => !FLEETING.includes(path));
  if (etcd) {
    const keys = Object.entries(await etcd.client.getAll().buffers());
    save(folder, 'etcd', Object.fromEntries(keys.map(([key, value]) => [key, value.toString('base64')])));
  } else copy(proxy.slicesDir, join(folder, 'slices'));
  return view;
}

/** The release's real agent on a kernel router, which takes root. */
async function recordRouter(scope: Scope, release: Release) {
  const proxy = proxyOf(scope, release, CONFIG);
  proxy.writeSlice('steered', SLICES.steered);
  await proxy.start();
  const lab = await Lab.up({
    routers: { r1: null },
    hosts: { h1: { ip: '10.8.0.2/24' } },
    links: [{ between: ['h1', 'r1:1'], addresses: { r1: ['10.8.0.1/24', 'fd00:8::1/64'] } }],
  });
  scope.teardown(() => lab.down());
  await lab
    .host('r1')
    .batch('ip', [
      'route add 172.16.0.0/16 nexthop via 10.8.0.2 nexthop via 10.8.0.3',
      'route add blackhole 172.17.0.0/16',
      'route add fd00:9::/48 via fd00:8::2',
    ]);
  const tap = await wiretap(scope, proxy.port);
  await startAgent(lab, 'r1', { program: release.program, proxy: tap.target, args: ['--dpid', '0x6'] });
  await eventually('the route', async () =>
    JSON.stringify(await call(proxy, '/routers/routes')).includes('192.0.2'),
  );
  await eventually('its confirmation', async () =>
    /"installed"/.test(JSON.stringify(await call(proxy, '/routers/rules'))),
  );
  const answers = await answersTo(proxy, ['/routers/routes', '/routers/rules']);
  return { conversation: conversationOf(tap.fromProxy, tap.toProxy), answers };
}

/** The slice folders and lab files that the release ships. */
async function recordExamples({ root, program }: Release, folder: string) {
  const labs = {};
  copy(join(root, 'slices'), join(folder, 'examples/default/slices'));
  for (const name of readdirSync(join(root, 'examples'))) {
    if (!existsSync(join(root, 'examples', name, 'lab.yaml'))) continue;
    copy(join(root, 'examples', name), join(folder, 'examples', name), (path) =>
      /^$|^slices$|\.yaml$/.test(path),
    );
    const file = `examples/${name}/lab.yaml`;
    labs[file] = JSON.parse(
      await run([...program, 'lab', 'up', file, '--dry-run', '--json'], { cwd: folder }),
    );
  }
  return labs;
}

export async function recordStored(root: string, folder: string): Promise<void> {
  if (existsSync(folder)) throw new Error(`${folder} exists, and a recording is never replaced`);
  mkdirSync(folder, { recursive: true });
  const [then, now] = [releaseAt(root, '--import', LONG_AGO), releaseAt(root)];
  writeFileSync(join(folder, 'flowprism.yaml'), CONFIG);
  save(folder, 'plan', PLAN);
  save(folder, 'labs', await recordExamples(now, folder));
  save(folder, 'router', await inScope((scope) => recordRouter(scope, then)));
  for (const mode of MODES) {
    const written = await inScope((scope) => recordMode(scope, then, join(folder, mode), mode));
    await inScope(async (scope) => {
      const { site } = await reopen(scope, now, folder, mode);
      // A release that cannot open its own recording was not recorded faithfully.
      deepStrictEqual(await site.view(), written);
      save(folder, 'seen-whole', written);
      await site.give(PLAN.afterwards);
      save(folder, 'seen-afterwards', await site.view());
    });
  }
  await inScope(async (scope) => {
    const { site } = await reopen(scope, now, folder, 'alone', JOURNALS);
    save(folder, 'seen-without-journals', await site.view());
  });
}
