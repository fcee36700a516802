/* Whatever a switch fails to say, the proxy takes nothing from it. */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { encode, EVERY_FLOW, FlowCommand, OF10, OF13 } from '@flowprism/openflow';
import t from 'tap';
import { DPID, kindOf, Network, refusal, rule, ScriptedSwitch } from './rig.ts';

const SLICES = { a: { flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }] } };
const NOT_SERVED = [{ kind: 'not_served', dpid: DPID }];

/** A switch that has been served, and holds two rules of a slice. */
async function withRules(t, version, prepare = (_device) => {}) {
  const network = await Network.start(t, SLICES);
  const device = new ScriptedSwitch(network, { version });
  prepare(device);
  await network.serveWithRules(device);
  const state = () => {
    const { driver, ports, slices } = network.served.datapath;
    return [driver.name, [...ports.keys()], driver.usage(slices.get('a')), [...device.table.keys()].sort()];
  };
  const before = state();
  t.equal(before[2].rules, 2);
  const whole = () => t.same([state(), device.writes, network.alarms], [before, [], []], 'served as before');
  return { network, device, whole, state, before };
}

const QUESTIONS = {
  [OF10]: ['featuresRequest', 'barrierRequest', 'desc', 'aggregate', 'flow'],
  [OF13]: [
    'desc',
    'portDesc',
    'groupFeatures',
    'meterFeatures',
    'tableFeatures',
    'flow',
    'groupDesc',
    'meterConfig',
  ],
};

for (const [name, version] of [
  ['1.0', OF10],
  ['1.3', OF13],
]) {
  t.test(`${name}: any one reply may take 11 s`, async (t) => {
    const { network, device, whole } = await withRules(t, version);
    for (const slow of QUESTIONS[version]) {
      let first = true;
      device.delay = (request) => (kindOf(request) === slow && first ? ((first = false), 11_000) : 0);
      await device.reconnect();
      await network.advance(10_500);
      t.notOk(network.served, slow);
      if (!slow.endsWith('Request')) t.match(network.alarms, NOT_SERVED);
      await network.advance(1_000);
      whole();
    }
  });

  t.test(`${name}: replies may come long after the barrier's`, async (t) => {
    const { network, device, whole } = await withRules(t, version);
    const held = [];
    device.tamper = ({ type }, replies) => (type === 'statsRequest' ? (held.push(...replies), []) : replies);
    await device.reconnect();
    for (let round = 0; round < 2; round++) {
      await network.advance(12_000);
      t.notOk(network.served);
      for (const reply of held.splice(0)) device.send(reply);
    }
    await network.advance(250);
    whole();
  });
}

const malformed = (reply) => {
  const bytes = Buffer.concat([encode(OF13, reply), Buffer.alloc(3)]);
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
};
const FAULTS = {
  'no reply': () => [],
  'an error': ([first]) => [refusal(first)],
  'half a reply': ([first]) => [first],
  'half a reply and an error': ([first]) => [first, refusal(first)],
  'a malformed part': ([first, ...rest]) => [malformed(first), ...rest],
  'a part of another kind': ([first, ...rest]) => [
    { ...first, body: { kind: 'port', entries: [] } },
    ...rest,
  ],
};
for (const [fault, spoil] of Object.entries(FAULTS)) {
  t.test(`${fault} in place of a list changes nothing`, async (t) => {
    const { network, device, whole } = await withRules(t, OF13);
    const journal = readFileSync(network.journal);
    for (const kind of ['portDesc', 'tableFeatures', 'flow', 'groupDesc', 'meterConfig']) {
      // That is an answer: the switch does not describe its tables.
      if (kind === 'tableFeatures' && fault === 'an error') continue;
      device.tamper = (request, replies) => (kindOf(request) === kind ? spoil(replies) : replies);
      await device.reconnect();
      for (let waits = 0; waits < 40 && device.connected; waits++) await network.advance(5_000);
      t.same([device.connected, network.served, device.writes], [false, undefined, []], kind);
      t.match(network.alarms, NOT_SERVED);
    }
    t.same(readFileSync(network.journal), journal);
    device.tamper = (_request, replies) => replies;
    await device.reconnect();
    await network.advance(250);
    whole();
  });
}

t.test('a list that is refused once is asked for again', async (t) => {
  const { network, device, whole } = await withRules(t, OF13);
  let refusals = 1;
  device.tamper = (request, replies) =>
    kindOf(request) === 'groupDesc' && refusals-- > 0 ? [refusal(request)] : replies;
  await device.reconnect();
  await network.advance(250);
  whole();
});

t.test('an error is an answer: a simple switch is served at once, and keeps its rules', async (t) => {
  const { network, device, whole } = await withRules(t, OF10, (simple) => {
    simple.tamper = (request, replies) =>
      ['desc', 'aggregate', 'barrierRequest'].includes(kindOf(request)) ? [refusal(request)] : replies;
  });
  await device.reconnect();
  await network.settle();
  whole();

  device.tamper = (request, replies) => (request.type === 'statsRequest' ? [refusal(request)] : replies);
  await device.reconnect();
  await network.advance(250);
  t.same([device.connected, device.writes], [false, []], 'but not without a list of them');
  t.match(network.alarms, [{ message: /refuses to list its flows/ }]);
});

t.test('a stall of the proxy is not held against the switch', async (t) => {
  const { network, device, whole } = await withRules(t, OF13);
  for (const slow of ['portDesc', 'flow']) {
    // An echo request would wait behind the slow reply, so the switch shows otherwise that it is there.
    const alive = () => device.send({ type: 'echoRequest', xid: 0, data: Buffer.alloc(0) });
    device.delay = (request) => (kindOf(request) === slow ? 301_000 : 0);
    await device.reconnect();
    await network.advance(250);
    device.requests = [];
    alive();
    await network.stall(300_000);
    await network.advance(1_000);
    whole();
    t.equal(device.requests.filter((kind) => kind === 'flow').length, 1, 'asked once');
  }
});

t.test('barriers are not sent faster than a slow switch answers them', async (t) => {
  const { network, device } = await withRules(t, OF13);
  device.delay = ({ type }) => (type === 'barrierRequest' ? 1_000 : 0);
  network.guest('a').write(rule('icmp', 3));
  await network.advance(15_000);
  t.equal(network.served.datapath.slices.get('a').transactions.unconfirmed, 0);
});

t.test('a switch that works through a long queue is neither hung up on nor given up on', async (t) => {
  const { network, device, before } = await withRules(t, OF10);
  // Two hundred flow-mods a second, as hardware has it.
  device.delay = ({ type }) => (type === 'flowMod' && device.writes.length % 50 === 0 ? 250 : 0);
  const guest = network.guest('a', OF13);
  guest.write(rule('icmp,vlan_vid=0x1000/0x1000', 3));
  await network.advance(250);
  guest.write(rule('tcp,vlan_vid=0x1000/0x1000', 3));
  await network.settle();
  const answers = [];
  network.served.datapath.transactions(0).askStats(
    { kind: 'aggregate', ...EVERY_FLOW },
    ({ flows }) => answers.push(flows),
    () => {},
    () => answers.push('none'),
  );
  await network.advance(75_000);
  t.same([device.connected, answers], [true, []], 'the question still waits its turn');
  await network.advance(10_000);
  t.same([device.connected, answers], [true, [before[3].length + 4 * 4_096]]);

  guest.write(rule('ip,vlan_vid=0x1000/0x1000', 3));
  await network.advance(5_000);
  device.delay = () => Infinity;
  await network.advance(21_000);
  t.notOk(network.served, 'one that stops in the middle is');
});

t.test('a session that retires waits for a slow switch, though not for ever', async (t) => {
  const { network, device } = await withRules(t, OF13);
  device.delay = () => Infinity;
  network.served.retire('moving');
  await network.advance(9_000);
  t.ok(device.connected);
  await network.advance(2_000);
  t.notOk(device.connected);
  t.ok(network.logs.some(({ msg }) => /has not confirmed/.test(msg)));
});

for (const [habit, answered] of [
  ['answers only for its features', ['featuresRequest']],
  ['answers barriers, and not for its flows', ['featuresRequest', 'barrierRequest', 'desc', 'echoRequest']],
]) {
  const skipping = (held) => (request, replies) =>
    answered.includes(kindOf(request)) ? replies : (held.push(...replies), []);

  t.test(`a switch that ${habit} is not guessed at if it has a journal`, async (t) => {
    const { network, device, whole } = await withRules(t, OF10);
    const held = [];
    device.tamper = skipping(held);
    await device.reconnect();
    await network.advance(11_000);
    t.same([network.served, device.writes], [undefined, []]);
    t.match(network.alarms, NOT_SERVED);
    device.tamper = (_request, replies) => replies;
    for (const reply of held) device.send(reply);
    await network.advance(250);
    whole();
  });

  t.test(`a switch that ${habit} is served within a second, and loses nothing by it`, async (t) => {
    const { network, device, state, before } = await withRules(t, OF10);
    const held = [];
    device.tamper = skipping(held);
    rmSync(network.journal);
    await device.reconnect();
    await network.advance(1_000);
    t.match(network.served.shortfalls, [{ limit: 'foreign_flows' }]);
    t.same(
      device.writes.filter(({ command }) => command !== FlowCommand.ADD),
      [],
    );
    t.notOk(existsSync(network.journal));

    device.send(held[0]);
    await network.settle();
    t.notOk(device.connected, 'a late answer ends the guess');
    held.length = 0;
    device.connect();
    await network.advance(11_000);
    t.notOk(network.served, 'which is not made again');
    device.tamper = (_request, replies) => replies;
    for (const reply of held) device.send(reply);
    await network.advance(250);
    t.equal(state()[2].flows, before[2].flows, 'its rules are read back');
  });
}

t.test('a rule survives being listed in other words', async (t) => {
  const { network, device, state, before } = await withRules(t, OF10, (quirky) => {
    quirky.spell = (entry) =>
      entry.match.has('ip_proto') ? { ...entry, match: entry.match.with('ip_dscp', 0) } : entry;
  });
  await device.reconnect();
  await network.advance(250);
  t.same(state(), before);
});

t.test('without a journal, a pipeline is not flattened because its tables are not described', async (t) => {
  const { network, device } = await withRules(t, OF13);
  device.tamper = (request, replies) => (kindOf(request) === 'tableFeatures' ? [refusal(request)] : replies);
  rmSync(network.journal);
  await device.reconnect();
  await network.advance(250);
  t.same([device.connected, device.writes], [false, []]);
  t.match(network.alarms, [{ message: /set its strategy/ }]);
});

t.test('a switch that cannot be served raises an alarm with the cause', async (t) => {
  const unfit = await Network.start(t, SLICES, { switches: [{ switch: 'all', table: 99 }] });
  const device = new ScriptedSwitch(unfit).connect();
  await unfit.advance(250);
  t.same([device.connected, device.writes], [false, []]);
  t.match(unfit.alarms, [{ kind: 'not_served', message: /the settings name table 99/ }]);
  t.notOk(unfit.logs.some(({ level }) => level >= 50));
});

t.test('so does one that has lost the tables that hold its rules', async (t) => {
  const { network, device } = await withRules(t, OF13);
  device.tamper = (request, replies) =>
    request.type === 'featuresRequest'
      ? [{ ...replies[0], tables: 1 }]
      : kindOf(request) === 'tableFeatures'
        ? [refusal(request)]
        : replies;
  await device.reconnect();
  await network.advance(250);
  t.same([device.connected, device.writes], [false, []]);
  t.match(network.alarms, [{ kind: 'not_served', message: /holds slices' rules as pipeline/ }]);
  t.notOk(network.logs.some(({ level }) => level >= 50));
});
