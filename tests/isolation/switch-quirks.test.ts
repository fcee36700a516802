/* Sound requests that Open vSwitch would turn into a leak or a crash. */
import {
  buildFrame,
  FlowCommand,
  flowMod,
  Group,
  GroupType,
  Match,
  ModCommand,
  OF10,
  output,
  packetOut,
  Port,
} from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { connectGuest, needs, startOvs, startProxy } from '../support/index.ts';

const setField = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
const kinds = async (guest, ...messages) => (await guest.apply(...messages)).map(({ kind }) => kind);
t.jobs = 2;

for (const [strategy, openflow] of [
  ['pipeline', '1.3'],
  ['flat', '1.3'],
  ['flat', '1.0'],
]) {
  t.test(`a packet-out cannot borrow a rule's rewrite: ${strategy} ${openflow}`, needs('ovs'), async (t) => {
    const slices = { red: { flowspace: [{ allow: { ipv4_src: '10.0.1.0/24' } }] } };
    const proxy = await startProxy(t, { strategy, slices });
    const s1 = await (
      await startOvs(t)
    ).addSwitch('s1', { openflow: [openflow], controllers: [proxy.target] });
    const exit = await s1.plug(2);
    const data = buildFrame(parsePacket('udp,nw_src=10.0.1.1'));
    const match = Match.ALL.with('eth_type', 0x800);
    const send = (...ports) => packetOut({ inPort: 1, data, actions: ports.map((port) => output(port)) });

    for (const version of [OF10, undefined]) {
      const red = await connectGuest(t, proxy, 'red', 1, version);
      // It sends the packet nowhere, so nothing is wrong with it.
      const apply = [setField('ipv4_src', 0x0a000201)];
      t.same(await kinds(red, flowMod({ match, instructions: { apply } })), []);
      t.same(
        await kinds(red, send(Port.TABLE, 2), send(Port.TABLE, Port.TABLE)),
        Array(2).fill('badAction.badOutPort'),
      );
      t.same(await kinds(red, send(2, Port.TABLE)), []);
      t.same(await exit.next(), data, 'only the packet as it was has left');
    }
  });
}

t.test(
  'a slice cannot abort the switch by deleting a group that a rule uses twice',
  needs('ovs'),
  async (t) => {
    const proxy = await startProxy(t, { slices: { red: { flowspace: [{ allow: 'all' }] } } });
    const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
    const red = await connectGuest(t, proxy, 'red', 1);
    const group = (command) => ({
      type: 'groupMod',
      command,
      groupType: GroupType.ALL,
      groupId: 1,
      buckets: [],
    });
    const twice = flowMod({ instructions: { apply: Array(2).fill({ type: 'group', groupId: 1 }) } });

    for (const command of [FlowCommand.ADD, FlowCommand.MODIFY, FlowCommand.MODIFY]) {
      t.same(await kinds(red, group(ModCommand.ADD), twice), []);
      // The switch refuses this, and so still has the rule that it was to replace.
      const unsound = flowMod({ command, instructions: { apply: [setField('tcp_dst', 1)] } });
      t.equal((await kinds(red, unsound, group(ModCommand.DELETE))).length, 1);
      t.same(await red.flows(), []);
      t.notMatch((await s1.flows()).join(), /group:/);
    }
  },
);

t.test('a slice cannot abort the switch with an action set', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, {
    slices: { red: { rewrites: 'anywhere', flowspace: [{ allow: 'all' }] } },
  });
  const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
  let red = await connectGuest(t, proxy, 'red', 1);

  const group = (groupId, groupType, actions, command = ModCommand.ADD) => {
    const weight = groupType === GroupType.SELECT ? 1 : 0;
    const bucket = { weight, watchPort: Port.ANY, watchGroup: Group.ANY, actions };
    return { type: 'groupMod', command, groupType, groupId, buckets: [bucket, bucket] };
  };
  const to = (groupId) => ({ type: 'group', groupId });
  const [SELECT, CHAIN, PLAIN, TO_PLAIN] = [1, 2, 3, 4];
  const write = ['eth_src', 'eth_dst', 'eth_src'].map((field) => setField(field, 2));
  const writes = (tableId = 0) =>
    flowMod({ tableId, instructions: { write: write.slice(0, 2), goto: tableId + 1 } });
  const applies = (apply, fields = {}) => flowMod({ tableId: 1, instructions: { apply }, ...fields });
  const pop = flowMod({
    tableId: 1,
    match: Match.ALL.with('eth_type', 0x8847),
    instructions: { apply: [{ type: 'popMpls', ethType: 0x800 }], goto: 2 },
  });
  const deleteAll = flowMod({ command: FlowCommand.DELETE, tableId: 0xff });
  const REFUSED = ['badAction.unsupportedOrder'];
  /** What is refused of these, from empty tables. Then packets go through what was not. */
  const refusals = async (...messages) => {
    const refused = await kinds(red, deleteAll, ...messages);
    for (const packet of ['udp', 'dl_type=0x8847']) await s1.receive(1, buildFrame(parsePacket(packet)));
    await s1.flows();
    return refused;
  };
  t.same(
    await kinds(
      red,
      group(SELECT, GroupType.SELECT, [output(2)]),
      group(CHAIN, GroupType.ALL, [to(SELECT)]),
      group(PLAIN, GroupType.ALL, [output(2)]),
      group(TO_PLAIN, GroupType.ALL, [to(PLAIN)]),
    ),
    [],
  );

  for (const [what, rule] of Object.entries({
    select: applies([to(SELECT)]),
    chain: applies([to(CHAIN)]),
    pop,
  })) {
    t.same(await refusals(writes(), rule), REFUSED, `${what}, after the set`);
    t.same(await refusals(rule, writes()), REFUSED, `${what}, before the set`);
    t.same(
      await refusals(rule, writes(2), flowMod({ instructions: { goto: 1 } })),
      [],
      `${what}, in an earlier table`,
    );
  }
  const select = applies([to(SELECT)]);
  t.same(
    await refusals(writes(), flowMod({ tableId: 1, instructions: { write: [to(SELECT)] } })),
    [],
    'a group that is written',
  );
  t.same(
    await refusals(writes(), flowMod({ instructions: { goto: 1 } }), select),
    [],
    'the set has been replaced',
  );
  t.same(
    await refusals(writes(), applies([]), { ...select, command: FlowCommand.MODIFY }),
    REFUSED,
    'by a modify',
  );

  const becomesSelect = group(PLAIN, GroupType.SELECT, [output(2)], ModCommand.MODIFY);
  t.same(
    await refusals(writes(), applies([to(TO_PLAIN)]), becomesSelect),
    ['groupModFailed.eperm'],
    'by a group-mod',
  );
  t.same(await refusals(applies([to(TO_PLAIN)]), becomesSelect, writes()), REFUSED, 'after a group-mod');

  // The switch refuses these replacements, and so keeps what they were to replace.
  const unsound = flowMod({ instructions: { apply: [setField('tcp_dst', 1)], goto: 1 } });
  t.match(await refusals(writes(), unsound, select), { length: 2, 1: REFUSED[0] }, 'behind a refused rule');
  const weighted = {
    ...group(SELECT, GroupType.SELECT, [output(2)], ModCommand.MODIFY),
    groupType: GroupType.INDIRECT,
  };
  t.match(await refusals(select, weighted, writes()), { length: 2, 1: REFUSED[0] }, 'behind a refused group');

  await refusals(writes());
  await proxy.restart();
  red = await connectGuest(t, proxy, 'red', 1);
  t.same(await kinds(red, select), REFUSED, 'after a restart');
});
