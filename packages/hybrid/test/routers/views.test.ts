import assert from 'node:assert/strict';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { compilePolicy } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { HYBRID_SECTION } from '../../src/index.ts';
import * as routers from '../../src/routers/index.ts';
import { filtersFor, lawfulArrivals } from '../../src/routers/validation/filters.ts';
import { MAX_FLOWS } from '../../src/routers/views/traffic.ts';
import { headerOf } from './wire.ts';

const { contains, interestOf, parseAddress, parsePrefix } = routers;
const NUMBERS = [1, 2, 3, 4];

/** Four routers, each linked to each. Port N of a router leads to rN, and its own number to its hosts. */
function mesh(t?) {
  const service = new routers.RouterService();
  t?.teardown(() => service.close());
  const [events, sent] = [[], []];
  service.on('event', (event) => events.push(event));
  const on = (a, b) => (a === b ? `10.0.${a}.1` : `10.${Math.min(a, b)}.${Math.max(a, b)}.${a}`);
  const link = (n, port, up = true) => ({
    kind: 'interface',
    interface: {
      port,
      name: `eth${port}`,
      up,
      loopback: false,
      addresses: [{ address: parseAddress(on(n, port)), length: 24 }],
    },
  });
  const connections = {};
  const tell = (n, ...changes) => connections[n].take({ type: 'status', changes }, 0);
  const route = (n, prefix, ...ways) => {
    const hop = (way) =>
      way === n
        ? { port: n }
        : typeof way === 'string'
          ? { port: n, gateway: parseAddress(way) }
          : { port: way, gateway: parseAddress(on(way, n)) };
    tell(n, {
      kind: 'route',
      route: { prefix: parsePrefix(prefix), protocol: 188, nextHops: ways.map(hop) },
    });
  };
  const connect = (n) => {
    connections[n] = service.attach(String(n), (message) => sent.push({ n, message }));
    tell(n, { kind: 'router', info: { name: `r${n}` } }, ...NUMBERS.map((port) => link(n, port)), {
      kind: 'end',
    });
    route(n, `10.0.${n}.0/24`, n);
  };
  NUMBERS.forEach(connect);
  const path = (from, to) => routers.findPath(service.network, parseAddress(from), parseAddress(to));
  return { service, events, sent, connections, connect, tell, link, route, path };
}

async function until(holds) {
  for (const deadline = Date.now() + 30_000; !holds(); await sleep(2))
    assert.ok(Date.now() < deadline, String(holds));
}

const brief = ({ branches }) =>
  branches.map(({ status, hops }) => `${status} ${hops.map((hop) => hop.router)}`);

t.test('paths: longest prefix, ECMP, loops, black holes and exits', async (t) => {
  const { route, path, tell, link, service } = mesh(t);
  const way = () => path('10.0.1.10', '10.0.3.10');
  t.match(way(), { status: 'blackhole', reason: 'r1 has no route' });
  route(1, '10.0.0.0/8', 2, 4);
  route(2, '10.0.3.0/24', 3);
  route(4, '0.0.0.0/0', 1);
  t.same(brief(way()), ['delivered r1,r2,r3', 'loop r1,r4,r1']);
  t.match(way(), { status: 'loop', reason: 'r1 -> r4 -> r1' });
  route(1, '10.0.3.8/29', 2);
  t.same(way().hops[1], {
    router: 'r2',
    dpid: '2',
    in: 'eth1',
    address: '10.1.2.2',
    prefix: '10.0.3.0/24',
    protocol: 'ospf',
    out: 'eth3',
    gateway: '10.2.3.3',
  });
  t.match(service.network.connections()[0], {
    from: { router: 'r1', interface: 'eth2' },
    to: { router: 'r2', interface: 'eth1' },
    routes: 2,
  });
  tell(3, link(3, 2, false));
  t.match(way(), { status: 'blackhole', reason: 'eth2 of r3 is down' });
  route(2, '10.0.3.0/24');
  t.match(way(), { status: 'blackhole', reason: 'r2 discards 10.0.3.0/24' });
  t.equal(path('192.0.2.1', '10.0.2.10').status, 'unknown-source');
  route(2, '192.0.2.0/24', '10.0.2.254');
  t.same(brief(path('10.0.2.10', '192.0.2.1')), ['exits r2']);
  t.same(
    brief(path('192.0.2.1', '10.0.2.10')),
    ['delivered r2'],
    'an outside source enters where its route leaves',
  );
  t.same(brief(path('10.0.4.10', '10.0.1.1')), ['delivered r4,r1'], 'a router has the address');
});

t.test('a path subscription hears of its own changes alone', async (t) => {
  const { route, service, events, connections } = mesh(t);
  route(1, '10.0.3.0/24', 3);
  const { id } = service.subscriptions.add(
    interestOf({ kind: 'path', from: '10.0.1.10', to: '10.0.3.10' }),
    0,
  );
  route(1, '10.0.4.0/24', 4);
  route(2, '10.0.3.0/24', 3);
  route(1, '10.0.3.0/25', 2);
  connections[2].close();
  const heard = events.filter((event) => event.subscription === id);
  t.same(
    heard.flatMap((event) => brief(event.path)),
    ['delivered r1,r2,r3', 'exits r1'],
  );
});

t.test('traffic is scaled, counted once, and outlives a scan', async (t) => {
  const { route, service, events, sent } = mesh(t);
  route(1, '10.0.3.0/24', 2, 4);
  for (const n of [2, 4]) route(n, '10.0.3.0/24', 3);
  const given = {
    kind: 'traffic',
    to: '10.0.3.0/24',
    protocol: 'UDP',
    top: 2,
    window: 1,
    threshold: '8Mbit',
    expiresIn: 10,
  };
  const { id } = service.subscriptions.add(interestOf(given), 0);
  t.same(routers.decodeRouterMessage(sent.at(-1).message).selectors, [
    { to: parsePrefix('10.0.3.0/24'), protocol: 17 },
  ]);
  const sample = (port) => ({
    inPort: 1,
    outPort: 2,
    rate: 100,
    frameLength: 1000,
    header: headerOf(`udp,nw_src=10.0.1.10,nw_dst=10.0.3.10,tp_dst=${port}`),
  });
  const second = (n, counts) => {
    for (const [port, count] of Object.entries(counts)) {
      for (const dpid of '143'.repeat(count)) service.traffic.add(dpid, sample(port), 1000 * n);
    }
    service.subscriptions.tick(1000 * (n + 1));
  };
  second(0, { 1: 5, 2: 20, 3: 1 });
  const top = {
    toPort: 2,
    bitsPerSecond: 16e6,
    packetsPerSecond: 2000,
    measuredAt: 'r1',
    path: ['r1', 'r4', 'r3'],
  };
  t.match(service.subscriptions.get(id), { flows: { length: 2, 0: top, 1: { toPort: 1 } } });
  second(1, { 1: 5, 2: 9 });
  second(2, { 1: 5, 2: 7 });
  t.same(
    events.filter(({ subscription }) => subscription).map((event) => event.above ?? event.type),
    ['router.top', true, false],
  );
  const probe = sample(1);
  for (let n = 0; n < 2 * MAX_FLOWS; n++) {
    probe.header.writeUInt16BE(n + 1, 34);
    service.traffic.add('1', probe, 2000);
  }
  const all = service.traffic.rates({ selector: {}, windowSeconds: 1, top: 1 }, 3000);
  t.match(all, { length: 1, 0: { toPort: 2, samples: 7 } });
  service.subscriptions.tick(10_000);
  t.same(routers.decodeRouterMessage(sent.at(-1).message).selectors, [], 'it expires, and sampling stops');
});

t.test('source validation permits a source exactly where some path brings it', async () => {
  const ways = fc.uniqueArray(fc.constantFrom(...NUMBERS), { maxLength: 2 });
  const property = fc.property(fc.array(ways, { minLength: 20, maxLength: 20 }), (choices) => {
    const { service, route, path } = mesh();
    service.close();
    const targets = [...NUMBERS.map((n) => `10.0.${n}.0/24`), '10.0.0.0/16'];
    for (const n of NUMBERS) {
      for (const [at, target] of targets.entries()) {
        const others = choices.pop().filter((way) => way !== n);
        if (at + 1 !== n && others.length > 0) route(n, target, ...others);
      }
    }
    const lawful = lawfulArrivals(service.network);
    const sources = [...lawful.values()].map(({ source }) => source);
    for (const from of NUMBERS.map((n) => `10.0.${n}.10`)) {
      const hops = [...NUMBERS, 9].flatMap((n) =>
        path(from, `10.0.${n}.10`).branches.flatMap((branch) => branch.hops),
      );
      for (const router of service.network.routers) {
        for (const port of NUMBERS) {
          const filters = filtersFor(router, port, sources, lawful).filter(({ source }) =>
            contains(source, parseAddress(from)),
          );
          const brought = hops.some((hop) => hop.router === router.name && hop.in === `eth${port}`);
          assert.equal(filters.at(-1).permit, brought);
        }
      }
    }
  });
  fc.assert(property, { seed: 8, numRuns: 100 });
});

t.test("a file's rules return with the router, and the API's do not", async (t) => {
  const { service, sent, connections, connect } = mesh(t);
  const answer = async (kind?) => {
    await turn();
    for (const [at, { n }] of sent.entries()) {
      if (kind) connections[n].receive({ type: 'error', xid: at + 1, kind });
      else connections[n].take({ type: 'done' }, at + 1);
    }
    await turn();
  };
  const states = () => service.intents.list(['file', 'api']).map(({ origin, state }) => `${origin} ${state}`);
  const spec = { router: 'r1', prefix: '10.0.3.0/24', via: '10.1.2.2' };
  service.intents.replace('file', [routers.routeWish(spec)]);
  await answer('flowModFailed.eperm');
  t.match(service.intents.list(['file']), [{ state: 'refused', reason: /outside the slice's flowspace/ }]);
  service.retry();
  await Promise.all([
    service.intents.add(routers.aclWishes({ router: 'r1', match: 'icmp', action: 'drop' })),
    answer(),
  ]);
  t.same(states(), ['file installed', 'api installed']);
  await t.rejects(service.intents.add([routers.routeWish(spec)]), { kind: 'conflict' });
  connections[1].close();
  t.same(states(), ['file waiting']);
  connect(1);
  await answer();
  t.same(states(), ['file installed']);
});

t.test('a router that cannot take all its filters gets none, and stale permits lapse', async (t) => {
  const { service, sent, connections, route } = mesh(t);
  const filters = (name) =>
    service.intents.list(['validation']).filter(({ router }) => router === name).length;
  route(1, '10.0.2.0/24', 2);
  service.validation.configure({ mode: 'drop', grace_ms: 50 });
  connections[3].receive({
    type: 'error',
    xid: sent.findLastIndex(({ n }) => n === 3) + 1,
    kind: 'flowModFailed.tableFull',
  });
  await until(() => filters('r3') === 0);
  t.match((await service.validation.report(async () => [])).fault, /r3 has no filters: .*limit of flows/);
  const before = filters('r2');
  route(1, '10.0.2.0/24', 4);
  await until(() => filters('r4') === before);
  await until(() => filters('r2') < before);
});

t.test('faults in the routers section name their line', async (t) => {
  const faults = (line) => () => {
    const text = `controller: hybrid\nflowspace: [{allow: all}]\nhybrid:\n  routers:\n    ${line}\n`;
    compilePolicy([{ file: 'a.yaml', bytes: Buffer.from(text) }], { sections: [HYBRID_SECTION] });
  };
  const route = '{router: r1, prefix: 10.0.3.0/24, via: blackhole}';
  t.doesNotThrow(faults(`routes: [${route}]`));
  t.throws(faults(`routes: [${route}, ${route}]`), /a.yaml:5:.*same prefix/);
  t.throws(
    faults('routes: [{router: r1, prefix: 10.0.3.1/24, via: 10.1.2.2}]'),
    /a.yaml:5:.*without host bits/,
  );
  t.throws(faults('routes: [{router: r1, prefix: "fd00::/64", via: 10.1.2.2}]'), /needs an IPv6 next hop/);
  t.throws(faults('acls: [{router: r1, match: arp, action: drop}]'), /only IPv4 and IPv6/);
  t.throws(faults('acls: [{router: r1, match: "dl_vlan=3", action: drop}]'), /cannot match vlan_vid/);
  t.throws(faults('source_validation: {mode: dorp}'), /a.yaml:5:.*drop/);
});
