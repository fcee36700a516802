import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { Peer, serverOf } from '@flowprism/lab';
import {
  buildEthernet,
  EthType,
  FlowCommand,
  flowMod,
  Framer,
  LLDP_MAC,
  Match,
  MessageType13,
  output,
  packetOut,
  Port,
  Role,
} from '@flowprism/openflow';
import t from 'tap';
import { connectGuest, eventually, needs, startOvs } from '../support/index.ts';
import { get, prepareCluster } from './rig.ts';

t.setTimeout(300_000);

const DPIDS = [1, 2, 3, 4];
const WITHOUT_ROLES = 4;
const hex = (dpid) => String(dpid).padStart(16, '0');
const rule = (port) => `cookie=0x${port},priority=${port},udp,tp_dst=${port},actions=output:2`;

/** Stands between Open vSwitch and a node, and loses the role requests. */
async function withoutRoles(t, node) {
  const server = createServer((inner) => {
    const outer = connect(node.port, '127.0.0.1');
    const framer = new Framer((_view, bytes, start, length) => {
      if (bytes[start + 1] !== MessageType13.ROLE_REQUEST)
        inner.write(Buffer.from(bytes.subarray(start, start + length)));
    });
    inner
      .on('error', () => {})
      .on('close', () => outer.destroy())
      .pipe(outer);
    outer
      .on('error', () => {})
      .on('close', () => inner.destroy())
      .on('data', (chunk) => framer.push(chunk));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  return `tcp:127.0.0.1:${server.address().port}`;
}

await t.test('three nodes share four switches', needs('ovs', 'etcd'), async (t) => {
  const slices = {
    bob: { priority: 1, flowspace: [{ allow: { nw_src: ['10.0.0.1', '10.0.0.2'] } }] },
    paths: { controller: 'hybrid', flowspace: [{ allow: { vlan_vid: 7 } }] },
  };
  const { etcd, nodes } = await prepareCluster(t, ['n1', 'n2', 'n3'], {
    slices,
    config: { cluster: { lease_seconds: 3 } },
  });
  const ovs = await startOvs(t);
  await nodes[0].command('apply', nodes[0].slicesDir);
  await Promise.all(nodes.map((node) => node.start()));
  const targets = nodes.map((node) => node.target);
  const s1 = await ovs.addSwitch('s1');
  // Its last controller left a generation id far above any revision of this etcd.
  const former = await Peer.connect(s1.mgmtSocket);
  await former.request({ type: 'roleRequest', role: Role.MASTER, generation: 1n << 62n });
  former.close();
  await s1.setControllers(...targets);
  const s2 = await ovs.addSwitch('s2', { openflow: ['1.0'], controllers: targets });
  const s3 = await ovs.addSwitch('s3', { controllers: targets });
  const s4 = await ovs.addSwitch('s4', {
    controllers: await Promise.all(nodes.map((node) => withoutRoles(t, node))),
  });
  await s1.link(3, s2, 3);

  const server = (dpid, among = nodes) => serverOf(among, 'bob', dpid);
  /** A switch may move between the question and the command. */
  const ofctl = (dpid, ...args) =>
    eventually(`ovs-ofctl ${args[0]}`, async () => {
      const socket = (await server(dpid)).mgmtSocket('bob', dpid);
      return `\n${await ovs.ofctl('-O', 'OpenFlow13', '--no-names', args[0], `unix:${socket}`, ...args.slice(1))}`;
    });
  const tables = () => Promise.all(DPIDS.map((dpid) => ofctl(dpid, 'dump-flows', '--no-stats', '--sort')));
  const bobsEntries = async () =>
    (await Promise.all([s1, s2, s3, s4].map((each) => each.flows())))
      .flat()
      .filter((line) => line.includes('tp_dst='));
  const whole = () =>
    eventually('every switch to have three nodes', async () => {
      const rows = await get(nodes[0], '/nodes');
      const unreplicated = await Promise.all(
        nodes.map((node) => node.metric('flowprism_cluster_switches_unreplicated')),
      );
      return (
        rows.length === 3 &&
        rows.every((row) => row.serving + row.standby === 4) &&
        unreplicated.every((count) => count === 0) &&
        rows
      );
    });
  /** From then on no switch moves by itself. */
  const even = () =>
    eventually('an even spread', async () => {
      const loads = (await whole()).filter(({ drained }) => !drained).map(({ serving }) => serving);
      return Math.max(...loads) - Math.min(...loads) <= 1 && loads.reduce((sum, load) => sum + load) === 4;
    });
  const hybridNode = async () => {
    const { name } = await eventually('a hybrid node', async () =>
      (await get(nodes[0], '/nodes')).find((row) => row.hybrid),
    );
    return nodes.find((node) => node.name === name);
  };
  const hybridSeesAll = (node) =>
    eventually('the hybrid slice to see every switch', async () => {
      const usage = await get(node, '/usage?slice=paths');
      const topology = await get(node, '/slices/paths/hybrid/topology');
      const seen = topology.nodes.filter(({ kind }) => kind === 'switch');
      return seen.length === 4 && usage.filter(({ guests }) => guests.length === 1).length === 4;
    });

  await even();
  for (const dpid of DPIDS) await ofctl(dpid, 'add-flow', rule(10));
  const [written, installed] = [await tables(), await bobsEntries()];

  await t.test('any node shows them all', async (t) => {
    for (const node of nodes) {
      const view = await eventually('the whole network', async () => {
        const [switches, flows] = [await get(node, '/switches'), await get(node, '/flows?slice=bob')];
        if (switches.length === 4 && flows.length === 4) return switches;
        throw new Error(`${switches.length} switches, and the flows ${JSON.stringify(flows)}`);
      });
      t.equal(new Set(view.map((each) => each.node)).size, 3);
      t.ok(await hybridSeesAll(node));
    }
    t.equal(await nodes[0].metric('flowprism_cluster_switches_without_roles'), 1);
    const alerts = readFileSync(new URL('../../deploy/alerts.yml', import.meta.url), 'utf8');
    for (const name of alerts.match(/flowprism_cluster_\w+/g))
      t.type(await nodes[0].metric(name), 'number', name);
  });

  await t.test('a probe leaves by one node and returns by another', async (t) => {
    const [from, to] = await eventually('two switches on two nodes', async () => {
      for (const [index, other] of [s3, s4].entries())
        if ((await server(index + 3)) !== (await server(1))) return [s1, other];
      return (await server(2)) !== (await server(1)) && [s1, s2];
    });
    await from.link(4, to, 4);
    const data = buildEthernet({
      dst: LLDP_MAC,
      src: 0x020000000001,
      ethType: EthType.LLDP,
      payload: Buffer.alloc(50, 7),
    });
    const [sender, receiver] = [
      await connectGuest(t, await server(1), 'bob', 1),
      await connectGuest(t, await server(to.dpid), 'bob', to.dpid),
    ];
    const trap = {
      match: Match.ALL.with('eth_type', EthType.LLDP),
      instructions: { apply: [output(Port.CONTROLLER)] },
    };
    t.same(await receiver.apply({ type: 'setConfig', flags: 0, missSendLen: 0xffff }, flowMod(trap)), []);
    await eventually('the probe', () => {
      sender.send(packetOut({ actions: [output(4)], data }));
      return receiver.inbox.some((message) => message.type === 'packetIn' && message.data.equals(data));
    });
    await receiver.apply(flowMod({ ...trap, command: FlowCommand.DELETE_STRICT }));
    t.ok(
      await eventually('the link', async () =>
        (await get(nodes[0], '/links')).some((link) => link.to.dpid === to.dpid && link.to.port === 4),
      ),
    );
  });

  await t.test('a refusal on one node is an event on the others', async (t) => {
    const guest = await connectGuest(t, await server(1), 'bob', 1);
    t.equal((await guest.apply(flowMod({ match: Match.ALL.with('eth_type', 0x86dd) }))).length, 1);
    for (const node of nodes)
      t.ok(
        await eventually('the event', async () => (await get(node, '/events?type=refusal&slice=bob')).length),
      );
  });

  await t.test('a node that wakes from a pause sends nothing to a switch without roles', async (t) => {
    await whole();
    const paused = await server(WITHOUT_ROLES);
    const guest = await connectGuest(t, paused, 'bob', WITHOUT_ROLES);
    const others = nodes.filter((node) => node !== paused);
    paused.signal('SIGSTOP');
    await server(WITHOUT_ROLES, others);
    guest.send(
      flowMod({ match: Match.ALL.with('eth_type', EthType.IPV4).with('ip_proto', 17).with('udp_dst', 66) }),
    );
    paused.signal('SIGCONT');
    await eventually('the old node to hang up', () => guest.closed);
    await whole();
    t.same(await bobsEntries(), installed);
  });

  await t.test('a drained node gives up its switches and the hybrid slice, with their state', async (t) => {
    const drained = await hybridNode();
    const other = nodes.find((node) => node !== drained);
    const path = { from: '10.0.7.1', to: '10.0.7.2', via: [1], vlan: 7 };
    const stored = await other.api('/api/v1/slices/paths/paths/p', 'PUT', path);
    t.equal(stored.status, 202, await stored.text());
    t.match(await drained.command('drain', drained.name), /serves no switch/);
    await drained.restart('SIGTERM');
    t.has(
      (await whole()).find(({ name }) => name === drained.name),
      { drained: true, serving: 0, hybrid: false },
    );
    t.ok(await hybridSeesAll(drained));
    t.match(await get(drained, '/paths'), [{ name: 'p' }]);
    t.same(await tables(), written);
    t.same(await bobsEntries(), installed);
  });

  await t.test("etcd's leader dies: the switches with roles stay where they are", async (t) => {
    await even();
    const guest = await connectGuest(t, await server(1), 'bob', 1);
    const leader = await etcd.leader();
    await leader.kill();
    t.same(await guest.apply(flowMod({ priority: 1, command: FlowCommand.DELETE_STRICT })), []);
    await eventually(
      'a policy write',
      async () =>
        (
          await nodes[0].api('/api/v1/slices/ann', 'PUT', {
            priority: 2,
            flowspace: [{ allow: { vlan_vid: 8, eth_type: '0x88b5' } }],
          })
        ).ok,
    );
    t.ok(await eventually('the slice to reach the others', () => get(nodes[2], '/slices/ann')));
    t.same(await tables(), written);
  });

  await t.test('etcd loses its quorum, and gets it back', async (t) => {
    await even();
    await (await etcd.leader()).kill();
    for (const node of nodes)
      await eventually(
        'the node to notice',
        async () => (await node.metric('flowprism_cluster_etcd_up')) === 0,
      );
    const refused = await nodes[1].api('/api/v1/slices/ann', 'DELETE');
    t.equal(refused.status, 503);
    t.match((await refused.json()).error, /cannot reach etcd, or etcd has no quorum; nothing was changed/);
    t.equal((await get(nodes[1], '/slices')).length, 3);

    const served = await eventually('the switch without roles to be let go', async () => {
      const dpids = (await get(nodes[0], '/switches')).map(({ dpid }) => dpid);
      return !dpids.includes(hex(WITHOUT_ROLES)) && dpids;
    });
    t.same(served, [1, 2, 3].map(hex));
    t.same(await bobsEntries(), installed);
    for (const dpid of [1, 2]) await ofctl(dpid, 'add-flow', rule(20));
    t.ok(
      (await s2.flows()).some((line) => line.includes('tp_dst=20')),
      'a guest still has control',
    );

    for (const member of etcd.members) if (!member.daemon.running) member.start();
    await whole();
    t.equal(await ofctl(WITHOUT_ROLES, 'dump-flows', '--no-stats', '--sort'), written[3]);
    t.ok(
      await eventually(
        'a policy write',
        async () => (await nodes[1].api('/api/v1/slices/ann', 'DELETE')).status === 204,
      ),
    );
  });

  await t.test('an undrained node gets switches again', async (t) => {
    const { name } = (await whole()).find(({ drained }) => drained);
    await nodes[0].command('undrain', name);
    t.ok(await even());
  });

  await t.test(
    'a node comes back alone, with a journal on its disk that lacks the last changes',
    async (t) => {
      const late = await server(2);
      await ofctl(2, 'add-flow', rule(30));
      await late.kill();
      await ofctl(2, 'add-flow', rule(40));
      await ofctl(2, 'mod-flows', 'udp,tp_dst=30,actions=output:1');
      await ofctl(2, 'del-flows', 'udp,tp_dst=20');
      const before = await bobsEntries();
      await Promise.all(nodes.map((node) => node.kill()));
      await late.start();

      const rules = (await tables())[1].split('\n');
      const of = (port) => rules.filter((line) => line.includes(`tp_dst=${port} `));
      t.match(of(10), [/cookie=0x10, priority=10,udp,tp_dst=10 /], 'what it knew is as written');
      t.same(of(20), [], 'what was deleted stays so');
      t.match(of(30), [/actions=output:1/], 'what was modified stays so');
      t.match(of(40), Array(2).fill(/nw_src=10.0.0.[12]/), 'a new rule comes back in pieces');
      const withoutCookies = (lines) => lines.map((line) => line.replace(/cookie=\w+, /, '')).sort();
      t.same(withoutCookies(await bobsEntries()), withoutCookies(before));
    },
  );

  await t.test('a node that finds no policy in etcd leaves the flows that it remembers alone', async (t) => {
    const before = await bobsEntries();
    const [node] = nodes.filter(({ daemon }) => daemon.running);
    await node.kill();
    writeFileSync(join(node.dir, 'flowprism.yaml'), 'cluster: { prefix: /mistyped }');
    await node.start();
    await node.logged(/without a policy would remove its flows/);
    t.same(await get(node, '/switches'), []);
    t.same(await bobsEntries(), before);
  });
});
