import { Drill, startAgent } from '@flowprism/lab';
import t from 'tap';
import { eventually, FLOWPRISM, needs, startLab } from '../support/index.ts';
import { get, prepareCluster } from './rig.ts';

t.setTimeout(300_000);

await t.test('a serving node fails', needs('lab', 'etcd', 'nftables'), async (t) => {
  const drill = new Drill();
  t.teardown(async () => {
    await drill.stop();
    if (!t.passing())
      for (const node of drill.campus.nodes) console.error(node.name, node.output.slice(-6000));
  });
  await drill.start(FLOWPRISM);
  const unharmed = { lost: 0, disturbed: 0, readBack: true, staleApplied: 0 };

  for (const [fault, dpid] of [
    ['kill', 2],
    ['pause', 1],
    ['cut off from everything', 3],
    ['cut off from switches', 1],
  ] as const) {
    const outcome = await drill.run(fault, dpid);
    t.comment(fault, JSON.stringify(outcome));
    t.has(outcome, unharmed, fault);
    if (fault !== 'pause') continue;
    t.ok(outcome.staleWrites > 0, 'the paused node had a write waiting');
  }
  t.ok(drill.campus.refusedFlowMods > 0, "Open vSwitch refused an old node's flow-mod");
});

await t.test('the node of the hybrid slice dies', needs('lab', 'etcd', 'nftables'), async (t) => {
  const slices = { net: { controller: 'hybrid', flowspace: [{ allow: 'all' }] } };
  const { nodes } = await prepareCluster(
    t,
    ['n1', 'n2'],
    { slices, config: { cluster: { lease_seconds: 3 } } },
    { members: 1 },
  );
  await nodes[0].command('apply', nodes[0].slicesDir);
  await Promise.all(nodes.map((node) => node.start()));
  const { name } = await eventually('an election', async () =>
    (await get(nodes[0], '/nodes')).find((row) => row.hybrid),
  );
  const [victim, survivor] = name === 'n1' ? nodes : nodes.toReversed();
  const lab = await startLab(t, {
    switches: { s1: { controller: nodes.map((node) => node.target) }, s2: { controller: survivor.target } },
    routers: { r1: null },
    hosts: { h1: null, h2: null, h3: '10.0.5.1/24' },
    links: [
      ['h1', 's1'],
      ['s1', 's2'],
      ['s2', 'h2'],
      { between: ['r1', 'h3'], addresses: { r1: '10.0.5.254/24' } },
    ],
  });
  await startAgent(lab, 'r1', { program: FLOWPRISM, proxy: survivor.target });
  const [h1, h2] = [lab.host('h1'), lab.host('h2')];
  await h1.reaches(h2);
  const path = { from: h1.ip, to: h2.ip, via: [1, 2] };
  await eventually(
    'the path to be stored',
    async () => (await survivor.api('/api/v1/slices/net/paths/p', 'PUT', path)).ok,
  );
  const inForce = () =>
    eventually('the path and the router', async () => {
      const { state } = await get(survivor, '/slices/net/paths/p');
      const { hops } = await get(survivor, '/routers/path?from=10.0.5.254&to=10.0.5.1');
      return state === 'active' && hops[0].router === 'r1';
    });
  await inForce();
  const router = (await get(survivor, '/switches')).find(({ dpid }) => Number(`0x${dpid}`) > 2);
  t.equal(router.node, victim.name, 'a router is served where the hybrid slice runs');

  const ping = h1.spawn(['ping', '-n', '-i', '0.02', h2.ip]);
  await ping.waitFor(/icmp_seq=/);
  await victim.kill();
  await eventually(
    'the survivor to take over',
    async () => (await survivor.metric('flowprism_cluster_runs_hybrid')) === 1,
  );
  t.ok(await inForce());
  await ping.stop('SIGINT');
  const answered = new Set(ping.output.match(/(?<=icmp_seq=)\d+(?= ttl)/g).map(Number));
  t.equal(answered.size, Math.max(...answered), 'no ping is lost');
});
