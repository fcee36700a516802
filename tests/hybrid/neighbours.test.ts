/** The hybrid slice beside a slice that owns the web traffic of the same hosts, and forwards it by real address. */
import t from 'tap';
import type { TopologySnapshot } from '@flowprism/hybrid';
import type { Host } from '@flowprism/lab';
import { flowsBecome } from '../../bench/qos/testbed.ts';
import { Deployment, hybridSlice } from '../../examples/hybrid/deployment.ts';
import { wayOf } from '../../examples/hybrid/traffic.ts';
import { eventually, needs } from '../support/index.ts';

const WEB_SERVER = `require('net').createServer((s) => s.on('error', () => {}).end('ok')).listen(80, () => console.log('up'))`;
/** From the side of h1 and h2. `detour` is the second link between the switches, which plain L2 leaves unused. */
const WAYS = { tree: ['b1', 'b2'], switch: ['s1:2', 'b2'], detour: ['s1:5', 's2:3'] } as const;

t.setTimeout(280_000);

t.test('beside a slice that owns TCP port 80', needs('lab'), async (t) => {
  const campus = await Deployment.start({
    switches: { s1: null, s2: null },
    bridges: { b1: { protocol: 'none' }, b2: { protocol: 'none' } },
    hosts: { h1: null, h2: null, h3: null, h4: null, h5: null },
    links: [
      ['h1', 'b1'],
      ['h3', 'b1'],
      ['h2', 'b2'],
      ['b1', 'b2'],
      ['s1:1', 'b1'],
      ['s1:2', 'b2'],
      ['s1:3', 's2:1'],
      ['s1:5', 's2:3'],
      ['h4', 's1:4'],
      ['h5', 's2:2'],
    ],
  });
  const { lab, proxy } = campus;
  t.teardown(async () => {
    await campus.stop();
    if (!t.passing()) console.error(proxy.output.slice(-6000));
  });
  const [h1, h2, h3, h4, h5] = ['h1', 'h2', 'h3', 'h4', 'h5'].map((name) => lab.host(name));
  await Promise.all([h2, h5].map((host) => host.spawn([process.execPath, '-e', WEB_SERVER]).waitFor(/up/)));

  const addWeb = async (rule: object = {}, switches = [1, 2]) => {
    proxy.writeSlice('web', { priority: 100, flowspace: [{ allow: { tcp_port: 80 }, ...rule }] });
    const to = (host: Host, port: number) => `dl_dst=${host.mac},actions=output:${port}`;
    const rules = {
      1: ['priority=65000,in_port=2,actions=drop', to(h1, 1), to(h2, 1), to(h5, 3)],
      2: [to(h1, 1), to(h2, 1), to(h5, 2)],
    };
    for (const dpid of switches)
      for (const flow of rules[dpid]) await proxy.ofctl('web', dpid, 'add-flow', flow);
  };
  const browses = (from: Host, to: Host) =>
    eventually(`${from.name} to reach the web server of ${to.name}`, async () => {
      const { stdout } = await from.attempt(['timeout', '1', 'bash', '-c', `cat </dev/tcp/${to.ip}/80`]);
      return stdout === 'ok';
    });
  const knows = (host: Host, peer: Host, mac = peer.mac) =>
    eventually(`${host.name} to know ${peer.name} as ${mac}`, async () =>
      (await host.run(['ip', 'neigh', 'show', peer.ip])).includes(mac),
    );
  const takes = (from: Host, to: Host, wanted: string) =>
    eventually(`${from.name} to take ${wanted || 'no marked link'} to ${to.name}`, async () => {
      const way = await wayOf(lab, from, to, WAYS);
      if (way !== wanted) throw new Error(`it took ${way}`);
      return true;
    });
  const topology = () => campus.request<TopologySnapshot>('/hybrid/topology');
  const udp = { from: h1.ip, to: h2.ip, via: [1], match: 'udp' };
  const OWNER = /slice web owns tcp\S* \(\S*web.yaml:\d+:\d+\); give this slice/;

  // A host that revalidated would find the real address by itself.
  for (const host of [h1, h2, h3])
    await host.run([
      'ip',
      'ntable',
      'change',
      'name',
      'arp_cache',
      'dev',
      'eth0',
      'base_reachable',
      '900000',
    ]);
  proxy.writeSlice(
    'hybrid',
    hybridSlice({ topology: { hosts: [h1, h2, h3, h4, h5].map(({ ip }) => ({ ip })) } }),
  );
  await eventually('all hosts', async () => (await topology()).hosts.length === 5);

  await t.test('a path gives way to a slice that appears, and returns when that goes', async (t) => {
    await campus.put('udp', udp);
    const [magnet] = (await campus.becomes('udp', 'active')).routes[0].magnets;
    await knows(h1, h2, magnet);
    await addWeb();
    t.match((await campus.becomes('udp', 'refused')).reason, OWNER);
    await Promise.all([knows(h1, h2), knows(h2, h1), browses(h1, h2)]);
    proxy.removeSlice('web');
    await campus.becomes('udp', 'active');
    t.ok(await knows(h1, h2, magnet));
    t.ok(await browses(h1, h2));
  });

  await t.test("also to one that takes a host's address, and its ARP with it", async (t) => {
    proxy.writeSlice('web', { priority: 100, flowspace: [{ allow: { ip: h1.ip } }] });
    t.match((await campus.becomes('udp', 'refused')).reason, /slice web owns/);
    t.ok(await knows(h1, h2));
    t.ok(await browses(h1, h2));
    proxy.removeSlice('web');
    await campus.becomes('udp', 'active');
  });

  await t.test("the slice's own deny would drop what the bridges deliver today", async (t) => {
    proxy.writeSlice('hybrid', {
      ...hybridSlice(),
      flowspace: [{ deny: { tcp_port: 80 } }, { allow: 'all' }],
    });
    t.match((await campus.becomes('udp', 'refused')).reason, /no slice owns packets such as tcp,\S*=80/);
    t.ok(await browses(h1, h2));
    proxy.writeSlice('hybrid', hybridSlice());
    await campus.becomes('udp', 'active');
    await campus.remove('udp');
  });

  await t.test('native seeds cut off no other source', async (t) => {
    await campus.put('native', { from: h1.ip, to: h2.ip, via: [1], method: 'native' });
    await campus.becomes('native', 'active');
    t.ok(await takes(h1, h2, 'switch'));
    // Each answer undoes the seed, so the pings leave time for the next.
    for (const source of [h3, h4, h5])
      t.match(
        await source.ping(h2, { count: 3, intervalMs: 300, waitMs: 10_000 }),
        { received: 3 },
        source.name,
      );
    t.ok(await takes(h5, h2, 'switch'));
    await addWeb();
    t.match((await campus.becomes('native', 'refused')).reason, /slice web owns .* or use method: magnet/);
    t.ok(await browses(h1, h2));
    t.ok(await takes(h4, h2, 'tree'));
    await campus.remove('native');
  });

  await t.test('a request that would cut the other slice off is refused', async (t) => {
    await t.rejects(campus.put('udp', udp), { message: /422 .*slice web owns tcp/ });
    const byLabel = { from: h5.ip, to: h4.ip, steer: 'arp' } as const;
    await t.rejects(campus.put('label', byLabel), { message: /422 .*slice web owns .*use steer: auto/ });
  });

  await t.test('packets that pass a switch anyway are steered by rewriting instead', async (t) => {
    // Port 2 is nearest to h2, but plain L2 enters by port 1.
    const via = [{ switch: 1, out: 5 }];
    await campus.put('out', { from: h2.ip, to: h5.ip, via });
    t.match((await campus.becomes('out', 'active')).routes[0], { hops: [{ in: 1 }], magnets: { length: 0 } });
    t.ok(await takes(h2, h5, 'tree+detour'));
    t.ok(await browses(h2, h5));
    t.ok(await browses(h5, h2));
    await campus.remove('out');
  });

  await t.test('an asset that cannot be guarded says so', async (t) => {
    proxy.writeSlice('hybrid', hybridSlice({ assets: [{ ip: h2.ip, deny: h1.ip }] }));
    const problem = await eventually('a problem', async () => (await topology()).problems[0]);
    t.match(problem, /^asset 10.0.0.2 is not guarded within its own region/);
    t.match(problem, OWNER);
    t.ok(await browses(h1, h2));
  });

  await t.test('SLA flows keep to the ways that harm nobody', async (t) => {
    const slas = [
      { name: 'inside', from: h1.ip, to: h2.ip, match: 'udp', bandwidth: '20Mbit' },
      { name: 'outside', from: h2.ip, to: h5.ip, match: 'udp', delay: '1s' },
    ];
    const topology = {
      switches: ['b1', 'b2'],
      links: [
        { from: 'b1', to: 'b2' },
        { from: 'b1', to: 1, port: 1 },
        { from: 'b2', to: 1, port: 2 },
      ],
    };
    const port_rates = [1, 2].map((port) => ({ switch: 1, port, rate: '100Mbit' }));
    const qos = { slas, link_rate: '10Mbit', port_rates, interval_ms: 250 };
    proxy.writeSlice('hybrid', hybridSlice({ topology, qos }));
    const [inside, outside] = await flowsBecome(
      proxy,
      'both flows to be placed',
      (flows) => flows.map(({ state }) => state).join() === 'missed,met',
    );
    t.match(inside, { through: ['b1', 'b2'], missed: ['bandwidth'], reason: OWNER });
    t.match(outside.through, ['b2', 'b1', lab.switch('s1').dpid]);
    t.ok(await browses(h1, h2));
    t.ok(await browses(h2, h5));
    proxy.writeSlice('hybrid', hybridSlice());
  });

  await t.test('no label is put on a packet that another slice owns further on', async (t) => {
    await addWeb({ switch: 2 }, [2]);
    const path = { from: h1.ip, to: h5.ip, via: [{ switch: 1, out: 5 }], one_way: true };
    await eventually('a refusal', () =>
      campus.put('far', { ...path, steer: 'arp' }).then(
        () => false,
        ({ message }: Error) => /port 3 of switch 0+2, and there slice web owns/.test(message),
      ),
    );
    await campus.put('far', path);
    await campus.becomes('far', 'active');
    t.ok(await takes(h1, h5, 'detour'));
    t.ok(await browses(h1, h5));
  });
});
