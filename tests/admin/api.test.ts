import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import t from 'tap';
import { eventually, startProxy } from '../support/index.ts';
import { BOB, clientOf, fileOf, issue, openStream, SLICES } from './rig.ts';

/** Every route of these groups that is open to more than admins. A new one must be added here on purpose. */
const GROUPS =
  /^\/(?:status|me|slice-schema|flowspace|explain|switches|links|flows|usage|failures|tokens|audit|opt-ins|events|openapi\.json|slices(?:\/\{slice\}(?:\/(?:controller|flowspace|opt-ins|fail|mend)\b.*)?)?$)/;
const OPEN = {
  owner: [
    ...[
      '/status',
      '/me',
      '/slice-schema',
      '/flowspace',
      '/explain',
      '/switches',
      '/switches/{dpid}',
      '/links',
      '/flows',
      '/usage',
      '/failures',
      '/opt-ins',
      '/events',
      '/openapi.json',
      '/slices',
      '/slices/{slice}',
    ].map((path) => `GET ${path}`),
    'PUT /slices/{slice}',
    'PUT /slices/{slice}/controller',
  ],
  user: [
    'GET /me',
    'GET /opt-ins',
    'GET /openapi.json',
    'POST /slices/{slice}/opt-ins',
    'DELETE /slices/{slice}/opt-ins',
  ],
};

await t.test('each route, for each role and for no token', async (t) => {
  const proxy = await startProxy(t, { slices: SLICES });
  const tokens = {
    admin: proxy.token,
    owner: (await issue(proxy, { role: 'owner', slice: 'bob' })).token,
    user: (await issue(proxy, { role: 'user', addresses: ['10.0.0.7'] })).token,
  };
  const { body: api } = await clientOf(proxy, proxy.token)('GET', '/openapi.json');
  const wrong: string[] = [];
  const reached = { admin: [] as string[], owner: [] as string[], user: [] as string[] };
  for (const [full, operations] of Object.entries<
    Record<string, { 'x-roles': string[]; parameters: { name: string }[] }>
  >(api.paths)) {
    for (const [verb, operation] of Object.entries(operations)) {
      const [method, path] = [verb.toUpperCase(), full.replace('/api/v1', '')];
      // The unknown field stops each call after the role check, before it can change anything.
      const ask = async (token: string | undefined, slice: string, query = '') => {
        const url = `${path.replace('{slice}', slice).replace(/\{\w+\}/g, '1')}?no_such_field=1${query}`;
        return (await clientOf(proxy, token)(method, url)).status;
      };
      const expect = (who: string, got: number, wanted: number) =>
        got === wanted || wrong.push(`${who}: ${method} ${path}: ${got}`);
      expect('no token', await ask(undefined, 'bob'), 401);
      for (const role of ['admin', 'owner', 'user'] as const) {
        const status = await ask(tokens[role], 'bob');
        expect(role, status, operation['x-roles'].includes(role) ? 400 : 403);
        if (status === 400 && GROUPS.test(path)) reached[role].push(`${method} ${path}`);
      }
      if (operation.parameters.some(({ name }) => name === 'slice'))
        expect(
          "another slice's owner",
          await ask(tokens.owner, 'production', path.includes('{slice}') ? '' : '&slice=production'),
          403,
        );
    }
  }
  t.same(wrong, []);
  t.same(reached.owner.sort(), OPEN.owner.sort());
  t.same(reached.user.sort(), OPEN.user.sort());
  t.ok(reached.admin.length > OPEN.owner.length + OPEN.user.length);
  for (const path of ['/healthz', '/readyz', '/metrics'])
    t.equal((await fetch(proxy.url + path)).status, 200, `${path} is open`);

  await t.rejects(openStream(t, proxy), /401/, 'the stream needs a token');
  await t.rejects(openStream(t, proxy, tokens.user), /403/);
  await t.rejects(openStream(t, proxy, tokens.owner, '?slice=production'), /403/);
  await t.rejects(openStream(t, proxy, tokens.admin, '?trace=true'), /400/);
  await t.resolves(openStream(t, proxy, tokens.owner, '', proxy.url));

  const admin = clientOf(proxy, proxy.token);
  for (const origin of ['http://other.example', 'null', 'http://127.0.0.1:1']) {
    await t.rejects(openStream(t, proxy, proxy.token, '', origin), /403/, `a stream from ${origin}`);
    t.equal((await admin('GET', '/slices', undefined, { origin })).status, 403);
  }
  t.equal((await admin('GET', '/slices', undefined, { 'sec-fetch-site': 'cross-site' })).status, 403);
  t.equal((await admin('GET', '/slices', undefined, { origin: proxy.url })).status, 200);

  await t.test('tokens are hashed, survive a restart, and can be revoked', async (t) => {
    const { id, token } = await issue(proxy, { role: 'admin', name: 'carol' });
    const stored = readdirSync(proxy.stateDir).filter((name) => /tokens|audit/.test(name));
    t.same(stored.sort(), ['audit.log', 'tokens.json']);
    for (const name of [...stored, 'admin.token'])
      t.equal(statSync(join(proxy.stateDir, name)).mode & 0o777, 0o600);
    t.notMatch(
      stored.map((name) => readFileSync(join(proxy.stateDir, name), 'utf8')).join() + proxy.output,
      /fp_/,
    );
    t.notMatch((await admin('GET', '/tokens')).text, /fp_|sha256/);
    await proxy.restart();
    const stream = await openStream(t, proxy, token);
    t.equal((await admin('DELETE', `/tokens/${id}`)).status, 204);
    t.equal((await clientOf(proxy, token)('GET', '/me')).status, 401);
    await eventually('the stream to end', () => stream.socket.readyState === stream.socket.CLOSED);
    t.match((await admin('GET', '/audit')).body.at(-1), {
      name: 'admin',
      action: `DELETE /api/v1/tokens/${id}`,
      status: 204,
    });

    for (const [grant, field] of [
      [{ role: 'owner' }, 'slice'],
      [{ role: 'owner', slice: 'nobody' }, 'slice'],
      [{ role: 'root' }, 'role'],
      [{ role: 'admin', slice: 'bob' }, 'slice'],
      [{ role: 'user', addresses: ['10.0.0.1-10.0.0.9'] }, 'addresses.0'],
      [{ role: 'admin', expires: '2001-01-01' }, 'expires'],
      [{ role: 'admin', name: 7 }, 'name'],
      [{ role: 'admin', colour: 'red' }, 'colour'],
    ] as const) {
      t.match(await admin('POST', '/tokens', { name: 'x', ...grant }), { status: 400, body: { field } });
    }
  });

  await t.test('a client that offers HTTP/2 is answered, and a hasty token is slowed', async (t) => {
    const headers = { connection: 'Upgrade', upgrade: 'h2c', authorization: `Bearer ${proxy.token}` };
    const [response] = await once(get(`${proxy.url}/api/v1/me`, { headers, agent: false }), 'response');
    t.equal(response.resume().statusCode, 200);
    const user = clientOf(proxy, tokens.user);
    await eventually('a 429', async () => {
      const answers = await Promise.all(Array.from({ length: 60 }, () => user('DELETE', '/slices/bob')));
      return answers.some(({ status }) => status === 429);
    });
    t.equal(
      (await clientOf(proxy, tokens.owner)('PUT', '/slices/bob', BOB + '#'.repeat(70_000))).status,
      413,
    );
  });

  await t.test('failed logins are limited, and lock nobody else out', async (t) => {
    const statuses = [];
    for (let i = 0; i < 22; i++) statuses.push((await clientOf(proxy, `guess${i}`)('GET', '/me')).status);
    t.same([statuses[0], statuses.includes(429)], [401, true]);
    t.equal((await admin('GET', '/me')).status, 200);
    t.ok((await proxy.metric('flowprism_api_login_failures_total'))! >= 10);
  });
});

await t.test('slices', async (t) => {
  const proxy = await startProxy(t, { slices: SLICES });
  const admin = clientOf(proxy, proxy.token);
  const ownerOf = async (packet: string) =>
    (await admin('GET', `/explain?switch=1&packet=${packet}`)).body.owner;

  await t.test('a write keeps comments, is in force at once, and a stale one is refused', async (t) => {
    const { body, headers } = await admin('GET', '/slices/bob');
    const ifMatch = { 'if-match': headers.get('etag')! };
    t.match(body, { name: 'bob', priority: 100, limits: { flows: 20 } });
    t.equal(
      (await admin('PUT', '/slices/bob', body, ifMatch)).headers.get('etag'),
      ifMatch['if-match'],
      'no change',
    );
    body.priority = 150;
    body.flowspace[1].allow.ip = '10.0.0.6';
    t.equal((await admin('PUT', '/slices/bob', body, ifMatch)).status, 200);
    t.equal(fileOf(proxy, 'bob'), BOB.replace('100 #', '150 #').replace('10.0.0.5', '10.0.0.6'));
    t.equal(await ownerOf('tcp,tp_dst=80,nw_src=10.0.0.6'), 'bob');
    t.equal((await admin('PUT', '/slices/bob', BOB, ifMatch)).status, 412);
    t.equal((await admin('DELETE', '/slices/bob', undefined, ifMatch)).status, 412);
    t.equal((await admin('PUT', '/slices/bob', BOB, { 'if-none-match': '*' })).status, 412);
    t.equal((await admin('PUT', '/slices/bob', BOB)).status, 200);
    t.equal((await admin('GET', '/slices/bob', undefined, { accept: 'application/yaml' })).text, BOB);
  });

  await t.test('bad input names the field, and changes nothing', async (t) => {
    const flowspace = [{ allow: { udp_port: 53 } }];
    for (const [body, field, text] of [
      [{ flowspace, priority: 5, limits: { flows: -1 } }, 'limits.flows', /flows/],
      [{ flowspace, priority: 5, prority: 1 }, 'prority', /did you mean priority/],
      [{ priority: 5, flowspace: [{ allow: { tcp_prot: 1 } }] }, 'flowspace.0.allow.tcp_prot', /tcp_port/],
      [{ flowspace, priority: 5, name: 'other' }, 'name', /must be dns/],
      [{ flowspace, priority: 5, opt_in: { match: { ip: '10.0.0.1' } } }, 'opt_in.match.ip', /fills in/],
      [[], 'body', /object/],
    ] as const) {
      const { status, body: answer } = await admin('PUT', '/slices/dns', body);
      t.ok(status === 400 || status === 422, field);
      t.match(answer, { field, error: text });
    }
    t.match(
      await admin('PUT', '/slices/dns', { flowspace }),
      { status: 422, text: /production\.yaml/ },
      'a conflict',
    );
    t.match((await admin('PUT', '/slices/dns', 'flowspace:\n  - alow: all\n')).body.faults, [
      { line: 2, column: 5 },
    ]);
    for (const name of ['..%2Fescape', '.hidden', 'a%00b', 'BOB'])
      t.match(String((await admin('PUT', `/slices/${name}`, { flowspace, priority: 5 })).status), /^4/, name);
    const json = { 'content-type': 'application/json' };
    t.match(await admin('PUT', '/slices/dns', '{"flowspace":', json), {
      status: 400,
      body: { error: /not JSON/ },
    });
    t.match(await admin('PUT', '/slices/dns', `{"a":${'['.repeat(9999)}${']'.repeat(9999)}}`, json), {
      status: 400,
      body: { error: /nested/ },
    });
    t.equal((await admin('PUT', '/slices/dns', 'x', { 'content-type': 'text/plain' })).status, 415);
    t.equal(
      (await admin('PUT', '/slices/dns', '#'.repeat(4 * 2 ** 20 + 1)).catch(() => ({ status: 413 }))).status,
      413,
    );
    t.match(await admin('GET', '/flows?switch=xyz'), { status: 400, body: { field: 'switch' } });
    t.same(readdirSync(proxy.slicesDir).sort(), ['bob.yaml', 'production.yaml']);
  });

  await t.test('rules come and go one at a time, and writes at once lose nothing', async (t) => {
    const ports = [1, 2, 3, 4, 5, 6];
    await Promise.all(
      ports.map((port) =>
        admin('POST', '/slices/bob/flowspace', { name: `p/${port}`, allow: { udp_dst: port } }),
      ),
    );
    t.equal((await admin('GET', '/flowspace?slice=bob')).body.length, 8);
    await Promise.all(ports.map((port) => admin('DELETE', `/slices/bob/flowspace/p%2F${port}`)));
    t.equal(fileOf(proxy, 'bob'), BOB);
  });

  await t.test('a long file is edited in place', async (t) => {
    const rules = Array.from(
      { length: 400 },
      (_, port) => `    - allow:   { udp_dst: ${port} } # spaced by hand\n`,
    );
    await admin('PUT', '/slices/long', `priority: 0x10\nflowspace:\n${rules.join('')}`);
    t.equal((await admin('DELETE', '/slices/long/flowspace/200')).status, 200);
    t.same([await ownerOf('udp,tp_dst=200'), await ownerOf('udp,tp_dst=201')], ['production', 'long']);
    t.ok(
      fileOf(proxy, 'long').includes(rules.slice(0, 199).join('')) &&
        fileOf(proxy, 'long').endsWith(rules.slice(202).join('')),
    );
    await admin('DELETE', '/slices/long');
  });

  await t.test('an owner sees its own slice, and may move its controller alone', async (t) => {
    const owner = clientOf(
      proxy,
      (await issue(proxy, { role: 'owner', slice: 'bob', controllers: ['127.0.0.0/30:7000-7009'] })).token,
    );
    for (const path of [
      '/slices',
      '/flowspace',
      '/status',
      '/opt-ins',
      '/explain?switch=1&packet=udp',
      '/events',
    ])
      t.notMatch((await owner('GET', path)).text, /production/, path);
    t.equal((await owner('GET', '/explain?switch=1&packet=udp')).body.owner, '(another slice)');
    const { body } = await owner('GET', '/slices/bob');
    for (const controller of [
      'tcp:127.0.0.4:7000',
      'tcp:127.0.0.1:7010',
      'tcp:localhost:7000',
      'hybrid',
      ['tcp:127.0.0.1:7000', 'tcp:127.0.0.1:80'],
    ]) {
      t.equal((await owner('PUT', '/slices/bob/controller', { controller })).status, 403, String(controller));
      t.equal((await owner('PUT', '/slices/bob', { ...body, controller })).status, 403);
    }
    t.match(await owner('PUT', '/slices/bob', { ...body, priority: 900 }), {
      status: 403,
      body: { field: 'priority' },
    });
    t.match(await owner('PUT', '/slices/bob', { ...body, limits: undefined }), {
      status: 403,
      body: { field: 'limits' },
    });
    t.equal((await owner('PUT', '/slices/bob', `${BOB}controller: tcp:127.0.0.1:7001\n`)).status, 200);
    t.equal(fileOf(proxy, 'bob'), `${BOB}controller: tcp:127.0.0.1:7001\n`);
    t.equal((await owner('PUT', '/slices/bob/controller', { controller: null })).status, 200);
    t.equal(fileOf(proxy, 'bob'), BOB);
    t.ok(
      (await admin('GET', '/audit')).body.some(({ role, status }) => role === 'owner' && status === 403),
      'refusals are audited',
    );
  });

  await t.test('a user opts its own addresses in and out', async (t) => {
    const user = clientOf(
      proxy,
      (await issue(proxy, { role: 'user', addresses: ['10.0.0.64/26', '02:00:00:00:00:07'] })).token,
    );
    const optIn = (address: string, slice = 'bob') => user('POST', `/slices/${slice}/opt-ins`, { address });
    t.match((await user('GET', '/opt-ins')).body, [
      { slice: 'bob', description: 'A web cache', addresses: [] },
    ]);
    for (const address of ['10.0.0.5', '10.0.0.0/24', '02:00:00:00:00:08', '::a00:40'])
      t.equal((await optIn(address)).status, 403, address);
    t.equal((await optIn('10.0.0.70', 'production')).status, 404);
    t.match(await optIn('10.0.0.99'), { status: 409, text: /denies it/ });
    t.same((await optIn('10.0.0.70')).body.addresses, ['10.0.0.70']);
    t.same((await optIn('10.0.0.70')).body.addresses, ['10.0.0.70'], 'once only');
    t.same(
      [await ownerOf('tcp,tp_dst=80,nw_src=10.0.0.70'), await ownerOf('tcp,tp_dst=22,nw_src=10.0.0.70')],
      ['bob', 'production'],
    );

    await admin('POST', '/slices/bob/opt-ins', { address: '10.0.0.8' });
    t.same(
      (await user('GET', '/opt-ins')).body[0].addresses,
      ['10.0.0.70'],
      "another user's address stays unseen",
    );
    t.equal((await user('DELETE', '/slices/bob/opt-ins?address=10.0.0.8')).status, 403);
    t.equal((await admin('PUT', '/slices/rival', { priority: 100, flowspace: [], opt_in: {} })).status, 201);
    const clash = await optIn('10.0.0.70', 'rival');
    t.match(clash, { status: 409, text: /same priority/ });
    t.notMatch(clash.text, /yaml/);
    t.equal((await user('DELETE', '/slices/bob/opt-ins?address=10.0.0.70')).status, 204);
    await admin('DELETE', '/slices/bob/opt-ins?address=10.0.0.8');
    t.equal(fileOf(proxy, 'bob'), BOB);
  });

  await t.test('broken files can be mended one at a time, and block other writes', async (t) => {
    const owner = clientOf(
      proxy,
      (await issue(proxy, { role: 'owner', slice: 'bob', controllers: ['127.0.0.1'] })).token,
    );
    proxy.writeSlice('one', 'flowspace: [');
    proxy.writeSlice('two', 'flowspace: secret');
    await eventually('both faults', async () => (await admin('GET', '/status')).body.faults.length >= 2);
    t.equal((await admin('PUT', '/slices/three', { flowspace: [] })).status, 422);
    const refused = await owner('PUT', '/slices/bob/controller', { controller: 'tcp:127.0.0.1:7000' });
    t.equal(refused.status, 409);
    t.notMatch(refused.text + (await owner('GET', '/events')).text, /two\.yaml/);
    t.equal((await admin('PUT', '/slices/one', { flowspace: [] })).status, 200);
    t.equal((await admin('DELETE', '/slices/two')).status, 204);
    t.equal((await admin('GET', '/status')).body.config_valid, true);
    t.equal((await admin('DELETE', '/slices/bob')).status, 204);
    t.equal((await owner('GET', '/me')).status, 401, "a deleted slice's tokens go with it");
  });
});
