/* Quotas, request budgets and misbehaving guests, on a clock that the test moves. */
import {
  FlowCommand,
  FlowFlag,
  flowMod,
  Match,
  MeterFlag,
  NO_BUFFER,
  OF10,
  OF13,
  output,
  packetOut,
  Port,
} from '@flowprism/openflow';
import t from 'tap';
import { DEFAULT_SWITCH_SETTINGS } from '../../src/engine/switch-settings.ts';
import { LIMITS } from '../../src/engine/limits.ts';
import { ALL, frame, LAYOUTS, match, Rig } from '../rig.ts';

const rule = (text, fields = {}) =>
  flowMod({ match: match(text), instructions: { apply: [output(2)] }, ...fields });
const numbered = (port, fields) => rule(`in_port=1,tcp,nw_src=10.0.0.1,tp_dst=${port}`, fields);
const users = (count, limits) => ({
  flowspace: [
    { allow: { ipv4_src: Array.from({ length: count }, (_, index) => `10.0.0.${1 + 2 * index}`) } },
  ],
  limits,
});
const FULL = 'flowModFailed.tableFull';
const ping = packetOut({ inPort: 1, data: frame('tcp,nw_src=10.0.0.1'), actions: [output(2)] });

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`the flow count on ${name} is what the switch holds`, async (t) => {
    const rig = new Rig({ a: users(1, { flows: 2 }) }, layout);
    const guest = rig.guest('a');
    const own = rig.table.size;
    const counts = (flows, why) => t.same([rig.usage('a').flows, rig.table.size - own], [flows, flows], why);
    t.same(guest.errors(numbered(1), numbered(2, { idleTimeout: 5 }), numbered(3), numbered(1)), [FULL]);
    counts(2, 'a replacement is free');
    guest.send(
      numbered(9, { command: FlowCommand.DELETE }),
      numbered(9, { command: FlowCommand.DELETE_STRICT }),
    );
    counts(2, 'a delete that removes nothing frees nothing');
    const timed = [...rig.table.values()].find((entry) => entry.idleTimeout === 5);
    rig.advance(5000);
    rig.expire(timed, 0);
    counts(1, 'expiry');

    guest.send(numbered(2, { idleTimeout: 5 }));
    const old = [...rig.table.values()].find((entry) => entry.idleTimeout === 5);
    rig.advance(5000);
    guest.send(numbered(2, { idleTimeout: 5 }));
    rig.emit({ ...old, type: 'flowRemoved', reason: 0 });
    counts(2, 'an expiry that crossed a replacement on the wire');
    t.same(rig.start(), [], 'a restart sends nothing');
    counts(2, 'restart');

    rig.table.clear();
    rig.start();
    t.equal(rig.usage('a').flows, 0, 'the switch came back empty');
    t.ok(rig.table.size >= 2, 'and was set up again');
  });
}

t.test('hardware that expands a rule for each ingress port is charged for each', async (t) => {
  const rig = new Rig(
    { a: { ...ALL, limits: { flows: 6 } } },
    { ...LAYOUTS.pipeline, settings: { expandsIngress: true } },
  );
  t.same(rig.guest('a').errors(rule('tcp'), rule('udp'), numbered(1), numbered(2), numbered(3)), [
    FULL,
    FULL,
  ]);
  t.equal(rig.usage('a').flows, 6);
});

t.test(
  'on flat a rule over quota installs no piece, and an opt-in cannot take a slice past it',
  async (t) => {
    const rig = new Rig({ a: users(3, { flows: 7 }) }, LAYOUTS['flat 1.0']);
    const guest = rig.guest('a');
    guest.send(rule('tcp', { priority: 2 }), rule('udp', { priority: 1, flags: FlowFlag.SEND_FLOW_REM }));
    rig.sent();
    t.same([guest.errors(rule('icmp')), rig.sent()], [[FULL], []]);
    rig.reload({ a: users(4, { flows: 7 }) });
    t.match(guest.take(), [{ type: 'flowRemoved', priority: 1 }]);
    t.equal(rig.usage('a').flows, 4);
  },
);

t.test(
  'a rule whose mask the flowspace no longer narrows away is removed, and the log says why',
  async (t) => {
    const rig = new Rig(
      { a: { flowspace: [{ allow: { eth_dst: '02:00:00:00:00:01' } }] } },
      LAYOUTS['flat 1.0'],
    );
    const warn = t.capture(rig.datapath.host.log, 'warn');
    const guest = rig.guest('a', OF13);
    t.same(
      guest.errors(rule('dl_dst=00:00:00:00:00:00/01:00:00:00:00:00', { flags: FlowFlag.SEND_FLOW_REM })),
      [],
    );
    rig.reload({ a: ALL });
    t.match([guest.take(), rig.usage('a').rules], [[{ type: 'flowRemoved' }], 0]);
    t.match(warn.args(), [[{ slice: 'a', rules: 1, because: [/cannot mask/] }]]);
  },
);

t.test('on flat a rule in pieces sums its counters, idles out as a whole and is reported once', async (t) => {
  const rig = new Rig({ a: users(3) }, LAYOUTS['flat 1.0']);
  const guest = rig.guest('a');
  guest.send(rule('tcp', { idleTimeout: 4, flags: FlowFlag.SEND_FLOW_REM, cookie: 8n }));
  const pieces = [...rig.table.values()].slice(-3);
  pieces[1].packets = 100n;
  for (let second = 0; second < 10; second++) {
    pieces[0].packets++;
    rig.advance(1000);
  }
  t.match(guest.flows(), [{ packets: 110n }], 'one busy piece keeps all three');
  rig.advance(3000);
  t.equal(rig.usage('a').flows, 3);
  rig.advance(4000);
  t.match(
    [guest.take(), rig.usage('a').flows],
    [{ length: 1, 0: { type: 'flowRemoved', reason: 0, cookie: 8n, packets: 110n } }, 0],
  );
});

t.test('on flat two rules that narrow to one entry each time out', async (t) => {
  for (const first of ['tcp', 'tcp,nw_src=10.0.0.1']) {
    const rig = new Rig({ a: users(1) }, LAYOUTS['flat 1.0']);
    const guest = rig.guest('a');
    const flags = FlowFlag.SEND_FLOW_REM;
    guest.send(rule(first, { hardTimeout: 2, flags, cookie: 1n }));
    guest.send(rule('tcp,nw_src=10.0.0.0/8', { hardTimeout: 60, flags, cookie: 2n }));
    t.match(rig.usage('a'), { rules: 2, flows: 1 });
    rig.advance(3000);
    t.match(
      guest.take(),
      { length: 1, 0: { type: 'flowRemoved', cookie: 1n } },
      'the switch never knew of it',
    );
    t.match(rig.usage('a'), { rules: 1, flows: 1 });
  }
});

for (const [flood, slices] of Object.entries({
  'over a limit': { a: { ...users(1, { new_flows_per_second: 10 }), priority: 1 }, b: ALL },
  'that nobody hears': { a: { ...users(1), priority: 1 }, b: ALL },
  'that nobody owns': { b: { flowspace: [{ allow: 'arp' }] } },
})) {
  t.test(`the drop rule on packet-ins ${flood} does not outlast the policy`, async (t) => {
    for (const layout of ['flat 1.0', 'flat 1.3']) {
      const rig = new Rig(slices, LAYOUTS[layout]);
      const dropRules = () => [...rig.table.values()].filter(({ hardTimeout }) => hardTimeout > 0).length;
      for (let count = 0; count < 2 * LIMITS.unheardPerSecond; count++) rig.packetIn('tcp,nw_src=10.0.0.1');
      rig.settle();
      t.ok(dropRules() > 0);
      rig.reload({ b: ALL });
      t.equal(dropRules(), 0, "they are b's packets now");
    }
  });
}

t.test('groups and meters have quotas, and ids of their own', async (t) => {
  const limits = { groups: 1, meters: 1 };
  const facts = {
    groups: { types: 15, capabilities: 0, maxGroups: [99, 99, 99, 99], actions: [1, 1, 1, 1] },
    meters: { maxMeters: 99, bandTypes: 2, capabilities: 15, maxBands: 1, maxColors: 0 },
  };
  const rig = new Rig({ a: { ...users(1, limits), priority: 1 }, b: ALL }, { ...LAYOUTS.pipeline, facts });
  const [a, b] = [rig.guest('a'), rig.guest('b')];
  const group = (groupId, command = 0) => ({ type: 'groupMod', command, groupType: 0, groupId, buckets: [] });
  const meter = (meterId, command = 0) => ({
    type: 'meterMod',
    command,
    flags: MeterFlag.KBPS,
    meterId,
    bands: [],
  });
  t.same(a.errors(group(1), group(2), meter(1), meter(2)), [
    'groupModFailed.outOfGroups',
    'meterModFailed.outOfMeters',
  ]);
  t.same(b.errors(group(1), meter(1)), []);
  const made = rig.sent().map(({ groupId, meterId }) => groupId ?? meterId);
  t.equal(new Set(made).size, 4);
  a.send(group(0xfffffffc, 2), meter(0xffffffff, 2));
  t.same(
    rig.sent().map(({ groupId, meterId }) => groupId ?? meterId),
    made.slice(0, 2),
    '"all" is all of the slice',
  );
  rig.reject = () => 'groupModFailed.outOfBuckets';
  t.same(a.errors(group(3)), ['groupModFailed.outOfBuckets']);
  t.match(
    [rig.usage('a'), rig.usage('b')],
    [
      { groups: 0, meters: 0 },
      { groups: 1, meters: 1 },
    ],
  );
});

t.test(
  'requests are delayed in order to the limit, at the cost of their kind and of their pieces',
  async (t) => {
    const costs = { ...DEFAULT_SWITCH_SETTINGS.costs, packet_out: 2 };
    const rig = new Rig(
      { a: users(4, { messages_per_second: 100 }) },
      { ...LAYOUTS['flat 1.0'], settings: { costs } },
    );
    const guest = rig.guest('a');
    const inTenSeconds = (make) => {
      for (let i = 0; i < 1500; i++) guest.write(make(i));
      rig.advance(10_000, 10);
      const sent = rig.sent();
      rig.advance(100_000, 50);
      rig.sent();
      return sent;
    };
    const within = (sent, wanted) =>
      t.ok(Math.abs(sent.length - wanted) <= wanted / 50, `${sent.length} of ${wanted}`);
    const rules = inTenSeconds((i) => numbered(i));
    within(rules, 1000);
    t.same(
      rules.map((mod) => mod.match.exact('tcp_dst')),
      [...rules.keys()],
    );
    within(
      inTenSeconds(() => ping),
      500,
    );
    within(
      inTenSeconds((i) => rule(`udp,tp_dst=${i}`)),
      1000,
    );
  },
);

t.test("a switch's total is shared fairly, and a quiet slice is served at once", async (t) => {
  const port = (number) => ({ ...ALL, topology: [{ switch: 'all', ports: [number] }] });
  const rig = new Rig(
    { a: port(1), b: port(2), c: port(3) },
    { ...LAYOUTS.pipeline, settings: { messagesPerSecond: 100 } },
  );
  const guests = ['a', 'b', 'c'].map((slice) => rig.guest(slice));
  const send = (index) =>
    guests[index].write(packetOut({ data: frame('arp'), actions: [output(index + 1)] }));
  for (let i = 0; i < 2000; i++) send(0);
  for (let i = 0; i < 600; i++) send(1);
  rig.advance(10_000, 10);
  const shares = [1, 2].map(
    (number) => rig.received.filter(({ actions }) => actions[0].port === number).length,
  );
  t.ok(
    shares.every((share) => share >= 495 && share <= 515),
    String(shares),
  );
  rig.sent();
  send(2);
  rig.advance(30, 10);
  t.ok(rig.sent().some(({ actions }) => actions[0].port === 3));
});

t.test('a slow-path rule becomes packet-outs, within the request limit', async (t) => {
  const settings = { slowPath: ['multiple_outputs'] };
  const rig = new Rig(
    { a: { ...ALL, limits: { messages_per_second: 50 } } },
    { ...LAYOUTS['flat 1.0'], settings },
  );
  const guest = rig.guest('a');
  const instructions = { apply: [output(2, 0), output(3, 0)] };
  guest.send(rule('tcp', { instructions }));
  t.match(rig.sent(), [{ instructions: { apply: { length: 1, 0: { port: Port.CONTROLLER } } } }]);
  rig.advance(1000);
  for (let i = 0; i < 100; i++) rig.packetIn('in_port=1,tcp', { reason: 1 });
  t.same(
    rig.sent().map(({ actions }) => actions),
    Array(5).fill(instructions.apply),
  );
  t.same(guest.take(), []);
  rig.advance(1000);
  t.match(guest.flows(), [{ instructions }]);
});

t.test('a guest that floods is not read, and in the end is dropped', async (t) => {
  const rig = new Rig({ a: users(1, { messages_per_second: 1 }) }, LAYOUTS.pipeline);
  const guest = rig.guest('a');
  while (!guest.held) guest.write(ping);
  t.ok(guest.guest.delayedBytes < LIMITS.delayedBytes + 1000);
  rig.advance(LIMITS.floodMs + 1000, 1000);
  t.match(guest.closedBecause, /faster than its limit/);
});

t.test('a guest that sends garbage gets errors, and then is dropped', async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS.pipeline);
  const guest = rig.guest('a');
  const garbage = Buffer.from('04630008000000aa', 'hex');
  t.match(guest.send(garbage), [{ kind: 'badRequest.badType', xid: 0xaa, data: garbage }]);
  t.equal(guest.closedBecause, undefined);
  for (let i = 0; i < LIMITS.malformedBurst; i++) guest.write(garbage);
  t.match(guest.closedBecause, /malformed/);
});

t.test('a guest that stops reading loses its packet-ins, and no other guest does', async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS['flat 1.0']);
  const [slow, quick] = [rig.guest('a'), rig.guest('a')];
  slow.outbox.backlog = LIMITS.guestBlocked + 1;
  rig.packetIn('in_port=1,arp');
  t.same([slow.send({ type: 'featuresRequest' }), quick.take().length], [[], 1]);
  slow.outbox.backlog = 0;
  rig.datapath.wake();
  t.match(slow.take(), [{ type: 'featuresReply' }]);
});

t.test('on_disconnect: purge waits for the last controller, and ignores management sockets', async (t) => {
  const rig = new Rig({ a: { ...ALL, on_disconnect: 'purge' } }, LAYOUTS.pipeline);
  const [first, second, management] = [rig.guest('a'), rig.guest('a'), rig.guest('a', OF10, true)];
  first.send(flowMod({ match: Match.ALL }));
  management.leave();
  first.leave();
  t.equal(rig.usage('a').flows, 1);
  second.leave();
  t.equal(rig.usage('a').flows, 0);
});

t.test('a barrier that the switch loses holds nothing up for long', async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS['flat 1.0']);
  const guest = rig.guest('a');
  guest.write({ type: 'barrierRequest', xid: 4 });
  rig.link.takeBytes();
  rig.advance(3000);
  t.same(guest.take(), [{ type: 'barrierReply', xid: 4 }]);
});

t.test('of the packet-ins that the proxy makes from one packet, only the first has its buffer', async (t) => {
  const rig = new Rig({ web: ALL }, { ...LAYOUTS['flat 1.0'], settings: { slowPath: ['set_eth_dst'] } });
  const guest = rig.guest('web');
  const rewrite = { type: 'setField', field: 'eth_dst', value: 7n };
  const apply = [output(Port.CONTROLLER, 0xffff), output(Port.CONTROLLER, 20), rewrite, output(2)];
  t.same(guest.errors(flowMod({ match: match('tcp'), instructions: { apply } })), []);
  rig.packetIn('in_port=1,tcp', { bufferId: 5, reason: 1 });
  const [first, second] = guest.take();
  t.same([first.bufferId, second.bufferId], [5, NO_BUFFER]);
  t.equal(second.data.length, second.totalLen);
});
