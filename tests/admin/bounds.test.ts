import { once } from 'node:events';
import { request } from 'node:http';
import { json } from 'node:stream/consumers';
import t from 'tap';
import { eventually, startProxy } from '../support/index.ts';
import { clientOf, issue, openStream, SLICES } from './rig.ts';

t.setTimeout(120_000);

const KiB = 1024;
const LIMITS = { admin: 4096 * KiB, owner: 64 * KiB, user: 64 * KiB };
const RANGES =
  'tcp,nw_src=0.0.0.1-255.255.255.254,nw_dst=0.0.0.1-255.255.255.254,tp_src=1-65534,tp_dst=1-65534';

/** A request whose body never ends, so an answer shows that nobody waited for the body. */
async function unfinished(url: string, method: string, authorization: string, size: number, chunked = false) {
  const length = chunked ? { 'transfer-encoding': 'chunked' } : { 'content-length': size };
  const headers = { authorization, 'content-type': 'application/json', ...length };
  const sending = request(url, { method, headers, agent: false }).on('error', () => {});
  sending.write(chunked ? ' '.repeat(size) : '');
  sending.flushHeaders();
  const [response] = await once(sending, 'response');
  const { error } = (await json(response)) as { error: string };
  sending.destroy();
  return { status: response.statusCode, error };
}

await t.test('role and size come before work', async (t) => {
  const proxy = await startProxy(t, {
    slices: {
      ...SLICES,
      net: { controller: 'hybrid', priority: 200, flowspace: [{ allow: { vlan_vid: 7 } }] },
    },
    config: { flowvisor: '127.0.0.1:0' },
  });
  const grants = { owner: { slice: 'net', controllers: ['127.0.0.1:1'] }, user: { addresses: ['10.0.0.7'] } };
  const tokenOf = async (role) =>
    role === 'admin' ? proxy.token : (await issue(proxy, { role, ...grants[role] })).token;

  await t.test('on every route', async (t) => {
    const { paths } = (await clientOf(proxy, proxy.token)('GET', '/openapi.json')).body;
    const routes = Object.entries(paths).flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, about]) => ({ path, method: method.toUpperCase(), about })),
    );
    t.ok(routes.length > 50, 'the description lists them');
    for (const role of ['stranger', 'user', 'owner', 'admin']) {
      const authorization = role === 'stranger' ? '' : `Bearer ${await tokenOf(role)}`;
      const [got, wanted] = [[], []];
      for (const { path, method, about } of routes) {
        const url = proxy.url + path.replace(/\{\w+\}/g, 'net');
        const size = (about.requestBody ? (LIMITS[role] ?? 0) : KiB) + 1;
        const status = role === 'stranger' ? 401 : about['x-roles'].includes(role) ? 413 : 403;
        for (const chunked of [false, true]) {
          const answer = await unfinished(url, method, authorization, size, chunked);
          got.push(`${method} ${path} ${answer.status}`);
          wanted.push(`${method} ${path} ${status}`);
        }
      }
      t.same(got, wanted, role);
    }
    t.match(await unfinished(`${proxy.url}/nothing`, 'POST', '', 4000 * KiB), { status: 404 });
  });

  await t.test('what would multiply is refused first', async (t) => {
    const owner = clientOf(proxy, await tokenOf('owner'));
    t.match((await owner('GET', `/explain?switch=1&packet=${RANGES}`)).body, {
      error: /nw_src stands for several values/,
    });
    const { body: slice } = await owner('GET', '/slices/net');
    t.match(
      (await owner('PUT', '/slices/net', { ...slice, controller: Array(17).fill('tcp:127.0.0.1:1') })).body,
      {
        error: /controller: name at most 16/,
      },
    );
    const path = { from: '10.0.0.1', to: '10.0.0.2', via: [1], match: RANGES };
    t.match((await owner('POST', '/slices/net/paths', path)).body, { error: /more than 8192 header/ });
    const acl = { router: 'r1', action: 'drop', match: RANGES };
    t.match((await owner('POST', '/routers/acls', acl)).body, { error: /more than 8192 header/ });
  });

  await t.test("on FlowVisor's port", async (t) => {
    const url = `http://${(await proxy.logged(({ msg }) => msg === 'ready')).flowvisor}`;
    const basic = async (role) => `Basic ${btoa(`name:${await tokenOf(role)}`)}`;
    t.match(await unfinished(url, 'POST', '', KiB), { status: 401 });
    for (const [role, limit] of Object.entries(LIMITS))
      for (const chunked of [false, true])
        t.match(await unfinished(url, 'POST', await basic(role), limit + 1, chunked), { status: 413 }, role);
    const headers = { authorization: await basic('owner') };
    const change = async () =>
      (await fetch(url, { method: 'POST', headers, body: '{"method":"update-slice"}' })).text();
    t.ok(
      await eventually('a hasty owner to be slowed', async () =>
        (await Promise.all(Array.from({ length: 40 }, change))).some((text) =>
          /5 changes a second/.test(text),
        ),
      ),
    );
  });

  await t.test('on the stream', async (t) => {
    const token = await tokenOf('owner');
    const [long, chatty] = [await openStream(t, proxy, token), await openStream(t, proxy, token)];
    const closes = [long, chatty].map(async ({ socket }) => (await once(socket, 'close'))[0]);
    long.socket.send('x'.repeat(KiB + 1));
    for (let i = 0; i < 200; i++) chatty.socket.send('x'.repeat(100));
    t.same(await Promise.all(closes), [1009, 1008]);
  });
});
