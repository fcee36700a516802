import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { compilePolicy, parsePacket } from '@flowprism/policy';
import { HYBRID_SECTION } from '../../src/index.ts';
import { Flow } from '../../src/qos/flows/flow.ts';
import { FlowTable, MAX_FLOWS } from '../../src/qos/flows/flow-table.ts';
import { Hysteresis } from '../../src/qos/flows/hysteresis.ts';
import { Ledger } from '../../src/qos/flows/ledger.ts';
import { Traffic } from '../../src/qos/flows/traffic.ts';
import { Gauges } from '../../src/qos/measurement/gauges.ts';
import { PortCounters } from '../../src/qos/measurement/port-counters.ts';
import { ProbeHistory } from '../../src/qos/measurement/probe-history.ts';
import { Prober } from '../../src/qos/measurement/prober.ts';
import { readSla } from '../../src/qos/slas/sla.ts';
import { Topology } from '../../src/discovery/topology.ts';

const sla = (name, document) =>
  readSla({ delay: '1ms', ...document }, name, (_path, message) => assert.fail(message));
const [A, B] = ['0000000000000001:1', '0000000000000002:1'];

t.test('an SLA is read with its units, and a fault names its line', async (t) => {
  const read = (document) => sla('a', document).requirement;
  t.same(read({ delay: '1.5 S', loss: '.5 %', bandwidth: '2 Mbps' }), {
    delayMs: 1500,
    loss: 0.005,
    bandwidth: 2e6,
  });
  t.match(read({ delay: '500µs', loss: 0 }), { delayMs: 0.5, loss: 0 });

  for (const [qos, message] of [
    ['slas: [{delay: 20}]', /^h.yaml:5:\d+: "20" is not a time/],
    ['slas: [{loss: 0.5}]', /"0.5" is not a percentage/],
    ['slas: [{loss: 101%}]', /not a percentage up to 100/],
    ['slas: [{bandwidth: 30%}]', /not a number of bits/],
    ['slas: [{match: udp}]', /asks for nothing/],
    ['slas: [{dealy: 1ms}]', /delay/],
    ['slas: [{delay: 1ms, match: ipv6}]', /only IPv4/],
    ['slas: [{delay: 1ms, match: "udp,in_port=1"}]', /remove in_port/],
    ['slas: [{delay: 1ms, from: 10.0.0.1}]', /from needs to/],
    ['slas: [{delay: 1ms, from: 10.0.0.1, to: 10.0.0.2, match: "nw_src=10.0.0.3"}]', /no packet between/],
    ['slas: [{delay: 1ms, name: a}, {loss: 1%, name: a}]', /another SLA is named a/],
    ['port_rates: [{switch: core, port: 1, rate: 1Mbit}]', /no datapath id/],
  ]) {
    const bytes = Buffer.from(`controller: hybrid\nflowspace: [{allow: all}]\nhybrid:\n  qos:\n    ${qos}\n`);
    t.throws(() => compilePolicy([{ file: 'h.yaml', bytes }], { sections: [HYBRID_SECTION] }), message);
  }
});

t.test("a probe's delay is its journey less half of each control channel's round trip", async (t) => {
  let now = 0;
  const [frames, barriers] = [[], []];
  const prober = new Prober({
    now: () => now,
    switches: new Map([A, B].map((port) => [port.slice(0, 16), {}])),
    addresses: { magnet: () => 0x0e0000000001 },
    outbox: {
      post: (_port, frame, onSent) => (frames.push(frame), onSent(), true),
      flushed: () => new Promise((resolve) => barriers.push(resolve)),
    },
  });
  const at = async (time, action) => ((now = time), action(), await null);
  prober.round([
    [A, B],
    [B, A],
  ]);
  await at(10, () => barriers[0](true));
  await at(20, () =>
    t.ok(prober.receive('0000000000000003:1', frames[0]), 'a flooded copy is not an arrival'),
  );
  await at(27, () => prober.receive(B, frames[0]));
  await at(30, () => barriers[1](true));
  prober.tick(40);
  t.match(prober.history(A, B), { state: 'up', delayMs: 27 - (10 + 30) / 2 });
  t.equal(prober.history(B, A).state, 'unknown');
  t.notOk(prober.receive(B, Buffer.alloc(60)));
});

t.test('probes show loss, failure and recovery', async (t) => {
  const history = new ProbeHistory();
  const feed = (fates) =>
    [...fates].forEach((fate) => (fate === 'x' ? history.lost() : history.arrived(fate === '!' ? 900 : 2)));
  feed('xxx..!x...');
  t.match(
    { loss: history.loss, delayMs: history.delayMs },
    { loss: 0, delayMs: 2 },
    'one loss or pause is let off',
  );
  feed('x.'.repeat(20));
  t.equal(history.loss, 19 / 40);
  feed('.'.repeat(12));
  t.equal(history.loss, 0, 'a clean run ends heavy loss');
  feed('xxxx');
  t.equal(history.state, 'down');
});

t.test('port counters give load and loss, and late readings are not loss', async (t) => {
  async function measured(delivered, lateMs) {
    let now = 0;
    const channel = (dpid, share, late) => ({
      dpid,
      async stats() {
        const packets = BigInt(Math.round((now + (now > 0 ? late : 0)) * share));
        now += late;
        const counts = {
          txPackets: packets,
          rxPackets: packets,
          txBytes: 1000n * packets,
          rxBytes: 0n,
          txDropped: 0n,
          rxErrors: 0n,
        };
        return [{ entries: [{ port: 1, ...counts }] }];
      },
    });
    const channels = { [B]: channel(B.slice(0, 16), delivered, 0), [A]: channel(A.slice(0, 16), 1, lateMs) };
    const counters = new PortCounters(
      (port) => channels[port],
      () => now,
    );
    for (let round = 0; round < 4; round++) {
      now = 1000 * round;
      for (const each of Object.values(channels)) await counters.poll(each);
    }
    return { load: counters.load(A, 'tx'), loss: counters.lossBetween(A, B, 0) };
  }
  const lossy = await measured(0.9, 0);
  t.equal(lossy.load, 8e6);
  t.ok(lossy.loss > 0.095 && lossy.loss <= 0.1, `${lossy.loss}`);
  t.equal((await measured(1, 100)).loss, 0);
});

t.test("measurement keeps to a fifth of the slice's limits", async (t) => {
  const ports = [1, 2, 3, 4].map((n) => ({
    id: `000000000000000${n}:1`,
    heard: [],
    neighbours: [],
    root: 'r',
    bridge: 'b',
  }));
  const legacy = { names: new Map(), links: [], attachments: new Map() };
  const topology = new Topology({
    switches: ports.map(({ id }) => id.slice(0, 16)),
    lost: new Set(),
    ports,
    legacy,
  });
  const interval = (limits) =>
    new Gauges({ topology, slice: { limits } }, () => ({ intervalMs: 100 })).intervalMs;
  // A switch gets three probes and three other messages in a round.
  t.same([{}, { messagesPerSecond: 30 }, { newFlowsPerSecond: 10 }].map(interval), [100, 1000, 3000]);
});

t.test("a flow's rate survives a change of its rule", async (t) => {
  const traffic = new Traffic(0);
  [
    [1n, 0n],
    [1n, 1000n],
    [2n, 9000n],
    [2n, 10_000n],
  ].forEach((count, i) => traffic.record('out', new Map([count]), 1000 * i));
  t.equal(Math.round(traffic.rate('out')), Math.round((8 * 2000) / 3), 'an inherited count is not traffic');
  t.equal(traffic.activeAt, 3000);
});

t.test(
  'free bandwidth counts each flow once: at its booking or its traffic, whichever is more',
  async (t) => {
    const uses = fc.array(fc.record({ booked: fc.nat(30), sent: fc.nat(30) }), {
      minLength: 1,
      maxLength: 5,
    });
    const property = fc.property(uses, fc.nat(40), (uses, foreign) => {
      const total = (of, amount) => of.reduce((sum, use) => sum + amount(use), 0);
      const lane = { key: A };
      const ledger = new Ledger({
        stretches: { lanes: ({ from }) => [{ key: from }] },
        read: () => ({ loss: 0 }),
        load: () => foreign + total(uses, ({ sent }) => sent),
        capacity: () => 100,
      });
      const flows = uses.map(({ booked, sent }) =>
        Object.assign(new Flow(sla('a'), {}, 0), {
          booked,
          route: [{ from: A, to: B, through: [] }],
          traffic: { rate: () => sent },
        }),
      );
      for (const flow of [...flows, ...flows]) ledger.enter(flow);
      const others = total(uses.slice(1), ({ booked, sent }) => Math.max(booked, sent));
      assert.equal(ledger.free(lane, flows[0]), Math.max(0, 100 - foreign - others));
      assert.equal(
        ledger.booked({ key: B }),
        total(uses, ({ booked }) => booked),
      );
      for (const flow of flows) ledger.erase(flow);
      assert.equal(ledger.booked(lane), 0);
    });
    t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 200 }));
  },
);

t.test('hysteresis ignores short misses, and slows a flow that no path satisfies', async (t) => {
  function movesOf(met) {
    const hysteresis = new Hysteresis();
    hysteresis.moved(0, false);
    const moves = [];
    for (let second = 1; second <= 400; second++) {
      if (!hysteresis.observe(met(second), second * 1000, 5000)) continue;
      hysteresis.moved(second * 1000, true);
      moves.push(second);
    }
    return moves;
  }
  t.same(
    movesOf((second) => second % 3 === 0),
    [],
  );
  t.same(
    movesOf(() => false),
    [5, 15, 35, 75, 155, 235, 315, 395],
  );
  t.same(
    movesOf((second) => second > 35 && second < 360),
    [5, 15, 35, 362, 372, 392],
  );
});

t.test('the flow table', async (t) => {
  function tableOf(...slas) {
    const table = new FlowTable({ added() {}, removed() {} });
    table.setSlas(slas, 0);
    return {
      table,
      see: (packet, now = 0) => table.onPacket(parsePacket(packet), ({ ip }) => ip % 256 !== 99, now),
      flows: () =>
        table
          .all()
          .map(
            ({ sla, ends, waiting }) =>
              `${sla.name} ${ends.from % 256}>${ends.to % 256}${waiting ? ' waiting' : ''}`,
          ),
    };
  }
  const [there, back] = ['nw_src=10.0.0.1,nw_dst=10.0.0.2', 'nw_src=10.0.0.2,nw_dst=10.0.0.1'];
  const voice = sla('voice', { match: 'udp,tp_dst=5060' });

  const plain = tableOf(voice);
  for (const packet of [
    `udp,${there},tp_dst=5060`,
    `udp,${back},tp_src=5060,tp_dst=5060`,
    `tcp,${back}`,
    'udp,nw_src=10.0.0.99,nw_dst=10.0.0.2,tp_dst=5060',
  ])
    plain.see(packet);
  t.same(plain.flows(), ['voice 1>2'], 'answers, other packets and unknown hosts start no flow');
  plain.see(`udp,${back},tp_dst=5060`, 900);
  const [{ traffic }] = plain.table.all();
  traffic.unread = true;
  plain.table.expire(1500, 1000);
  t.equal(plain.flows().length, 2, 'a flow whose switch owes its counters is not silent');
  traffic.unread = false;
  plain.table.expire(1500, 1000);
  t.same(plain.flows(), ['voice 2>1'], 'a silent flow ends');
  const [before] = plain.table.all();
  plain.table.setSlas([sla('voice', { match: 'udp,tp_dst=5060', delay: '9ms' })], 0);
  t.equal(plain.table.all()[0], before, 'new limits keep the flow');
  plain.table.setSlas([sla('voice', { match: 'udp' })], 0);
  t.same(plain.flows(), [], 'a new match does not');

  const nested = tableOf(sla('rest'), voice);
  nested.see(`tcp,${there}`, 900);
  nested.table.expire(1500, 1000);
  t.same(
    nested.flows(),
    ['rest 1>2', 'voice 1>2 waiting', 'voice 2>1 waiting'],
    'a wide flow hides no narrow one',
  );
  nested.table.expire(2000, 1000);
  t.same(nested.flows(), []);

  const crowded = tableOf(sla('all'));
  for (let i = 0; i < MAX_FLOWS + 5; i++) crowded.see(`ip,nw_src=10.${i >> 8}.${i & 255}.1,nw_dst=10.0.0.2`);
  t.same([crowded.table.all().length, crowded.table.turnedAway], [MAX_FLOWS, 5]);
});
