import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { request } from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { run } from '@flowprism/lab';
import t from 'tap';
import { importFile } from '../../packages/proxy/src/features/flowvisor/import/index.ts';
import { eventually, needs, startController, startOvs, startProxy } from '../support/index.ts';

const DPID = '00:00:00:00:00:00:00:01';
const BY_HAND =
  '# mine\npriority: -1\nflowspace:\n  - deny: { tcp_port: 22 } # never\n  - allow: { vlan_vid: 5-9 }\n    name: lab\n';

const rule = (name, priority, match, actions) => ({
  name,
  dpid: 'all',
  priority,
  match,
  'slice-action': Object.entries(actions).map(([slice, permission]) => ({ 'slice-name': slice, permission })),
});
const slice = (name, url = 'tcp:127.0.0.1:1', more = {}) => ({
  'slice-name': name,
  'controller-url': url,
  'admin-contact': `${name}@example.edu`,
  password: `${name}-secret`,
  ...more,
});

t.test("FlowVisor's API", needs('ovs', 'openssl'), async (t) => {
  const dir = t.testdir();
  const [cert, key] = [join(dir, 'cert.pem'), join(dir, 'key.pem')];
  const options = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=proxy';
  await run([
    'openssl',
    ...options.split(' '),
    '-addext',
    'subjectAltName=IP:127.0.0.1',
    '-keyout',
    key,
    '-out',
    cert,
  ]);
  const config = { flowvisor: '127.0.0.1:0', tls: { flowvisor: { cert, key } } };
  const proxy = await startProxy(t, { config, slices: { hand: BY_HAND } });

  const post = async (body, auth = `fvadmin:${proxy.token}`, headers = {}) => {
    const url = `https://${(await proxy.logged(({ msg }) => msg === 'ready')).flowvisor}`;
    const response = await new Promise((done, fail) =>
      request(url, { method: 'POST', ca: readFileSync(cert), auth, headers }, done)
        .on('error', fail)
        .end(body),
    );
    return { status: response.statusCode, headers: response.headers, ...(await json(response)) };
  };
  const attempt = (method, params?, auth?) =>
    post(JSON.stringify({ id: 'fvctl', jsonrpc: '2.0', method, params }), auth);
  const call = async (...args) => {
    const { result, error } = await attempt(...args);
    if (error) throw new Error(JSON.stringify(error));
    return result;
  };
  const fileOf = (name) => readFileSync(join(proxy.slicesDir, `${name}.yaml`), 'utf8');
  const ovs = await startOvs(t);
  const controller = await startController(t);
  let s1;
  const heard = [];
  const listener = createServer(async (incoming, response) =>
    response.end(void heard.push(await json(incoming))),
  );
  await new Promise((done) => listener.listen(0, '127.0.0.1', done));
  t.teardown(() => listener.close().closeAllConnections());
  const callback = (type) => ({ method: type, 'event-type': type, cookie: 'c', dpid: 'all' });
  const register = (type) =>
    call('register-event-callback', {
      ...callback(type),
      url: `http://127.0.0.1:${listener.address().port}/`,
    });

  await t.test('slices and flowspace carry traffic', async (t) => {
    for (const type of ['DEVICE_CONNECTED', 'SLICE_CONNECTED', 'SLICE_DISCONNECTED']) await register(type);
    t.equal(
      await call('add-slice', slice('web', controller.target, { 'flowmod-limit': 50, 'rate-limit': -1 })),
      true,
    );
    await call('add-slice', slice('rest', undefined, { 'recv-lldp': true }));
    await proxy.logged(/add-slice: recv-lldp has no effect/);
    const id = await call('add-flowspace', [
      rule('http', 100, { dl_type: 0x800, nw_proto: 6, tp_dst: 80 }, { web: '7' }),
      rule('net', 100, { nw_src: '10.0.0.0/8' }, { rest: 4 }),
    ]);
    t.strictSame(
      [await call('list-fs-status', { 'fs-id': id }), await call('list-fs-status', { 'fs-id': 99 })],
      ['SUCCESS', 'UNKNOWN'],
    );
    await proxy.logged(/rest is read-only there/);
    s1 = await ovs.addSwitch('s1', { dpid: 1, ports: 4, controllers: [proxy.target] });
    for (const [name, port] of [
      ['web', 2],
      ['rest', 3],
    ]) {
      await proxy.serving(name, 1);
      await proxy.ofctl(name, 1, 'add-flow', `actions=output:${port}`);
    }
    t.strictSame(await outputs(), [[2], [3], []]);
  });

  async function outputs() {
    const packets = ['tcp,nw_src=10.0.0.1,tp_dst=80', 'udp,nw_src=10.0.0.1', 'udp,nw_src=11.0.0.1'];
    const traces = await Promise.all(packets.map((packet) => s1.trace(`in_port=1,${packet}`)));
    return traces.map((trace) => [...trace.matchAll(/^\s+output:(\d+)/gm)].map(([, port]) => Number(port)));
  }

  await t.test('monitoring', async (t) => {
    await controller.switch(1);
    const web = { 'slice-name': 'web' };
    t.strictSame(await call('list-datapaths'), [DPID]);
    t.match(await call('list-datapath-info', { dpid: '1' }), {
      dpid: DPID,
      'port-list': [1, 2, 3, 4],
      'current-flowmod-usage': { web: 1 },
    });
    t.match(await call('list-slice-info', web), {
      'controller-url': controller.target,
      'current-flowmod-usage': 1,
    });
    t.match(await call('list-slice-health', web), {
      'is-connected': true,
      'connected-dpids': [DPID],
      'fs-entries': 1,
    });
    const [ofSlice, ofSwitch] = [
      await call('list-slice-stats', web),
      await call('list-datapath-stats', { dpid: DPID }),
    ];
    t.ok(ofSlice.rx.Total > 0 && ofSwitch.tx.Total > ofSlice.rx.Total);
    const flows = await call('list-datapath-flowdb', { dpid: DPID });
    t.strictSame(flows.map((flow) => `${flow.slice} ${flow.actionsList}`).sort(), [
      'rest output:3',
      'web output:2',
    ]);
    const rewrites = await call('list-datapath-flowrewritedb', { ...web, dpid: DPID });
    t.match(Object.entries(rewrites), [[/ruleMatch=\[all\],actionsList=\[output:2\]/, [{ dpid: DPID }]]]);
    t.strictSame(await call('list-links'), []);
    t.type((await call('list-fv-health'))['average-delay'], 'number');
    t.match(await call('list-version'), { 'flowvisor-version': /^flowprism-/ });
    await register('FLOWTABLE_CALLBACK');
    const paramsOf = (type) => eventually(type, () => heard.find(({ method }) => method === type)?.params);
    t.strictSame(await paramsOf('DEVICE_CONNECTED'), [DPID]);
    t.match(await paramsOf('SLICE_CONNECTED'), [{ 'slice-name': 'web', 'connection-status': true }]);
    t.equal((await paramsOf('FLOWTABLE_CALLBACK'))[0].flows.length, 2);
    await call('update-slice', { ...web, 'controller-port': 1 });
    t.match(await paramsOf('SLICE_DISCONNECTED'), [{ 'slice-name': 'web', 'connection-status': false }]);
    t.match(await call('list-slice-health', web), { 'is-connected': false, 'connect-drop-count': 1 });
    t.equal(await call('unregister-event-callback', callback('DEVICE_CONNECTED')), true);
    await t.rejects(call('unregister-event-callback', callback('DEVICE_CONNECTED')), /no such callback/);
  });

  await t.test('the files are the only store, and ties follow each change', async (t) => {
    const listed = await call('list-flowspace', { 'slice-name': 'web' });
    const match = { dl_type: 2048, nw_proto: 6, tp_dst: 80, wildcards: 4194127 };
    t.strictSame(listed, [
      { ...rule('http', 100, match, { web: 7 }), id: 1, dpid: 'all_dpids', queues: [], 'force-enqueue': -1 },
    ]);
    const { drafts } = importFile({ file: 'saved', bytes: Buffer.from(await call('save-config')) });
    t.match(drafts, [
      {
        name: 'rest',
        document: { flowspace: [{ flowvisor: 'derived' }, { allow: { nw_src: '10.0.0.0/8' } }] },
      },
      { name: 'web' },
    ]);
    await proxy.restart();
    await s1.reconnect();
    await proxy.serving('rest', 1);
    t.strictSame(await call('list-flowspace', { 'slice-name': 'web' }), listed);
    const becomes = (expected) =>
      t.resolves(eventually('the new owners', async () => JSON.stringify(await outputs()) === expected));
    await call('update-flowspace', [{ name: 'net', priority: 200, match: {} }]);
    await becomes('[[3],[3],[3]]');
    await call('update-flowspace', [{ name: 'net', priority: 100 }]);
    await becomes('[[2],[3],[3]]');
    await call('update-slice', { 'slice-name': 'web', 'admin-status': false });
    await becomes('[[3],[3],[3]]');
    t.strictSame(
      (await call('list-flowspace')).map(({ name }) => name),
      ['net', null, 'lab'],
    );
    await call('update-slice', { 'slice-name': 'web', 'admin-status': true });
    await call('remove-flowspace', ['http']);
    t.notMatch(fileOf('rest'), 'derived');
    await call('set-config', {
      'flowmod-limit': { 'slice-name': 'web', dpid: 'all', limit: 7 },
      'track-flows': true,
    });
    t.strictSame((await call('get-config', { 'slice-name': 'web' }))['flowmod-limit'], {
      web: { any: 7, [DPID]: 7 },
    });
  });

  await t.test("a person's rules and comments stay, and a refused call changes nothing", async (t) => {
    t.equal(fileOf('hand'), BY_HAND);
    await call('add-flowspace', [rule('more', 300, { in_port: 4 }, { hand: 4 })]);
    t.match(fileOf('hand'), /^# mine.*# never.*in_port: 4.*vlan_vid: 5-9/s);
    await call('remove-flowspace', ['more']);
    t.equal(fileOf('hand'), BY_HAND);
    const before = ['web', 'rest'].map(fileOf);
    const good = rule('good', 5, { in_port: 2 }, { web: 4 });
    const refusals = [
      [
        'add-flowspace',
        [good, rule('x', -1, {}, { web: 4 })],
        /slice hand conflicts with slice web .* the packet ip,in_port=1,dl_vlan=5/,
      ],
      ['add-flowspace', [good, rule('x', 1, { tp_dts: 1 }, { web: 4 })], /did you mean tp_dst/],
      ['add-flowspace', [rule('x', 1, { dl_type: 0x806, tp_dst: 1 }, { web: 4 })], /contradicts/],
      ['add-flowspace', [rule('x', 1, {}, { nobody: 4 })], /no slice named nobody/],
      ['add-flowspace', good, /params must be a list/],
      ['update-flowspace', [{ name: 'lab', priority: 1 }], /edit its slice file/],
      ['remove-flowspace', ['net', 'none'], /no flowspace named none/],
      ['add-slice', slice('web'), /already a slice/],
      ['add-slice', slice('fvadmin'), /already a slice/],
      ['add-slice', slice('../x'), /cannot be a slice's name/],
      ['add-slice', { ...slice('x'), pasword: 'misspelt-secret' }, /did you mean password/],
      ['update-slice', { 'slice-name': 'web', 'controller-port': 70000 }, /out of range/],
      ['list-datapath-info', { dpid: '2' }, /no switch .*02 is connected/],
      ['register-event-callback', { ...callback('GENERAL'), url: 'ftp://127.0.0.1/' }, /must be http/],
    ];
    for (const [method, params, message] of refusals)
      t.match(await attempt(method, params), { id: 'fvctl', error: { code: -32602, message } });
    t.strictSame(['web', 'rest'].map(fileOf), before);
    t.match(await attempt('constructor'), { error: { code: -32601 } });
    t.match(await post('{'), { error: { code: -32700 } });
    t.match(await post('[]'), { error: { code: -32600 } });
    t.match(await post(' '.repeat(5 << 20)), { status: 413 });
  });

  await t.test('logins', async (t) => {
    const web = 'web:web-secret';
    t.match(await post('{}', null), { status: 401, headers: { 'www-authenticate': /^Basic realm=/ } });
    for (const auth of ['fvadmin:', 'web:rest-secret']) t.match(await post('{}', auth), { status: 401 });
    t.match(await post('{}', undefined, { origin: 'https://other.example' }), { status: 403 });
    t.strictSame(await call('list-slices', undefined, web), [{ 'slice-name': 'web', 'admin-status': true }]);
    t.strictSame(await call('list-flowspace', {}, web), []);
    const other = { 'slice-name': 'rest' };
    const forbidden = {
      'add-slice': slice('x'),
      'remove-slice': { 'slice-name': 'web' },
      'update-slice': { 'slice-name': 'web', 'flowmod-limit': -1 },
      'update-slice-password': { ...other, password: 'x' },
      'update-admin-password': { password: 'x' },
      'add-flowspace': [rule('x', 999, {}, { web: 4 })],
      'update-flowspace': [{ name: 'net', priority: 1 }],
      'remove-flowspace': ['net'],
      'list-datapath-flowrewritedb': { ...other, dpid: DPID },
      ...Object.fromEntries(
        ['flowspace', 'slice-info', 'slice-stats', 'slice-health'].map((it) => [`list-${it}`, other]),
      ),
      ...Object.fromEntries(['info', 'stats', 'flowdb'].map((it) => [`list-datapath-${it}`, { dpid: DPID }])),
      ...Object.fromEntries(
        ['save-config', 'get-config', 'set-config', 'list-links', 'register-event-callback'].map((it) => [
          it,
          {},
        ]),
      ),
    };
    for (const [method, params] of Object.entries(forbidden))
      t.match(await attempt(method, params, web), { error: { code: -32600 } }, method);
    const grant = { name: 'w', role: 'owner', slice: 'web', controllers: ['127.0.0.1:1-2'] };
    const owner = `web:${(await (await proxy.api('/api/v1/tokens', 'POST', grant)).json()).token}`;
    const move = (port) => ({ 'slice-name': 'web', 'controller-port': port });
    t.equal(await call('update-slice', move(2), owner), true);
    await t.rejects(call('update-slice', move(3), owner), /-32600/);
    await t.rejects(
      call('update-slice-password', { 'slice-name': 'web', password: 'x' }, owner),
      /a token cannot/,
    );
    t.equal(await call('update-slice-password', { 'slice-name': 'web', password: 'web-secret' }, web), true);
    await call('update-admin-password', { password: 'admin-secret' });
    await call(
      'update-slice-password',
      { 'slice-name': 'web', password: 'new-secret' },
      'fvadmin:admin-secret',
    );
    t.strictSame([(await post('{}', web)).status, (await post('{}', 'web:new-secret')).status], [401, 200]);
    await call('remove-slice', { 'slice-name': 'web' });
    t.match(await post('{}', 'web:new-secret'), { status: 401 });
    const kept = ['audit.log', 'tokens.json'].map((name) => readFileSync(join(proxy.stateDir, name), 'utf8'));
    t.match(kept[0], '"action":"flowvisor remove-slice","status":200');
    t.notMatch(kept.join() + proxy.output, '-secret');
  });
});
