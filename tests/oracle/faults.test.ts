/* Faults that the oracle found, each as the shortest story that shows it. */
import * as of from '@flowprism/openflow';
import t from 'tap';
import { eventually, needs, startOvs, startProxy } from '../support/index.ts';
import { Channel } from './channel.ts';
import { frameOf } from './packets.ts';

const { FlowCommand, flowMod, Match, OF13, output, Port } = of;
const ALL = { flowspace: [{ allow: 'all' }] };
const inPort = (port) => Match.ALL.with('in_port', port);
const kinds = (errors) => errors.map((error) => error?.kind);

async function setUp(t, strategy, openflow, slices, version = OF13) {
  const [ovs, proxy] = await Promise.all([startOvs(t), startProxy(t, { strategy, slices })]);
  const bridge = await ovs.addSwitch('s1', { openflow: [openflow], controllers: [proxy.target] });
  const guest = await Channel.open(await proxy.serving('alice', 1), version);
  t.teardown(() => guest.peer.close());
  const fill = async () => {
    const limit = [`flow_limit=${(await bridge.flows()).length}`, 'overflow_policy=refuse'];
    await ovs.vsctl(
      '--',
      '--id=@t',
      'create',
      'Flow_Table',
      ...limit,
      '--',
      'set',
      'Bridge',
      's1',
      'flow_tables:0=@t',
    );
  };
  return { bridge, guest, fill };
}

t.test('a full table', needs('ovs'), async (t) => {
  const { bridge, guest, fill } = await setUp(t, 'flat', '1.3', { alice: ALL });
  const rule = (priority, port = 1) =>
    flowMod({ priority, match: inPort(priority), instructions: { apply: [output(port)] } });
  await guest.submit([rule(1), rule(4)]);
  await fill();
  const priorities = async () => (await guest.flows()).map(({ priority }) => priority).sort();

  await guest.submit([rule(2), rule(2, 2), { ...rule(2, 3), command: FlowCommand.MODIFY }]);
  t.same(await priorities(), [1, 4], 'a refused rule stays refused, whatever was built on it');
  const forwarding = (await bridge.flows()).filter((flow) => flow.includes('in_port'));
  t.equal(forwarding.length, 2, 'the rules that moved to make room for it are still on the switch');
});

t.test('the end of a rule whose place a refused one had', needs('ovs'), async (t) => {
  const { bridge, guest, fill } = await setUp(t, 'flat', '1.3', { alice: ALL });
  const rule = (port) =>
    flowMod({ match: inPort(port), flags: of.FlowFlag.SEND_FLOW_REM, instructions: { apply: [output(3)] } });
  const remove = (port) => ({ ...rule(port), command: FlowCommand.DELETE_STRICT });
  await guest.submit([rule(1)]);
  await fill();
  t.same(kinds(await guest.submit([rule(2)])), ['flowModFailed.tableFull']);
  await guest.submit([remove(1), rule(2)]);
  await bridge.ofctl(
    'packet-out',
    `in_port=2,packet=${frameOf({ eth_type: 0x1234 }, 1).toString('hex')},actions=table`,
  );
  await eventually('the packet to count', async () => (await guest.flows())[0].packets === 1n);
  await guest.submit([remove(2)]);
  await eventually('both ends', () => guest.removals.length === 2);
  t.equal(guest.removals[1].packets, 1n, "the switch's report is not taken for the refused rule's");

  await guest.submit([rule(1)]);
  t.same(kinds(await guest.submit([rule(4)])), ['flowModFailed.tableFull']);
  await guest.submit([remove(1), { ...rule(4), hardTimeout: 1 }]);
  await eventually('a timeout to be heard', () => guest.removals.length === 4);
  t.same([guest.removals[3].reason, await guest.flows()], [of.RemovedReason.HARD_TIMEOUT, []]);
});

t.test('a refused replacement that needed other entries', needs('ovs'), async (t) => {
  const { bridge, guest, fill } = await setUp(t, 'flat', '1.3', { alice: ALL }, of.OF10);
  const rule = (port, ...apply) =>
    flowMod({ match: inPort(port), instructions: { apply: [...apply, output(3)] } });
  await guest.submit([rule(1)]);
  await fill();
  const errors = await guest.submit([rule(1, { type: 'setVlanVid', value: 5 }), rule(2)]);
  t.same(kinds(errors), ['flowModFailed.tableFull', 'flowModFailed.tableFull']);
  t.match(
    (await bridge.flows()).filter((flow) => flow.includes('in_port')),
    { 0: /in_port=1 actions=output:3/, length: 1 },
    'the old rule is back, and the next did not take its room',
  );
});

t.test('a rule that replaces an idle one', needs('ovs'), async (t) => {
  const { guest } = await setUp(t, 'pipeline', '1.3', { alice: ALL });
  await guest.submit([flowMod({ match: inPort(1) })]);
  await eventually('the rule to age', async () => (await guest.flows())[0].durationSec >= 1);
  await guest.submit([flowMod({ match: inPort(1), idleTimeout: 1, flags: of.FlowFlag.SEND_FLOW_REM })]);
  const [{ reason }] = await eventually('its end', () => guest.removals.length > 0 && guest.removals);
  t.same([reason, await guest.flows()], [of.RemovedReason.IDLE_TIMEOUT, []]);
});

t.test('packets that would go astray on a 1.0 switch', needs('ovs'), async (t) => {
  const flowspace = [
    { allow: { in_port: [1, 2], vlan_vid: 10 } },
    { allow: { in_port: [1, 3], vlan_vid: 20 } },
  ];
  const { guest } = await setUp(t, 'flat', '1.0', {
    alice: { flowspace, rewrites: 'anywhere' },
    bob: { ...ALL, priority: -1 },
  });
  const vlan10 = inPort(1).with('vlan_vid', of.VLAN_PRESENT | 10);
  const rule = (match, ...apply) => flowMod({ match, instructions: { apply } });
  const errors = await guest.submit([
    rule(vlan10, { type: 'popVlan' }, output(Port.CONTROLLER)),
    rule(inPort(1), output(Port.FLOOD)),
    rule(vlan10, output(Port.FLOOD)),
    rule(inPort(2), output(Port.FLOOD)),
  ]);
  t.same(kinds(errors), ['badAction.eperm', 'badAction.badOutPort', undefined, undefined]);

  const data = frameOf({ vlan_vid: of.VLAN_PRESENT | 10, eth_type: 0x1234 }, 1);
  await guest.submit([of.packetOut({ actions: [output(Port.CONTROLLER)], data })]);
  t.match(guest.packetIns, [{ inPort: Port.CONTROLLER, reason: of.PacketInReason.ACTION, data }]);
});
