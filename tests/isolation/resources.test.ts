/* Short runs of bench/isolation. They check counts and bounds that hold on a busy machine, and no timings. */
import {
  buildFrame,
  FlowCommand,
  flowMod,
  GroupType,
  keyOf,
  Match,
  MeterFlag,
  ModCommand,
  output,
  Port,
} from '@flowprism/openflow';
import t from 'tap';
import { shareLink } from '../../bench/isolation/bandwidth.ts';
import { disturb } from '../../bench/isolation/restarts.ts';
import { label, SETUPS, subnet } from '../../bench/isolation/scene.ts';
import { loadSwitch } from '../../bench/isolation/switch-load.ts';
import { connectGuest, eventually, FLOWPRISM, needs, startOvs, startProxy } from '../support/index.ts';

const [PIPELINE, FLAT, FLAT10] = SETUPS;
t.jobs = 2;

for (const setup of [PIPELINE, FLAT10]) {
  t.test(`crashes and reloads cost no packet: ${label(setup)}`, needs('lab'), async (t) => {
    const { sent, lost, readBacks, wrongTables, reinstalled } = await disturb(FLOWPRISM, setup, 2, 4);
    t.ok(sent > 0);
    t.same(
      { lost, readBacks, wrongTables, reinstalled },
      { lost: 0, readBacks: 12, wrongTables: 0, reinstalled: 0 },
    );
  });
}

for (const [setup, flood] of [
  [FLAT, 'requests'],
  [PIPELINE, 'new flows'],
  [FLAT10, 'new flows'],
]) {
  t.test(`a flood of ${flood} is held: ${label(setup)}`, needs('lab'), async (t) => {
    const { seenPerSecond, setups, failedSetups } = await loadSwitch(FLOWPRISM, setup, flood, 200, 1);
    // Without a meter, what the switch sends before a drop rule arrives depends on the machine's load.
    const [least, most] = setup === FLAT10 ? [0, 5000] : [1, 400];
    t.ok(seenPerSecond >= least && seenPerSecond < most, `${seenPerSecond} a second`);
    t.ok(failedSetups < setups / 2, `the other slice set up ${setups - failedSetups} flows of ${setups}`);
  });
}

t.test('a queue protects TCP from a flood', needs('lab', 'iperf3'), async (t) => {
  const { tcp, udp } = await shareLink(FLOWPRISM, PIPELINE, { red: { min: '70%' }, blue: { min: '30%' } }, 2);
  t.ok(tcp > 10 && tcp + udp < 120, `TCP got ${tcp}% and UDP ${udp}%`);
});

t.test('a meter caps a flood', needs('lab', 'iperf3'), async (t) => {
  const { udp } = await shareLink(FLOWPRISM, FLAT, { blue: { max: '5Mbit' } }, 2);
  t.ok(udp > 0 && udp < 25, `UDP got ${udp}%`);
});

for (const setup of [PIPELINE, FLAT]) {
  t.test(`quotas count what the switch holds: ${label(setup)}`, needs('ovs'), async (t) => {
    const limits = { flows: 6, groups: 1, meters: 1 };
    const slices = { red: { flowspace: [subnet(1)], limits }, blue: { flowspace: [subnet(2)], limits } };
    const proxy = await startProxy(t, { strategy: setup.strategy, slices });
    const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
    let red = await connectGuest(t, proxy, 'red', 1);
    const blue = await connectGuest(t, proxy, 'blue', 1);

    const rule = (n, fields = {}) =>
      flowMod({ match: Match.ALL.with('eth_dst', n), instructions: { apply: [output(2)] }, ...fields });
    const refusals = async (guest, ...messages) => (await guest.apply(...messages)).map(({ kind }) => kind);
    const held = async () =>
      (await s1.flows()).filter((line) => line.includes('dl_dst=00:00:00:00:00:')).length;
    const FULL = ['flowModFailed.tableFull'];
    // On flat each rule is two entries, one for IPv4 and one for ARP.
    const fit = setup === FLAT ? 3 : 6;
    const rules = Array.from({ length: fit }, (_, n) => rule(n + 1));

    t.same(await refusals(red, ...rules, rule(50)), FULL);
    t.equal(await held(), 6, 'nothing is half installed');
    t.same(await refusals(red, rule(1)), [], 'a replacement takes no more room');
    t.same(
      await refusals(red, rule(99, { command: FlowCommand.DELETE }), rule(50)),
      FULL,
      'an empty delete frees nothing',
    );
    t.same(await refusals(blue, ...rules), [], 'the other slice has its own quota');

    await proxy.restart();
    red = await connectGuest(t, proxy, 'red', 1);
    t.same(await refusals(red, rule(50)), FULL, 'the count outlives a crash');
    t.same(await refusals(red, rule(1, { hardTimeout: 1 })), []);
    await eventually('room after an expiry', async () => (await red.apply(rule(50))).length === 0);
    t.same(await refusals(red, rule(51)), FULL);
    await eventually('twelve entries', async () => (await held()) === 12);

    const command = ModCommand.ADD;
    const group = (groupId) => ({
      type: 'groupMod',
      command,
      groupType: GroupType.ALL,
      groupId,
      buckets: [],
    });
    const bands = [{ type: 'drop', rate: 100, burst: 0 }];
    const meter = (meterId) => ({ type: 'meterMod', command, flags: MeterFlag.PKTPS, meterId, bands });
    t.same(await refusals(red, group(1), group(2), meter(1), meter(2)), [
      'groupModFailed.outOfGroups',
      'meterModFailed.outOfMeters',
    ]);
  });
}

t.test("a switch's own settings", needs('ovs'), async (t) => {
  const settings = {
    messages_per_second: 400,
    costs: { stats: 4 },
    slow_path: ['flood'],
    expands_ingress: true,
  };
  const proxy = await startProxy(t, {
    config: { switches: [{ switch: 'all', ...settings }] },
    slices: {
      red: { flowspace: [subnet(1)], limits: { flows: 4, bandwidth: { min: '10%' } } },
      blue: { flowspace: [subnet(2)] },
    },
  });
  const s1 = await (await startOvs(t)).addSwitch('s1', { ports: 3, controllers: [proxy.target] });
  const [red, blue] = [await connectGuest(t, proxy, 'red', 1), await connectGuest(t, proxy, 'blue', 1)];
  t.equal(await proxy.metric('flowprism_limit_unenforced', { slice: 'red', limit: 'bandwidth.min' }), 1);

  const flood = (priority) => flowMod({ priority, instructions: { apply: [output(Port.FLOOD)] } });
  t.match(
    await red.apply(flood(1), flood(2)),
    [{ kind: 'flowModFailed.tableFull' }],
    'a rule counts for each port',
  );
  t.notMatch((await s1.flows()).join(), /FLOOD|output:/, 'the switch is given no slow rule');
  const exit = await s1.plug(2);
  const frame = buildFrame(
    keyOf(Match.ALL.with('eth_type', 0x800).with('ipv4_src', 0x0a000101).with('ipv4_dst', 0x0a000102)),
  );
  await s1.receive(1, frame);
  t.same(await exit.next(), frame, 'the proxy forwards in its place');

  const order = [];
  const ask = (guest, count) =>
    Array.from({ length: count }, () => guest.stats({ kind: 'port', port: 1 }).then(() => order.push(guest)));
  const started = performance.now();
  await Promise.all([...ask(red, 150), ...ask(blue, 10)]);
  t.ok(performance.now() - started > 1300, '160 requests at 4 each take 1.5 s of the budget');
  t.ok(order.at(-1) === red, "the modest slice does not wait for the greedy one's backlog");
});
