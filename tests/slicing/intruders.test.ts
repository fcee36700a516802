/* Others than the proxy write to its switches, or claim to be them. */
import { flowMod } from '@flowprism/openflow';
import t from 'tap';
import { prepareCluster } from '../cluster/rig.ts';
import { connectGuest, eventually, needs, startOvs, startProxy } from '../support/index.ts';

const SLICES = {
  lab: { priority: 1, flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }] },
  campus: { flowspace: [{ allow: 'all' }] },
};
const INTRUDER = 'priority=65000,in_port=1,actions=2';
/** An audit's turn comes within 20 s; the rest is for a busy machine. */
const AUDIT = { timeoutMs: 90_000, intervalMs: 500 };
const status = async (proxy) => (await proxy.api('/api/v1/status')).json();

t.jobs = 2;

t.test('flows that are put straight on a connected switch', needs('ovs'), async (t) => {
  const config = { switches: [{ switch: 3, foreign_flows: 'keep' }] };
  const proxy = await startProxy(t, { slices: SLICES, config });
  const ovs = await startOvs(t);
  const bridges = [];
  for (const [index, version] of ['1.3', '1.0', '1.3'].entries()) {
    const spec = { openflow: [version], ports: 3, controllers: [proxy.target] };
    bridges.push(await ovs.addSwitch(`s${index + 1}`, spec));
    await proxy.ofctl('lab', index + 1, 'add-flow', 'priority=7,tcp,actions=output:3');
    await proxy.ofctl(
      'lab',
      index + 1,
      'add-flow',
      'priority=8,udp,actions=mod_dl_dst:02:00:00:00:00:01,FLOOD',
    );
  }
  const [pipeline, flat, keeping] = bridges;
  const before = await Promise.all(bridges.map((bridge) => bridge.flows()));
  const entry = (index, pattern) => before[index].find((line) => pattern.test(line));

  for (const bridge of bridges) await bridge.ofctl('add-flow', INTRUDER);
  for (const [index, bridge] of [pipeline, flat].entries()) {
    const rule = entry(index, /tcp/);
    await bridge.ofctl('add-flow', rule.replace('tcp', 'tcp,tp_dst=22'));
    await bridge.ofctl('add-flow', rule.replace('output:3', 'output:2'));
    await bridge.ofctl('mod-flows', 'dl_type=0x88cc,actions=drop');
    // Neither version can list these matches or actions in full.
    await bridge.ofctl('add-flow', 'priority=64000,in_port=2,reg0=0,actions=output:1');
    await bridge.ofctl('add-flow', 'priority=63000,actions=resubmit(,9)');
  }
  await pipeline.ofctl('add-flow', 'table=9,actions=output:1');

  for (const [index, bridge] of [pipeline, flat].entries()) {
    const restored = async () => (await bridge.flows()).join() === before[index].join();
    await eventually(`${bridge.name} to be put right`, restored, AUDIT).catch(() => {});
    t.same(await bridge.flows(), before[index]);
  }
  await proxy.logged(/removing flows that the proxy did not install/);
  await proxy.logged(/put back the proxy's entries/);
  const kept = () => proxy.metric('flowprism_switch_foreign_flows', { dpid: keeping.dpid });
  t.equal(await eventually('the kept flow to be counted', kept, AUDIT), 1);
  t.match((await keeping.flows()).join(), /priority=65000/);
  t.same(
    (await status(proxy)).shortfalls.map(({ dpid, limit }) => [dpid, limit]),
    [[keeping.dpid, 'foreign_flows']],
  );
  t.equal(await proxy.metric('flowprism_slice_rules', { slice: 'lab' }), 6);
});

t.test('connections with the datapath id of a switch that is served', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, { slices: SLICES });
  const ovs = await startOvs(t);
  await ovs.addSwitch('s1', { dpid: 1, controllers: [proxy.target] });
  const bystander = await connectGuest(t, proxy, 'campus', 1);
  const alarm = (kind) =>
    eventually(kind, async () => (await status(proxy)).alarms.find((each) => each.kind === kind));

  proxy.writeSlice('lab', { ...SLICES.lab, controller: proxy.target });
  t.match(await alarm('own_connection'), { slice: 'lab', message: /the proxy's own switch port/ });
  const { token } = await (
    await proxy.api('/api/v1/tokens', 'POST', { name: 'o', role: 'owner', slice: 'lab' })
  ).json();
  const asOwner = async (path) =>
    (await fetch(`${proxy.url}/api/v1/${path}`, { headers: { authorization: `Bearer ${token}` } })).json();
  t.match(await asOwner('events?type=alarm'), [{ kind: 'own_connection' }], 'its owner is told');

  const twin = await (await startOvs(t)).addSwitch('s1', { dpid: 1, controllers: [proxy.target] });
  t.match(await alarm('duplicate_dpid'), { dpid: twin.dpid });
  t.same(await twin.flows(), []);
  t.equal(await proxy.metric('flowprism_alarms', { kind: 'duplicate_dpid' }), 1);
  t.same(
    (await asOwner('status')).alarms.map(({ kind }) => kind),
    ['own_connection'],
  );
  t.match((await proxy.cli('status', '--state', proxy.stateDir)).stdout, /ALARM: +two switches have/);
  t.same(await bystander.apply(flowMod()), [], 'the first switch was never thrown off');
});

t.test('a slice that dials another node of its cluster', needs('ovs', 'etcd'), async (t) => {
  const { nodes } = await prepareCluster(t, ['a', 'b'], { slices: SLICES });
  const [a, b] = nodes;
  await b.start();
  a.writeSlice('lab', { ...SLICES.lab, controller: b.target });
  await a.command('apply', a.slicesDir);
  await a.start();
  await (await startOvs(t)).addSwitch('s1', { dpid: 1, controllers: [a.target] });
  await b.logged(/the controller address of slice lab leads to the proxy's own switch port/);
  t.match((await status(a)).alarms, [{ kind: 'own_connection', slice: 'lab' }]);
  t.same(await (await connectGuest(t, a, 'campus', 1)).apply(flowMod()), []);
});
