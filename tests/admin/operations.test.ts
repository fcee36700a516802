import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { attempt, Daemon, freePort, run, Scratch } from '@flowprism/lab';
import t from 'tap';
import { parse, stringify } from 'yaml';
import { eventually, FLOWPRISM, needs, startOvs, startProxy } from '../support/index.ts';
import { SLICES } from './rig.ts';

const deployed = (name: string) => fileURLToPath(new URL(`../../deploy/${name}`, import.meta.url));
const scratch = new Scratch();
const at = (name: string) => join(scratch.path, name);
t.teardown(() => scratch.remove());

async function certify(name: string, authority?: string) {
  const signed = [
    '-CA',
    at(`${authority}.pem`),
    '-CAkey',
    at(`${authority}.key`),
    '-addext',
    'basicConstraints=CA:FALSE',
  ];
  await run([
    ...'openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
    ...[
      '-subj',
      `/CN=${name}`,
      '-addext',
      'subjectAltName=IP:127.0.0.1',
      '-keyout',
      at(`${name}.key`),
      '-out',
      at(`${name}.pem`),
    ],
    ...(authority ? signed : []),
  ]);
  return { cert: at(`${name}.pem`), key: at(`${name}.key`) };
}

await t.test('TLS', needs('ovs', 'openssl', 'testcontroller'), async (t) => {
  const { cert: ca } = await certify('ca');
  const [own, first, second, guest, stranger] = await Promise.all([
    ...['proxy', 'first', 'second', 'guest'].map((name) => certify(name, 'ca')),
    certify('stranger'),
  ]);
  const startGuest = async ({ cert, key }) => {
    const port = await freePort();
    const daemon = new Daemon([
      'ovs-testcontroller',
      '--unixctl=none',
      '-vsyslog:off',
      '-p',
      key,
      '-c',
      cert,
      '-C',
      ca,
      `pssl:${port}:127.0.0.1`,
    ]);
    t.teardown(() => daemon.stop());
    return `ssl:127.0.0.1:${port}`;
  };
  const proxy = await startProxy(t, {
    slices: {
      trusted: { controller: await startGuest(guest), flowspace: [{ allow: 'tcp' }] },
      forged: { controller: await startGuest(stranger), flowspace: [{ allow: 'udp' }] },
    },
    config: {
      tls: { admin: own, switches: { ...own, ca }, guests: { ...own, ca } },
      switches: [{ switch: 1, certificate: new X509Certificate(readFileSync(first.cert)).fingerprint256 }],
    },
  });
  const addSwitch = async ({ cert, key }, ...dpids: number[]) => {
    const ovs = await startOvs(t);
    await ovs.vsctl('set-ssl', key, cert, ca);
    for (const dpid of dpids)
      await ovs.addSwitch(`s${dpid}`, { dpid, ports: 1, controllers: [`ssl:${proxy.listen}`] });
    return ovs;
  };
  const switches = async (...args: string[]) =>
    proxy.cli('switches', '--json', '--state', proxy.stateDir, ...args);

  await addSwitch(first, 1);
  await proxy.logged(({ msg, slice }) => msg === 'controller connected' && slice === 'trusted');
  await proxy.logged(({ slice, cause }) => slice === 'forged' && /self.signed/.test(String(cause)));
  const [impostor] = await Promise.all([addSwitch(second, 1, 2), addSwitch(stranger, 3)]);
  await proxy.logged(/pinned/);
  await proxy.logged(/failed the TLS handshake/);
  await proxy.serving('trusted', 2);
  await impostor.removeSwitch('s1');
  t.same(
    JSON.parse((await switches('--ca', ca)).stdout).map(({ dpid }) => Number(dpid)),
    [1, 2],
  );
  t.notMatch(proxy.output, /switch disconnected/, 'the impostor did not push the real switch out');
  t.match((await switches()).stderr, /--ca/, 'the client checks the certificate');
  await t.rejects(fetch(`${proxy.url}/healthz`), 'no plain HTTP');

  copyFileSync(guest.cert, own.cert);
  copyFileSync(guest.key, own.key);
  proxy.daemon.signal('SIGHUP');
  await eventually('the renewed certificate', async () => {
    const socket = connect({
      host: '127.0.0.1',
      port: Number(proxy.admin.split(':')[1]),
      ca: readFileSync(ca),
    });
    await once(socket, 'secureConnect');
    const { CN } = socket.getPeerCertificate().subject;
    socket.destroy();
    return CN === 'guest';
  });

  const config = {
    tls: { admin: { cert: first.cert, key: second.key }, guests: { ca: 'absent.pem' } },
    switches: [{ switch: 1, certificate: 'abc' }],
  };
  writeFileSync(at('bad.yaml'), stringify(config));
  const { code, stderr } = await attempt([...FLOWPRISM, 'serve', '--config', at('bad.yaml')], {
    cwd: scratch.path,
  });
  t.equal(code, 1);
  for (const fault of [
    /:4:\d+: the key is not/,
    /:6:\d+: cannot read .*absent\.pem/,
    /:9:\d+: abc is not a fingerprint/,
    /needs tls\.switches/,
  ])
    t.match(stderr, fault);
});

await t.test('it warns when it listens beyond loopback without TLS', needs('lab'), async (t) => {
  const serve = [
    'serve',
    '--slices',
    scratch.path + '/none',
    '--state',
    at('state'),
    '--listen',
    '0.0.0.0:0',
    '--admin',
    '0.0.0.0:0',
  ];
  await run(['mkdir', at('none')]);
  // A network namespace of its own, so that nothing is open on this machine.
  const daemon = new Daemon(['unshare', process.getuid?.() === 0 ? '-n' : '-Urn', ...FLOWPRISM, ...serve]);
  t.teardown(() => daemon.stop());
  await daemon.waitFor(/"ready"/);
  t.match(
    daemon.output,
    /--admin listens beyond loopback without TLS[^]*--listen listens beyond loopback without TLS/,
  );
});

await t.test('Prometheus', needs('ovs', 'prometheus', 'promtool'), async (t) => {
  const [proxy, ovs] = await Promise.all([startProxy(t, { slices: SLICES }), startOvs(t)]);
  await ovs.addSwitch('s1', { controllers: [proxy.target] });
  await proxy.ofctl('bob', 1, 'add-flow', 'tcp,actions=output:2');
  await t.rejects(proxy.ofctl('bob', 1, 'add-flow', 'tcp,actions=output:4'));
  const metrics = await proxy.metrics();
  t.match(await attempt(['promtool', 'check', 'metrics'], { input: metrics }), { code: 0, stderr: /^$/ });
  t.match(await attempt(['promtool', 'check', 'rules', deployed('alerts.yml')]), { code: 0 });

  const rules = parse(readFileSync(deployed('alerts.yml'), 'utf8')).groups.flatMap((group) => group.rules);
  const { panels } = JSON.parse(readFileSync(deployed('grafana-dashboard.json'), 'utf8'));
  const queries: string[] = [...rules, ...panels.flatMap((panel) => panel.targets ?? [])].map(
    ({ expr }) => expr,
  );
  const unknown = queries
    .flatMap((query) => query.match(/flowprism_\w+/g) ?? [])
    // tests/cluster checks those that only a node has.
    .filter((name) => !name.startsWith('flowprism_cluster_') && !metrics.includes(`# TYPE ${name} `));
  t.same(unknown, [], 'the rules and the dashboard name real metrics');

  const config = parse(readFileSync(deployed('prometheus.yml'), 'utf8'));
  config.global = { scrape_interval: '1s', evaluation_interval: '1s' };
  config.rule_files = [deployed('alerts.yml')];
  config.scrape_configs[0].static_configs[0].targets = [proxy.admin];
  writeFileSync(at('prometheus.yml'), stringify(config));
  const address = `127.0.0.1:${await freePort()}`;
  const prometheus = new Daemon([
    'prometheus',
    `--config.file=${at('prometheus.yml')}`,
    `--storage.tsdb.path=${at('tsdb')}`,
    `--web.listen-address=${address}`,
  ]);
  t.teardown(() => prometheus.stop('SIGKILL'));
  const ask = async (query: string) =>
    (await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`)).json();
  const value = (query: string) =>
    eventually(query, async () => (await ask(query)).data.result[0]?.value[1], { timeoutMs: 60_000 });

  t.equal(await value('flowprism_slice_flows{slice="bob",dpid="0000000000000001"}'), '1');
  t.equal(await value('sum(flowprism_slice_refusals_total{slice="bob"})'), '1');
  t.ok(Number(await value('flowprism_slice_round_trips_total{slice="bob"} > 0')) > 0);
  const answers = await Promise.all(
    queries.map((query) => ask(query.replaceAll('$__rate_interval', '1m').replace(/\$\w+/g, '.*'))),
  );
  t.same(
    answers.filter(({ status }) => status !== 'success'),
    [],
    'every query runs',
  );

  for (let port = 1; port <= 18; port++)
    await proxy.ofctl('bob', 1, 'add-flow', `priority=${port},tcp,actions=drop`);
  t.equal(await value('ALERTS{alertname="FlowprismFlowQuotaNearlyFull",slice="bob"}'), '1');
  proxy.writeSlice('bob', 'flowspace: [');
  t.equal(await value('ALERTS{alertname="FlowprismConfigInvalid"}'), '1');
});
