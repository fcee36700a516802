import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { once } from 'node:events';
import { attempt, freePort, run } from '@flowprism/lab';
import t from 'tap';
import { eventually, FLOWPRISM, needs } from '../support/index.ts';
import { get, prepareCluster } from './rig.ts';

t.setTimeout(240_000);

const BOB = '# Bob runs the web.\nflowspace:\n  - allow: { tcp_port: 80 }\n';
const vlan = (id: number) => ({ flowspace: [{ allow: { vlan_vid: id, eth_type: '0x88b5' } }] });

await t.test('slices and tokens in etcd', needs('etcd'), async (t) => {
  // With this lease, a busy machine does not pass for a lost etcd.
  const { etcd, nodes, add } = await prepareCluster(
    t,
    ['n1', 'n2'],
    { config: { cluster: { lease_seconds: 20 } } },
    { members: 1 },
  );
  const [n1, n2] = nodes;
  const names = async (node) => (await get(node, '/slices')).map(({ name }) => name);
  const put = (node, name, slice) => node.api(`/api/v1/slices/${name}`, 'PUT', slice);

  await t.test('apply works before any node is up, and reads a file as it was saved', async (t) => {
    writeFileSync(
      join(n1.slicesDir, 'bob.yaml'),
      Buffer.from(`\ufeff${BOB.replaceAll('\n', '\r\n')}`, 'utf16le'),
    );
    t.match(await n1.command('apply', n1.slicesDir), /added +bob\.yaml\n1 added/);
    await Promise.all(nodes.map((node) => node.start()));
    t.same(await names(n2), ['bob']);
    t.equal(n1.token, n2.token);
    await eventually('both nodes', async () => (await get(n1, '/nodes')).length === 2);
  });

  await t.test('of two slices that conflict, sent to two nodes at once, one is stored', async (t) => {
    for (let id = 1; id <= 5; id++) {
      const answers = await Promise.all([put(n1, `a${id}`, vlan(id)), put(n2, `b${id}`, vlan(id))]);
      t.same(answers.map(({ status }) => status).sort(), [201, 422]);
    }
    t.same(await names(n1), await names(n2));
  });

  await t.test('changes that do not conflict are all kept', async (t) => {
    const ids = Array.from({ length: 30 }, (_, index) => 100 + index);
    const answers = await Promise.all(ids.map((id) => put(nodes[id % 2], `v${id}`, vlan(id))));
    t.same(new Set(answers.map(({ status }) => status)), new Set([201]));
    t.equal((await names(n2)).length, 36);
  });

  await t.test('export and apply lose nothing unasked', async (t) => {
    await t.rejects(n1.command('apply', n1.slicesDir), /lacks .*v100\.yaml.*nothing was changed.*--prune/);
    const folder = join(n1.dir, 'exported');
    await n1.command('export', folder);
    t.equal(readFileSync(join(folder, 'bob.yaml'), 'utf8'), BOB);
    t.equal(readdirSync(folder).length, 36);
    writeFileSync(join(folder, 'bob.yaml'), BOB.replace('tcp_port', 'tcp_prot'));
    await t.rejects(n1.command('export', folder), /would replace or remove bob\.yaml/);
    await t.rejects(n1.command('apply', folder), /exported\/bob\.yaml:3:\d+: .*tcp_prot/);
    const pruned = JSON.parse(await n1.command('apply', n1.slicesDir, '--prune', '--json'));
    t.has(pruned, { unchanged: ['bob.yaml'], removed: { length: 35 } });
    t.same(await names(n2), ['bob']);
  });

  await t.test('a token is issued on one node, and used and revoked on the other', async (t) => {
    const issued = await (await n1.api('/api/v1/tokens', 'POST', { name: 'ann', role: 'admin' })).json();
    const as = (token, node, path, method = 'GET') =>
      fetch(`${node.url}/api/v1${path}`, { method, headers: { authorization: `Bearer ${token}` } });
    await eventually('the token to work', async () => (await as(issued.token, n2, '/me')).ok);
    const first = n1.token;
    t.equal((await as(issued.token, n2, '/tokens/first', 'DELETE')).status, 204);
    await eventually('the file to go', () => !existsSync(join(n1.stateDir, 'admin.token')));
    t.equal((await as(first, n1, '/me')).status, 401);
    await n2.restart('SIGTERM');
    await eventually('a new first token', () => n1.token === n2.token && n1.token !== first);
  });

  await t.test('the peer port serves nobody who lacks the key', async (t) => {
    const [host, port] = (await get(n1, '/nodes'))[0].peer.split(':');
    const socket = connect({
      host,
      port: Number(port),
      ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
      maxVersion: 'TLSv1.2',
      pskCallback: () => ({ identity: 'flowprism1 link n2', psk: Buffer.alloc(32, 1) }),
      checkServerIdentity: () => undefined,
    });
    await t.rejects(once(socket, 'secureConnect'), /bad record mac|disconnected|ECONNRESET/i);
  });

  await t.test('the loss of the policy key empties no node', async (t) => {
    const key = Buffer.from('/flowprism/v1/policy').toString('base64');
    await fetch(`${etcd.urls}/v3/kv/deleterange`, { method: 'POST', body: JSON.stringify({ key }) });
    await n1.logged(/etcd has lost the policy/);
    t.has(await get(n1, '/status'), { config_valid: false, slices: 1 });
    await n1.command('apply', n1.slicesDir);
    t.ok(await eventually('a valid policy', async () => (await get(n1, '/status')).config_valid));
  });

  await t.test('mistakes are named', async (t) => {
    const twin = t.rejects(add('n1', { config: undefined }).start(), /another node is running as n1/);
    const crashed = await add('n3', { config: { cluster: { lease_seconds: 12 } } }).start();
    await crashed.kill();
    const heir = t.resolves(
      add('n3', { config: undefined }).start(),
      "a dead node's longer lease is no mistake",
    );
    const cli = (...args) => attempt([...FLOWPRISM, ...args], { cwd: n2.slicesDir });
    t.match(await cli('nodes'), { code: 2, stderr: /give --etcd URL/ });
    t.match(await cli('serve', '--node', 'n1'), { code: 2, stderr: /add --etcd URL/ });
    t.match(await cli('nodes', '--etcd', `127.0.0.1:${await freePort()}`), {
      code: 1,
      stderr: /^etcd at http:\S+ cannot be reached: .*ECONNREFUSED/,
    });
    await t.rejects(n1.command('drain', 'n9'), /there is no node n9; the cluster has n1, n2/);
    await Promise.all([twin, heir]);
  });
});

await t.test('etcd with TLS and a login', needs('etcd', 'openssl'), async (t) => {
  const dir = t.testdir({ password: 'sesame\n' });
  const [cert, key] = [join(dir, 'cert.pem'), join(dir, 'key.pem')];
  await run([
    'openssl',
    'req',
    '-x509',
    '-newkey',
    'ec',
    '-pkeyopt',
    'ec_paramgen_curve:P-256',
    '-nodes',
    '-subj',
    '/CN=test',
    '-addext',
    'subjectAltName=DNS:localhost,IP:127.0.0.1',
    '-keyout',
    key,
    '-out',
    cert,
  ]);
  const args = [
    `--cert-file=${cert}`,
    `--key-file=${key}`,
    `--trusted-ca-file=${cert}`,
    '--client-cert-auth',
  ];
  const tls = { ca: cert, cert, key };
  const { etcd, add } = await prepareCluster(t, [], {}, { members: 1, scheme: 'https', args });
  const { Etcd3 } = await import('etcd3');
  const credentials = {
    rootCertificate: readFileSync(cert),
    certChain: readFileSync(cert),
    privateKey: readFileSync(key),
  };
  const client = new Etcd3({
    hosts: etcd.urls.replace('127.0.0.1', 'localhost'),
    credentials,
    grpcOptions: { 'grpc.enable_http_proxy': 0 },
  });
  await (await client.user('root').create('sesame')).addRole('root');
  await client.auth.authEnable();
  client.close();

  const node = add('n1', {
    config: { cluster: { tls, user: 'root', password_file: join(dir, 'password'), lease_seconds: 20 } },
  });
  await node.start();
  t.equal((await node.api('/api/v1/slices/a', 'PUT', vlan(1))).status, 201);
  writeFileSync(join(dir, 'password'), 'wrong');
  await t.rejects(node.command('nodes'), /refuses: authentication failed/);
});
