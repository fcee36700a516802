import { freePort, serverOf } from '@flowprism/lab';
import { MessageType13 } from '@flowprism/openflow';
import t from 'tap';
import { Etcd } from '../../packages/proxy/src/features/cluster/etcd/etcd.ts';
import { connectGuest, eventually, needs, startOvs } from '../support/index.ts';
import { Gate } from './gate.ts';
import { get, prepareCluster } from './rig.ts';

t.setTimeout(300_000);

const LEASE_SECONDS = 3;
const BOB = { flowspace: [{ allow: { nw_src: ['10.0.0.1', '10.0.0.2'] } }] };
const RULE = 'cookie=0x77,priority=7,udp,tp_dst=7,actions=output:2';

await t.test('in a cluster, silence is no answer', needs('ovs', 'etcd'), async (t) => {
  const { etcd, add } = await prepareCluster(
    t,
    [],
    { slices: { bob: BOB }, strategy: 'flat' },
    { members: 1 },
  );
  const cluster = { lease_seconds: LEASE_SECONDS, rebalance: false };
  const peer = await freePort();
  const toN1 = await Gate.before(t, peer, { host: '127.0.0.2', port: peer });
  const n1 = add('n1', { config: { cluster: { ...cluster, peer, advertise: '127.0.0.2' } } });
  const n2 = add('n2', { config: { cluster } });
  const nodes = [n1, n2];
  await n1.command('apply', n1.slicesDir);
  await Promise.all(nodes.map((node) => node.start()));
  const ovs = await startOvs(t);
  const gates = await Promise.all(nodes.map((node) => Gate.before(t, node.port)));
  gates[1].shut();
  const s1 = await ovs.addSwitch('s1', { controllers: gates.map((gate) => gate.target) });
  await n1.ofctl('bob', 1, 'add-flow', RULE);
  const table = async () => (await serverOf(nodes, 'bob', 1)).ofctl('bob', 1, 'dump-flows', '--no-stats');
  const [written, installed] = [await table(), await s1.flows()];
  const metric = (node, name) => node.metric(`flowprism_cluster_${name}`);
  const connections = (count) =>
    eventually(`${count} connections`, async () => {
      const rows = await get(n2, '/nodes');
      return rows.reduce((sum, { serving, standby }) => sum + serving + standby, 0) === count;
    });

  await t.test('a take-over waits for the node that has the journal', async (t) => {
    let release;
    const held = new Promise((resolve) => (release = resolve));
    toN1.delayOf = () => held;
    gates[0].shut();
    gates[1].reopen();
    await n2.logged(/a take-over waits for a node's copy of the journal/);
    t.equal(await metric(n2, 'takeovers_waiting'), 1);
    t.same(await s1.flows(), installed);
    release();
    await n2.serving('bob', 1);
    t.equal(await table(), written, 'the rule is whole, with its cookie');
    t.same(await s1.flows(), installed);
  });

  await t.test('a slow role reply is waited for', async (t) => {
    gates[0].delayOf = (chunk) =>
      chunk[1] === MessageType13.ROLE_REPLY ? ((gates[0].delayOf = () => 0), 6000) : 0;
    gates[0].reopen();
    await connections(2);
    t.equal(await metric(n1, 'switches_without_roles'), 0);
  });

  await t.test('a switch that is slow for every node stays where it is', async (t) => {
    const guest = await connectGuest(t, await serverOf(nodes, 'bob', 1), 'bob', 1);
    for (const gate of gates) gate.delayOf = () => 2000 * LEASE_SECONDS;
    t.equal((await guest.flows()).length, 1, 'its guest gets the answer');
    for (const gate of gates) gate.delayOf = () => 0;
    t.notMatch(n1.output + n2.output, /the switch is silent/);
  });

  await t.test("a slice that dials a node's switch port is refused there", async (t) => {
    const server = await serverOf(nodes, 'bob', 1);
    const other = nodes.find((node) => node !== server);
    const gate = gates[nodes.indexOf(other)];
    gate.shut();
    await connections(1);
    await server.api('/api/v1/slices/bob/controller', 'PUT', { controller: other.target });
    await other.logged(({ alarm }) => alarm === 'own_connection');
    t.equal(await metric(other, 'switches_standby'), 0);
    await server.api('/api/v1/slices/bob/controller', 'PUT', { controller: null });

    await t.test('and so is a second switch with the same id', async (t) => {
      await ovs.addSwitch('double', { dpid: 1, controllers: [other.target] });
      t.match(await other.logged(({ alarm }) => alarm === 'duplicate_dpid'), {
        msg: new RegExp(`of another, which node ${server.name} serves`),
      });
      t.has(
        (await get(other, '/nodes')).find(({ name }) => name === other.name),
        { serving: 0, standby: 0 },
      );
      const { alarms } = await get(server, '/status');
      t.ok(
        alarms.some(({ kind }) => kind === 'duplicate_dpid'),
        "every node's status shows it",
      );
      await ovs.removeSwitch('double');
    });
    gate.reopen();
    await connections(2);
    t.equal(await table(), written);
  });

  await t.test('a node whose lease keeps expiring takes a longer one', async (t) => {
    for (let round = 0; round < 2; round++) {
      const up = (count) => eventually(`${count} nodes`, async () => (await metric(n2, 'nodes')) === count);
      n1.signal('SIGSTOP');
      await up(1);
      n1.signal('SIGCONT');
      await up(2);
    }
    t.ok(await eventually('the lease', async () => (await metric(n1, 'lease_seconds')) >= 2 * LEASE_SECONDS));
    t.equal(await table(), written);
  });

  await t.test('a node that cannot read the policy takes no switch over', async (t) => {
    const store = new Etcd({ urls: [etcd.urls], prefix: '/flowprism' });
    t.teardown(() => store.close());
    const { value } = await store.get('policy');
    await store.write([{ key: 'policy', value: 'of a later release' }]);
    for (const node of nodes) await node.logged(/the policy in etcd is damaged/);
    await s1.reconnect();
    for (const node of nodes) await node.logged(/takes no switch over/);
    await connections(0);
    await store.write([{ key: 'policy', value }]);
    t.equal(await table(), written);
    t.same(await s1.flows(), installed);
  });
});
