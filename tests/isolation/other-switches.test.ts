/* Open vSwitch in settings other than its defaults, and behind the oracle's shim with the habits of the 1.0 reference switch. */
import * as of from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { OTHER_MAKES } from '../oracle/modes.ts';
import { Dice } from '../oracle/packets.ts';
import { Shim } from '../oracle/shim/shim.ts';
import { connectGuest, eventually, needs, startOvs, startProxy } from '../support/index.ts';

const { flowMod, Match, OF10, output, packetOut, Port } = of;
const ALL = { flowspace: [{ allow: 'all' }] };
const DNS = { priority: 1, flowspace: [{ allow: { udp_dst: 53 } }] };
const frame = (text, bytes = 0) => of.buildFrame(parsePacket(text), Buffer.alloc(bytes));
const kinds = async (guest, ...messages) => (await guest.apply(...messages)).map(({ kind }) => kind);
const forward = (port, fields = {}) => flowMod({ instructions: { apply: [output(port)] }, ...fields });
const tagged = (data, vid) =>
  Buffer.concat([data.subarray(0, 12), Buffer.of(0x81, 0, 0, vid), data.subarray(12)]);
t.jobs = 2;

for (const [strategy, vlan_limit] of [['pipeline'], ['flat'], ['pipeline', 2], ['flat', 2]]) {
  t.test(
    `a switch that reads behind two tags: ${strategy}, vlan_limit ${vlan_limit}`,
    needs('ovs'),
    async (t) => {
      const config = { switches: [{ switch: 'all', vlan_limit }] };
      const [ovs, proxy] = await Promise.all([
        startOvs(t),
        startProxy(t, { strategy, config, slices: { dns: DNS, rest: ALL } }),
      ]);
      await ovs.vsctl('set', 'Open_vSwitch', '.', 'other_config:vlan-limit=2');
      const s1 = await ovs.addSwitch('s1', { controllers: [proxy.target] });
      const exit = await s1.plug(2);
      const [dns, rest] = await Promise.all(
        ['dns', 'rest'].map((name) => connectGuest(t, proxy, name, 1, OF10)),
      );
      const [query, other] = [53, 54].map((port) => tagged(frame(`dl_vlan=7,udp,tp_dst=${port}`), 5));

      await s1.receive(1, query);
      await s1.receive(1, other);
      t.same((await rest.next('packetIn')).data, other, "rest does not hear the other slice's frame");
      if (vlan_limit || strategy === 'pipeline') t.same((await dns.next('packetIn')).data, query);

      await Promise.all([dns.apply(forward(2)), rest.apply(forward(2))]);
      const send = (data, port) => packetOut({ inPort: 1, data, actions: [output(port)] });
      t.same(await kinds(rest, send(query, Port.TABLE), send(query, 2)), Array(2).fill('badAction.eperm'));
      t.same(await kinds(rest, send(other, Port.TABLE)), []);
      t.same(await exit.next(), other, 'only its own frame has left');
      if (vlan_limit) t.same(await kinds(dns, send(query, Port.TABLE)), []);
    },
  );
}

t.test("a slice cannot uncover another's tag in a frame of its own making", needs('ovs'), async (t) => {
  const slices = { lab: { priority: 1, flowspace: [{ allow: { vlan_vid: 10 } }] }, rest: ALL };
  const proxy = await startProxy(t, { slices });
  await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
  const rest = await connectGuest(t, proxy, 'rest', 1);
  const pop = [{ type: 'popVlan' }, output(2)];
  const send = (vid, actions) =>
    packetOut({ inPort: 1, data: tagged(frame(`dl_vlan=${vid},udp`), 5), actions });
  t.same(await kinds(rest, send(10, [output(2)]), send(11, pop), send(10, [output(Port.TABLE)])), []);
  t.same(
    await kinds(rest, flowMod({ match: Match.ALL.with('vlan_vid', 0x1005), instructions: { apply: pop } })),
    [],
  );
  t.same(
    await kinds(rest, send(10, pop), send(10, [output(Port.TABLE)])),
    Array(2).fill('badRequest.badPacket'),
  );
});

t.test('a setting names the table, and earlier ones are left alone', needs('ovs'), async (t) => {
  const config = { switches: [{ switch: 'all', table: 5 }] };
  const [ovs, proxy] = await Promise.all([startOvs(t), startProxy(t, { config, slices: { rest: ALL } })]);
  const s1 = await ovs.addSwitch('s1', { controllers: [proxy.target] });
  await proxy.serving('rest', 1);
  await s1.ofctl('add-flow', 'priority=0,actions=goto_table:5');
  await proxy.restart();
  const rest = await connectGuest(t, proxy, 'rest', 1);
  const punt = forward(Port.CONTROLLER, { tableId: 1, cookie: 3n });
  t.same(await kinds(rest, flowMod({ instructions: { goto: 1 } }), punt), []);
  await s1.receive(1, frame('udp'));
  t.match(await rest.next('packetIn'), { tableId: 1, cookie: 3n });
  const tables = (await s1.flows()).map((flow) => /table=(\d+)/.exec(flow)?.[1] ?? '0');
  t.same([...new Set(tables)].sort(), ['0', '5', '6', '7']);
});

t.test('the reference switch', needs('ovs'), async (t) => {
  const topology = [{ switch: 'all', ports: [1, 2] }];
  const slices = { two: { ...ALL, priority: 1, topology }, rest: ALL };
  const [ovs, proxy] = await Promise.all([startOvs(t), startProxy(t, { slices })]);
  await ovs.disableCache();
  const s1 = await ovs.addSwitch('s1', { openflow: ['1.0'] });
  const shim = await Shim.start(s1.mgmtSocket, proxy.port, OF10, OTHER_MAKES[0].habits(), new Dice(1));
  t.teardown(() => shim.stop());
  const two = await connectGuest(t, proxy, 'two', 1, OF10);

  await two.apply({ type: 'setConfig', flags: 0, missSendLen: of.WHOLE_PACKET });
  const long = frame('udp', 900);
  await s1.receive(1, long);
  t.same((await two.next('packetIn')).data, long, 'a guest gets as much of a miss as it asked for');

  const udp = Match.ALL.with('eth_type', 0x800).with('ip_proto', 17);
  const toHost = forward(2, { priority: 1, match: Match.ALL.with('eth_dst', 2) });
  t.same(await kinds(two, toHost, forward(Port.FLOOD, { match: udp, idleTimeout: 600 })), []);
  await s1.receive(1, long);
  await eventually('the packet to count', async () =>
    (await two.flows()).some(({ packets }) => packets === 1n),
  );

  await proxy.kill();
  proxy.removeSlice('two');
  await proxy.start();
  await proxy.serving('rest', 1);
  t.notMatch((await s1.flows()).join(), /in_port/, "a removed slice's rules are gone after a restart");
  t.same(shim.complaints, []);
});
