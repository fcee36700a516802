import t from 'tap';
import type { Host } from '@flowprism/lab';
import { wayOf } from '../../examples/hybrid/traffic.ts';
import { eventually, needs } from '../support/index.ts';
import { startBehindProxy, startHybrid } from './rig.ts';

const WAYS = { tree: ['b1', 'b2'], switch: ['s1:2', 'b2'] } as const;

/** ARP draws these packets to the switch, which sends them back to the tree by the same port. */
const TURNED_BACK = 'tree+switch';

t.setTimeout(240_000);

/** Figure 3 of the Magneto paper, on an OpenFlow 1.0 switch. A router joins VLAN 10 to the untagged subnet. */
t.test('magnets on two Linux bridges', needs('lab', 'arping'), async (t) => {
  const rig = await startBehindProxy(t, {
    switches: { s1: { openflow: '1.0' } },
    bridges: { b1: { protocol: 'none' }, b2: { protocol: 'none' } },
    routers: { r1: null },
    hosts: {
      h1: { gateway: '10.0.0.254' },
      h2: null,
      h3: { gateway: '10.0.0.254' },
      v1: { ip: '10.0.1.1/24', gateway: '10.0.1.254' },
      v2: { ip: '10.0.1.2/24', gateway: '10.0.1.254' },
    },
    links: [
      ['h1', 'b1'],
      ['h3', 'b1'],
      ['h2', 'b2'],
      ['b1', 'b2'],
      ['s1:1', 'b1'],
      ['s1:2', 'b2'],
      { between: ['v1', 'b1'], vlan: 10 },
      { between: ['v2', 'b2'], vlan: 10 },
      { between: ['r1:1', 'b2'], addresses: { r1: '10.0.0.254/24' } },
      { between: ['r1:2', 'b1'], vlan: 10, addresses: { r1: '10.0.1.254/24' } },
    ],
  });
  const { lab } = rig;
  const [h1, h2, h3, v1, v2] = ['h1', 'h2', 'h3', 'v1', 'v2'].map((name) => lab.host(name));
  const takes = async (wanted: string, from = h1!, to = h2!) => {
    await eventually(`${from.name} to take ${wanted}`, async () => {
      const way = await wayOf(lab, from, to, WAYS);
      if (way !== wanted) throw new Error(`it took ${way}`);
      return true;
    });
    return true;
  };
  const entry = async (host: Host, ip: string) => host.run(['ip', 'neigh', 'show', ip]);
  const submit = (path: object) =>
    rig.controller.paths.submit({ name: 'p', from: h1!.ip, to: h2!.ip, ...path }, 'api', 30_000);
  const remove = () => rig.controller.paths.remove('p', 'api');

  await t.test('silent hosts are found, with the port nearest to each', async (t) => {
    const { state, routes } = await submit({ via: [1] });
    t.equal(state, 'active');
    t.match(routes[0]!.hops, [{ in: 1, out: 2 }]);
    t.match(await entry(h1!, h2!.ip), routes[0]!.magnets[0]);
    t.ok(await takes('switch'));
    t.ok(await takes('tree', h3), 'a bystander stays on the tree');
    t.match(
      rig.controller.bindings().find(({ ip }) => ip === h2!.ip),
      { mac: routes[0]!.magnets[0], port: 1 },
    );
  });

  await t.test('an announcement, a flushed cache and revalidation do not undo it', async (t) => {
    const seeds = () => rig.controller.paths.seeder.seeds;
    rig.configure({ hybrid: { refresh_ms: 300_000 } });
    await submit({ via: [1], one_way: false });
    const before = seeds();
    await h2!.run(['arping', '-U', '-c', '1', '-I', 'eth0', h2!.ip]);
    await eventually('a new seed', () => seeds() > before);
    t.ok(await takes('switch'));
    await h1!.run(['ip', 'neigh', 'flush', 'all']);
    t.ok(await takes('switch'));
    const magnet = rig.controller.paths.status('p')!.routes[0]!.magnets[0]!;
    await h1!.run(['ip', 'neigh', 'change', h2!.ip, 'dev', 'eth0', 'lladdr', magnet, 'nud', 'probe']);
    t.ok(
      await eventually('an answer', async () => (await entry(h1!, h2!.ip)).includes(`${magnet} REACHABLE`)),
    );
    rig.configure({});
  });

  await t.test('removing it gives the hosts their real addresses back', async (t) => {
    remove();
    t.ok(await takes('tree'));
    t.match(await entry(h1!, h2!.ip), h2!.mac);
    t.match(await entry(h2!, h1!.ip), h1!.mac);
  });

  await t.test('what a match leaves out returns to the tree', async (t) => {
    await submit({ via: [1], match: 'udp' });
    t.ok(await takes(TURNED_BACK));
    await submit({ via: [1], match: 'icmp', one_way: true });
    t.ok(await takes('switch'));
  });

  await t.test('the tree can be the first choice, with a way through the switch as its backup', async (t) => {
    await submit({ backups: 1 });
    t.ok(await takes('tree'));
    await lab.link('b1', 'b2').cut();
    t.match((await rig.becomes('p', 'backup')).reason, /do not reach/);
    t.ok(await takes('switch'));
    await lab.link('b1', 'b2').mend();
    await rig.becomes('p', 'active');
    t.ok(await takes('tree'));
  });

  await t.test('in a VLAN', async (t) => {
    await submit({ from: v1!.ip, to: v2!.ip, vlan: 10, via: [1] });
    t.ok(await takes('switch', v1, v2));
  });

  await t.test('with a segment on each side of a router', async (t) => {
    const router = { router: '10.0.0.254', far_side: '10.0.1.254', vlan: 10 };
    const { routes } = await submit({ to: v2!.ip, via: [1, router, 1] });
    t.equal(routes[0]!.hops.length, 2);
    t.ok(await takes('switch', h1, v2));
    t.ok(await takes(TURNED_BACK, h1, v1), "the gateway's other traffic goes on");
    t.ok(await takes(TURNED_BACK, h3, v2), "and so does the router's to that host");
  });

  await t.test('to a host that turns out to be a gateway', async (t) => {
    await submit({ to: '10.0.0.254', via: [1] });
    t.ok(await takes('tree', h1, v1));
    t.equal(await wayOf(lab, h1!, '10.0.0.254', WAYS), 'switch');
  });

  await t.test("by the baseline's seeds, which move every source at once", async (t) => {
    await submit({ via: [1], method: 'native' });
    t.ok(await takes('switch'));
    t.match(await entry(h1!, h2!.ip), h2!.mac);
    await t.rejects(
      submit({ name: 'q', from: h3!.ip, via: [1], method: 'native' }),
      /already seeds the address of 10.0.0.2/,
    );
    remove();
    t.ok(await takes('tree'));
  });

  await t.test('an asset is reached through the switch, and only by those allowed', async (t) => {
    rig.configure({ hybrid: { assets: [{ ip: h2!.ip, allow: '10.0.0.0/24', deny: h3!.ip }] } });
    for (const host of [h1!, h3!]) await rig.becomes(`asset-${h2!.ip}-${host.ip}`, 'active');
    t.ok(await takes('switch'));
    t.equal((await h3!.ping(h2!, { waitMs: 300 })).received, 0);
    await h3!.reaches(h1!);
    rig.configure({});
    t.ok(await takes('tree', h3));
  });
});

t.test('an RSTP region that splits is joined again through the switch', needs('lab'), async (t) => {
  const rig = await startHybrid(t, {
    switches: { s1: null },
    bridges: { b1: { protocol: 'rstp', priority: 4096 }, b2: { protocol: 'rstp' } },
    hosts: { h1: null, h2: null },
    links: [
      ['h1', 'b1'],
      ['h2', 'b2'],
      ['b1', 'b2'],
      ['s1:1', 'b1'],
      ['s1:2', 'b2'],
    ],
  });
  const { lab } = rig;
  const [h1, h2] = [lab.host('h1'), lab.host('h2')];
  const regions = (count: number) =>
    eventually(`${count} regions`, () => {
      const found = rig.controller.snapshot().topology.regions;
      return found.length === count && found.every(({ root }) => root) && found;
    });
  await h1.reaches(h2);
  t.match(await regions(1), [{ root: /^1000\./, ports: { length: 2 } }]);
  await rig.controller.paths.submit({ name: 'p', from: h1.ip, to: h2.ip, via: [1] }, 'api', 30_000);
  await eventually('the switch', async () => (await wayOf(lab, h1, h2, WAYS)) === 'switch');
  rig.controller.paths.remove('p', 'api');
  await lab.link('b1', 'b2').down();
  await regions(2);
  await eventually('the switch', async () => (await wayOf(lab, h1, h2, WAYS)) === 'switch');
  await lab.link('b1', 'b2').up();
  await regions(1);
  await eventually('the tree', async () => (await wayOf(lab, h1, h2, WAYS)) === 'tree');
});
