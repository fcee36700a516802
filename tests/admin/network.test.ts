import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startTestController } from '@flowprism/lab';
import { buildLldp, flowMod, output, packetOut, Port, PortState } from '@flowprism/openflow';
import t from 'tap';
import { connectGuest, eventually, needs, startOvs, startProxy } from '../support/index.ts';
import { background, BOB, clientOf, issue, openStream, SLICES } from './rig.ts';

const [S1, S2] = ['0000000000000001', '0000000000000002'];

await t.test('the API and its clients, on Open vSwitch', needs('ovs', 'testcontroller'), async (t) => {
  const [proxy, ovs] = await Promise.all([startProxy(t, { slices: SLICES }), startOvs(t)]);
  const s1 = await ovs.addSwitch('s1', { controllers: [proxy.target] });
  const s2 = await ovs.addSwitch('s2', { controllers: [proxy.target], openflow: ['1.0'] });
  const admin = clientOf(proxy, proxy.token);
  const bobs = await issue(proxy, { role: 'owner', slice: 'bob', controllers: ['127.0.0.1'] });
  const owner = clientOf(proxy, bobs.token);
  const cli = async (...args: string[]) => {
    const { code, stdout, stderr } = await proxy.cli(...args, '--state', proxy.stateDir);
    return code === 0 ? stdout : `exit ${code}: ${stderr}`;
  };
  for (const dpid of [1, 2]) {
    await proxy.ofctl('bob', dpid, 'add-flow', 'priority=7,tcp,actions=output:2');
    await proxy.ofctl('production', dpid, 'add-flow', 'priority=9,udp,actions=output:4');
  }

  await t.test('switches, flows and usage; an owner sees its part', async (t) => {
    t.match((await admin('GET', '/switches')).body, [
      { dpid: S1, strategy: 'pipeline', slices: ['bob', 'production'] },
      { dpid: S2, strategy: 'flat', version: '1.0' },
    ]);
    t.same(
      (await owner('GET', '/switches/0x1')).body.ports.map(({ port }) => port),
      [1, 2, 3],
    );
    for (const path of ['/switches', '/flows', '/usage', '/events'])
      t.notMatch((await owner('GET', path)).text, /production|udp/, path);

    await s2.receive(
      1,
      'eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),ipv4(src=10.0.0.5,dst=10.0.0.6,proto=6,tos=0,ttl=64,frag=no),tcp(src=4000,dst=80)',
    );
    const flows = await eventually('a counted packet', async () => {
      const { body } = await owner('GET', '/flows');
      return body[1].packets === 1 && body;
    });
    t.match(flows, [
      { dpid: S1, priority: 7, table: 0, installed: [{ table: 1, match: /metadata/ }] },
      { dpid: S2, priority: 7 },
    ]);
    const onSwitch = (await s2.flows()).filter((line) => /output:2|in_port=2,.* actions=drop/.test(line));
    t.equal(flows[1].installed.length, onSwitch.length, 'as many entries as the switch has');
    t.match((await owner('GET', '/usage?switch=2')).body, [
      { rules: 1, flows: onSwitch.length, limits: { flows: 20 } },
    ]);
    const few = await admin('GET', '/flows?limit=3');
    t.same([few.body.length, few.headers.get('x-total-count')], [3, '4']);
  });

  await t.test('a dry run shows what changes owner and which flows go', async (t) => {
    const before = await s2.flows();
    const { body } = await admin(
      'PUT',
      '/slices/bob?dry_run=true',
      BOB.replace('tcp_port: 80, ip', 'udp_port: 53, ip'),
    );
    t.same(
      new Set(body.handovers.map(({ from, to }) => `${from} ${to}`)),
      new Set(['bob production', 'production bob']),
    );
    t.same(body.flows.map(({ slice, dpid, fate }) => `${slice} ${dpid} ${fate}`).sort(), [
      `bob ${S1} removed`,
      `bob ${S2} removed`,
      `production ${S1} narrowed`,
      `production ${S2} narrowed`,
    ]);
    t.same(await s2.flows(), before);
    t.equal((await admin('GET', '/slices/bob', undefined, { accept: 'application/yaml' })).text, BOB);
  });

  await t.test('a returning probe shows a link, until its port goes down', async (t) => {
    await s1.link(4, s2, 4);
    const guest = await connectGuest(t, proxy, 'production', 1);
    const lldp = buildLldp({ chassisId: Buffer.from([7, 1]), portId: Buffer.from([7, 4]), ttl: 120 });
    const data = Buffer.concat([Buffer.from('0180c200000e02000000000188cc', 'hex'), lldp]);
    await eventually('the link', async () => {
      await guest.apply(packetOut({ inPort: Port.CONTROLLER, actions: [output(4)], data }));
      return (await admin('GET', '/links')).body.length > 0;
    });
    t.same((await admin('GET', '/links')).body, [{ from: { dpid: S1, port: 4 }, to: { dpid: S2, port: 4 } }]);
    t.same((await owner('GET', '/links')).body, [], "not on bob's ports");
    await s2.setPortUp(4, false);
    await eventually('the link to go', async () => (await admin('GET', '/links')).body.length === 0);
  });

  await t.test('a simulated failure stays inside its slice', async (t) => {
    const [bob, production] = await Promise.all(
      ['bob', 'production'].map((slice) => connectGuest(t, proxy, slice, 1)),
    );
    const isDown = async (guest) =>
      ((await guest.stats({ kind: 'portDesc' })).entries.find(({ port }) => port === 2).state &
        PortState.LINK_DOWN) !==
      0;
    t.match(await cli('fail', 'bob', '--switch', '1', '--port', '2'), /port 2 of switch 0+1/);
    t.same([await isDown(bob), await isDown(production)], [true, false]);
    t.match(await admin('POST', '/slices/bob/fail', { switch: 1, ports: [4] }), {
      status: 400,
      body: { field: 'ports' },
    });
    t.match(await cli('mend', 'bob', '--switch', '1'), /no simulated failure/);
    t.equal(await isDown(bob), false);
    await admin('POST', '/slices/bob/fail', { switch: 1 });
    await eventually("bob's connection to end", () => bob.closed);
    t.same(
      [(await owner('GET', '/failures')).body, production.closed],
      [[{ slice: 'bob', dpid: S1 }], false],
    );
    await admin('POST', '/slices/bob/mend', { switch: 1 });
  });

  await t.test(
    'a researcher gets from a token to a controller, and to the reason for a refusal',
    async (t) => {
      const controller = await startTestController();
      t.teardown(() => controller.daemon.stop());
      const as = ['--admin', proxy.admin, '--token', bobs.token];
      t.match((await proxy.cli('slices', 'controller', 'bob', controller.target, ...as)).stdout, /now dials/);
      await eventually('the controller', async () =>
        (await owner('GET', '/usage')).body.every(({ guests }) =>
          guests.some(({ peer }) => peer === controller.target),
        ),
      );
      const watch = background(t, ['watch'], { FLOWPRISM_ADMIN: proxy.admin, FLOWPRISM_TOKEN: bobs.token });
      await watch.waitFor(/Watching bob/);
      await proxy.ofctl('production', 1, 'add-flow', 'udp,tp_dst=4242,actions=drop');
      await proxy.ofctl('bob', 1, 'add-flow', 'tcp,tp_dst=80,actions=output:3');
      await t.rejects(proxy.ofctl('bob', 1, 'add-flow', 'tcp,actions=output:4'));
      await watch.waitFor(/refused: port 4 is not in the slice.*bob\.yaml:\d+/);
      t.match(watch.output, /guest {2}-> proxy .*output:3[^]*proxy {2}-> switch .*metadata.*output:3/);
      t.notMatch(watch.output, /4242/);
      await owner('PUT', '/slices/bob/controller', { controller: null });
    },
  );

  await t.test('a client that does not read loses events, and holds nobody up', async (t) => {
    const stream = await openStream(t, proxy, proxy.token, '?slice=production&trace=true');
    const guest = await connectGuest(t, proxy, 'production', 1);
    stream.socket.pause();
    await eventually('events to be dropped', async () => {
      t.same(await guest.apply(...Array.from({ length: 3000 }, () => flowMod({ priority: 3 }))), []);
      return proxy.metric('flowprism_api_events_dropped_total');
    });
    stream.socket.resume();
    t.ok(Number((await stream.next({ type: 'dropped' })).count) > 0);
  });

  await t.test('the clients print tables, and JSON', async (t) => {
    const file = join(proxy.dir, 'dns.yaml');
    writeFileSync(
      file,
      Buffer.from(
        '\ufeffcontact: "\\e[31m"\r\npriority: 5\r\nflowspace:\r\n  - allow: { udp_dst: 53 }\r\n',
        'utf16le',
      ),
    );
    t.match(
      await cli('slices', 'put', file, '--dry-run'),
      /production +dns[^]*narrowed[^]*nothing was changed/,
    );
    t.equal(await cli('slices', 'put', file), 'Saved dns.\n');
    t.match(
      await cli('slices'),
      /^dns +yes +5 +- +0\/2 +0 +\\u001b\[31m$/m,
      'an escape does not reach the terminal',
    );
    t.match(
      await cli('flows', 'bob', '--switch', '2', '--installed'),
      /bob +0+2 +0 +7 +1 [^]*installed as.*10\.0\.0\.5/,
    );
    t.match(JSON.parse(await cli('usage', 'bob', '--json')), [{ dpid: S1, refusals: 1 }]);
    const token = (await cli('tokens', 'create', 'doug', '--role', 'user', '--address', '10.0.0.7')).trim();
    t.match(await cli('opt-in', 'bob', '--token', token), /Opted 10\.0\.0\.7 in to bob/);
    t.match(await cli('opt-out', 'bob', '--token', token), /Opted 10\.0\.0\.7 out of bob/);
    t.match(await cli('status', '--token', token), /^exit 1: this needs the role admin or owner/);
    await proxy.kill();
    t.match(await cli('status'), /^exit 1: cannot reach the proxy at http:.*start `flowprism serve`/);
  });
});
