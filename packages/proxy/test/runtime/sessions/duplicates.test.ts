/* Two connections with one datapath id. */
import { flowMod, output } from '@flowprism/openflow';
import t from 'tap';
import { ALL, match } from '../../rig.ts';
import { DPID, Network, ScriptedSwitch } from './rig.ts';

async function start(t) {
  const network = await Network.start(t, { a: ALL });
  const first = new ScriptedSwitch(network).connect('first');
  await network.advance(250);
  network.guest('a').write(flowMod({ match: match('tcp'), instructions: { apply: [output(2, 0)] } }));
  await network.advance(500);
  return { network, first, holder: () => network.served?.channel.peer };
}

t.test('the connection that answers is kept, and the alarm outlasts the last attempt', async (t) => {
  const { network, holder } = await start(t);
  const second = new ScriptedSwitch(network);
  for (let attempt = 0; attempt < 3; attempt++) {
    second.connect('second');
    await network.advance(500);
    t.same([holder(), second.connected, second.writes], ['first', false, []]);
  }
  t.match(network.alarms, [
    { kind: 'duplicate_dpid', dpid: DPID, message: /at first is kept.*at second is/ },
  ]);
  t.equal(network.events.filter(({ type }) => type === 'alarm').length, 1);
  t.match(
    network.logs.find(({ alarm }) => alarm),
    { level: 40, alarm: 'duplicate_dpid' },
  );
  await network.advance(61_000);
  t.same(network.alarms, []);
});

t.test('a switch whose old connection is half open is back in about a second, with its rules', async (t) => {
  const { network, first, holder } = await start(t);
  first.delay = () => Infinity;
  const again = Object.assign(new ScriptedSwitch(network), { table: first.table, groups: first.groups });
  again.connect('again');
  await network.advance(1_250);
  t.same([holder(), first.connected, again.writes, network.alarms], ['again', false, [], []]);
});

t.test('a switch with other ports waits for one that is slow, and replaces one that is dead', async (t) => {
  const { network, first, holder } = await start(t);
  const other = new ScriptedSwitch(network, { ports: [7, 8] });
  first.delay = ({ type }) => (type === 'echoRequest' ? 11_000 : 0);
  other.connect('other');
  await network.advance(12_000);
  t.same([holder(), other.connected], ['first', false]);

  await network.advance(11_000, () => (first.delay = () => 0));
  first.delay = () => Infinity;
  other.connect('other');
  await network.advance(15_500);
  t.equal(holder(), 'other');
});

t.test('of two that wait, one takes over when the old connection ends', async (t) => {
  const { network, first, holder } = await start(t);
  first.delay = () => Infinity;
  const [, loser] = ['second', 'third'].map((peer) => new ScriptedSwitch(network).connect(peer));
  await network.settle();
  first.disconnect();
  await network.advance(500);
  t.same([holder(), loser.connected], ['second', false]);
});

t.test('a slow switch is not lost to a slice of itself that comes back through another proxy', async (t) => {
  const { network, first, holder } = await start(t);
  first.delay = () => 11_000;
  const echo = new ScriptedSwitch(network, { software: '1.0.0 (proxy 0123456789ab)' }).connect('echo');
  await network.advance(3_000);
  t.same([holder(), echo.connected], ['first', false]);
});
