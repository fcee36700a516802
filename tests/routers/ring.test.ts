/* Four FRR routers with OSPF, their agents, pmacct, and the proxy with three slices. */
import { encodeRouterMessage, parseAddress, parsePrefix } from '@flowprism/hybrid';
import { RouterRing } from '@flowprism/lab';
import t from 'tap';
import { connectGuest, eventually, FLOWPRISM, needs, startProxy } from '../support/index.ts';

const network = (routers = {}) => ({
  controller: 'hybrid',
  flowspace: [{ allow: 'all' }],
  hybrid: { routers },
});
const tenant = { priority: 10, flowspace: [{ allow: { nw_dst: '10.0.4.0/24' } }] };
const tools = needs('lab', 'root', 'frr', 'nftables', 'pmacct', 'traceroute', 'iperf3', 'promtool');

t.test('routers in a ring', tools, async (t) => {
  const proxy = await startProxy(t, { slices: { network: network() } });
  const ring = await RouterRing.up(proxy, { program: FLOWPRISM, sampling: 5, ipv6: true });
  t.teardown(() => ring.down());
  const { lab } = ring;
  const [h1, h2, h4, r1] = ['h1', 'h2', 'h4', 'r1'].map((name) => lab.host(name));
  const heard = await ring.listen();
  const event = (type, fits = (_event) => true) =>
    eventually(type, () => heard.map(({ event }) => event).find((one) => one.type === type && fits(one)));
  const routersOf = ({ hops }) => hops.map((hop) => hop.router).join();
  const takes = (to, nodes) =>
    eventually(
      `traffic through ${nodes}`,
      async () => (await ring.traceroute(h1, h1.ip, [to]))[0].join() === nodes,
    );
  const blocked = async (to) => (await h1.ping(to, { waitMs: 300 })).received === 0;
  const agreed = (without?) =>
    eventually(
      'the paths to agree',
      async () => {
        const { pairs, disagreements } = await ring.comparePaths(without);
        if (disagreements.length > 0) throw new Error(disagreements.join('\n'));
        return pairs;
      },
      { timeoutMs: 60_000 },
    );
  const routes = async (...args) => {
    const { code, stdout, stderr } = await ring.cli(...args);
    return code === 0 ? stdout : `exit ${code}: ${stderr}`;
  };
  const { dpid } = (await ring.call(''))[0];

  await t.test('the views agree with traceroute, for every pair of subnets', async (t) => {
    t.equal(await agreed(), 2 * 8 * 7);
    const links = (await ring.call('/connections')).map(
      ({ from, to }) => `${from.router} ${from.interface} ${to.router} ${to.interface}`,
    );
    t.same([...new Set(links)].slice(0, 2), ['r1 eth2 r2 eth3', 'r1 eth3 r4 eth2']);
    t.match(
      await routes('--router', 'r1', '--prefix', '10.0.3.0/24'),
      /10.0.3.0\/24 +ospf +10.1.2.2.*10.4.1.4/,
    );
    t.match(await routes('path', '10.0.1.10', '10.0.3.10'), /r2.*r4/s);
  });

  await t.test('top flows and thresholds, from real samples', async (t) => {
    const given = { kind: 'traffic', protocol: 'udp', top: 2, window: 3, threshold: '9Mbit' };
    const { id } = await ring.call('/subscriptions', 'POST', given);
    const megabits = [12, 6, 0.5];
    const senders = await Promise.all(
      megabits.map((rate, n) =>
        ring.iperf('h1', 'h2', 5201 + n, ['-u', '-b', `${rate}M`, '-l', '1400', '-t', '60']),
      ),
    );
    const flows = await eventually('rates within 15%', async () => {
      const { flows } = await ring.call(`/subscriptions/${id}`);
      const near = flows.filter(
        ({ bitsPerSecond }, n) => Math.abs(bitsPerSecond / 1e6 / megabits[n] - 1) < 0.15,
      );
      return near.length === 2 && flows;
    });
    t.match(
      flows,
      [5201, 5202].map((toPort) => ({ from: h1.ip, toPort, measuredAt: 'r1', path: ['r1', 'r2'] })),
    );
    await event(
      'router.threshold',
      ({ subscription, above, flow }) => subscription === id && above && flow.toPort === 5201,
    );
    await Promise.all(senders.map((sender) => sender.stop()));
    await ring.call(`/subscriptions/${id}`, 'DELETE');
  });

  await t.test('a route competes with OSPF by its distance', async (t) => {
    const detour = { router: 'r1', prefix: '10.0.4.0/24', via: '10.1.2.2' };
    await ring.call('/routes', 'POST', { router: 'r2', prefix: '10.0.4.0/24', via: '10.2.3.3' });
    await ring.call('/routes', 'POST', { ...detour, distance: 200 });
    await takes(h4.ip, 'h1,r1,r4,h4');
    const { id } = await ring.call('/routes', 'POST', detour);
    await takes(h4.ip, 'h1,r1,r2,r3,r4,h4');
    await eventually(
      'the view',
      async () => (await ring.call('/path?from=10.0.1.10&to=10.0.4.10')).hops[0].protocol === 'flowprism',
    );
    await t.rejects(ring.call('/routes', 'POST', { ...detour, via: '10.9.9.9' }), /400 .*not a neighbour/);
    await ring.call(`/rules/${id}`, 'DELETE');
    await takes(h4.ip, 'h1,r1,r4,h4');
  });

  await t.test('a second slice takes a prefix over, and neither touches the other', async (t) => {
    proxy.writeSlice('tenant', tenant);
    await event('router.refused', ({ router }) => router === 'r2');
    await eventually(
      'the opt-out',
      async () => (await lab.host('r2').run(['ip', 'route', 'show', 'proto', '213'])) === '',
    );
    await t.rejects(
      ring.call('/routes', 'POST', { router: 'r1', prefix: '10.0.4.0/25', via: 'blackhole' }),
      /403 /,
    );
    const guest = await connectGuest(t, proxy, 'tenant', dpid);
    const nextHops = [{ port: 0, gateway: parseAddress('10.4.1.4') }];
    const theft = {
      type: 'routeMod',
      command: 'add',
      prefix: parsePrefix('10.0.2.0/24'),
      distance: 1,
      nextHops,
    };
    t.match(await guest.request(encodeRouterMessage(theft)), { kind: 'flowModFailed.eperm' });
    await proxy.ofctl('tenant', dpid, 'add-flow', 'actions=drop');
    t.ok(await blocked(h4), 'its drop-all stops its own packets');
    await t.resolves(h1.reaches(h2), 'and no others');
    t.match(await proxy.ofctl('tenant', dpid, 'dump-flows'), /n_packets=[1-9].* actions=drop/);
    t.notMatch(await proxy.ofctl('network', dpid, 'dump-flows'), /actions=/);
    const written = { router: 'r3', prefix: '10.0.4.128/25', via: 'blackhole' };
    const state = async () => (await ring.call('/rules')).find(({ origin }) => origin === 'file')?.state;
    proxy.writeSlice('network', network({ routes: [written] }));
    await eventually("the file's route to be refused", async () => (await state()) === 'refused');
    proxy.removeSlice('tenant');
    await eventually('it to be tried again', async () => (await state()) === 'installed');
    await h1.reaches(h4);
  });

  await t.test('spoofed packets are reported, then dropped', async (t) => {
    await h1.run(['ip', 'address', 'add', '10.0.4.66/32', 'dev', 'eth0']);
    for (const [mode, arrivals] of [
      ['report', 20],
      ['drop', 0],
    ]) {
      proxy.writeSlice('network', network({ source_validation: { mode } }));
      await eventually(`mode ${mode}`, async () => {
        const report = await ring.call('/validation');
        return report.mode === mode && report.filters > 0 && report.waiting === 0;
      });
      t.equal(await ring.stream('h1', 'h2', 20, '10.0.4.66'), arrivals);
      t.match((await ring.call('/validation')).spoofed[0], { router: 'r1', interface: 'eth1', packets: 20 });
    }
    await h1.run(['ip', 'address', 'delete', '10.0.4.66/32', 'dev', 'eth0']);
  });

  await t.test('after a link failure, subscribers hear, and true packets pass the filters', async (t) => {
    await ring.call('/routes', 'POST', { router: 'r1', prefix: '10.0.3.0/24', via: '10.1.2.2' });
    const { id, path } = await ring.call('/subscriptions', 'POST', { kind: 'path', from: h1.ip, to: h2.ip });
    t.equal(routersOf(path), 'r1,r2');
    await lab.link('r1', 'r2').down();
    await event('router.path', (one) => one.subscription === id && routersOf(one.path) === 'r1,r4,r3,r2');
    t.equal(await agreed(['r1', 'r2']), 2 * 7 * 6, 'the route over the dead link gave way to OSPF');
    await lab.link('r1', 'r2').up();
    await eventually(
      'the route to return',
      async () => (await r1.run(['ip', 'route', 'show', 'proto', '213'])) !== '',
    );
    await takes('10.0.3.10', 'h1,r1,r2,r3,h3');
  });

  await t.test('metrics, and bad requests', async (t) => {
    t.equal(await proxy.metric('flowprism_routers_connected'), 4);
    t.equal((await r1.attempt(['promtool', 'check', 'metrics'], { input: await proxy.metrics() })).code, 0);
    await t.rejects(ring.call('/path?from=10.0.1.10&to=fd00::1'), /400 .*both IPv4/);
    await t.rejects(ring.call('/routes?router=r9'), /404 /);
    await t.rejects(
      ring.call('/acls', 'POST', { router: 'r1', match: 'tcp; reboot', action: 'drop' }),
      /400 /,
    );
  });

  await t.test('routes and ACLs vanish with the connection', async (t) => {
    t.match(await routes('acl', 'r1', 'icmp,nw_dst=10.0.2.0/24', 'drop'), /installed/);
    t.ok(await blocked(h2));
    await proxy.kill();
    const leftovers = 'ip route show proto 213; nft list tables | grep flowprism; true';
    await eventually('the withdrawal', async () => (await r1.run(['sh', '-c', leftovers])) === '');
    await h1.reaches(h2);
    await proxy.start();
    await eventually('the routers to return', async () => (await ring.call('?slice=network')).length === 4);
  });
});
