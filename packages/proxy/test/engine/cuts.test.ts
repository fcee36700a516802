/* The switch is slow, or its connection ends at any message. No rule that its guest was promised is lost. */
import * as of from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { finish } from '../../src/engine/work.ts';
import { entryKey } from '../../src/engine/strategies/entry.ts';
import { ALL, LAYOUTS, match, Rig } from '../rig.ts';

const { FlowCommand, flowMod, OF10, output } = of;
const numRuns = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 150);
const TAG = { type: 'setVlanVid', value: 5 };
const POINT =
  'in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=5,dl_vlan_pcp=0,tcp,nw_tos=0,nw_dst=10.0.0.9,tp_src=1,tp_dst=2';
const slicesFor = (sources) => ({
  a: { priority: 1, rewrites: 'anywhere', flowspace: [{ allow: { ipv4_src: sources } }] },
  rest: ALL,
});
const sources = fc.subarray(['10.0.0.1', '10.0.0.3', '10.0.1.0/24'], { minLength: 1 });
const request = fc
  .record({
    command: fc.constantFrom(0, 0, 0, FlowCommand.MODIFY_STRICT, FlowCommand.DELETE_STRICT),
    priority: fc.integer({ min: 0, max: 3 }),
    match: fc.constantFrom('tcp', 'ip', 'tcp,nw_src=10.0.0.1', 'udp,nw_src=10.0.0.3', POINT).map(match),
    cookie: fc.bigInt({ min: 0n, max: 2n }),
    instructions: fc.constantFrom([output(2)], [output(3)], [TAG, output(2)]).map((apply) => ({ apply })),
  })
  .map(flowMod);

const textsOf = (guest) =>
  guest
    .flows()
    .map((flow) => `${entryKey(flow)} ${flow.cookie} ${of.formatInstructions(flow.instructions)}`)
    .sort()
    .join('\n');

/** The switch obeys this many more messages, and the proxy hears nothing of them. */
function cutAfter(rig, count, work) {
  const { emit } = rig;
  rig.emit = () => {};
  rig.reject = () => (count-- > 0 ? undefined : 'unknown.unknown');
  work();
  Object.assign(rig, { emit, reject: () => undefined });
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`on ${name}, a request or a reload that is cut short is done whole or not at all`, async (t) => {
    const outcomes = { done: 0, undone: 0 };
    const stories = fc.record({
      first: sources,
      earlier: fc.array(request, { minLength: 3, maxLength: 12 }),
      last: fc.oneof(request, request, sources),
      count: fc.nat(5),
    });
    const property = fc.property(stories, ({ first, earlier, last, count }) => {
      const [rig, uncut] = [0, 1].map(() => new Rig(slicesFor(first), layout));
      const [guest, twin] = [rig, uncut].map((each) => each.guest('a', OF10));
      for (const each of [guest, twin]) each.send(...earlier);
      const before = textsOf(guest);
      const act = (on, by) => (Array.isArray(last) ? on.reload(slicesFor(last)) : by.send(last));
      act(uncut, twin);
      cutAfter(rig, count, () => act(rig, guest));
      rig.start();

      const after = textsOf(rig.guest('a', OF10));
      if (before !== textsOf(twin)) outcomes[after === before ? 'undone' : 'done']++;
      const held = [...finish(rig.driver.flowSwitch.contents()).entries.keys()].sort().join();
      return [before, textsOf(twin)].includes(after) && held === [...rig.table.keys()].sort().join();
    });
    t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns }));
    t.ok(outcomes.done > 0 && outcomes.undone > 0, JSON.stringify(outcomes));
  });
}

for (const strategy of ['flat', 'pipeline']) {
  t.test(
    `on ${strategy}, a refused replacement keeps the old rule, whoever else wants its room`,
    async (t) => {
      const rig = new Rig(slicesFor(['10.0.0.1']), { strategy });
      const [guest, rest] = [rig.guest('a', OF10), rig.guest('rest')];
      const rule = (text, ...apply) =>
        flowMod({ match: match(text), instructions: { apply: [...apply, output(2)] } });
      guest.send(rule('tcp'));
      const held = [...rig.table.keys()];
      rig.reject = (message) => {
        const grows = message.command === FlowCommand.ADD && !rig.table.has(entryKey(message));
        return grows && rig.table.size >= held.length ? 'flowModFailed.tableFull' : undefined;
      };
      guest.write(rule('tcp', TAG));
      t.same(rest.errors(rule('arp')), ['flowModFailed.tableFull']);
      t.match(guest.take(), [{ kind: 'flowModFailed.tableFull' }]);
      rig.advance(10_000);
      t.same([...rig.table.keys()], held);
      t.match(guest.flows(), [{ instructions: { apply: { length: 1 } } }]);
    },
  );
}

/** Time passes for the proxy, and the switch reads nothing. */
function stall(rig, ms) {
  for (const end = rig.time + ms; rig.time < end; rig.datapath.tick()) rig.time += 250;
}

t.test("a slow switch's report of an old entry does not end the rule that replaced it", async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS.pipeline);
  const guest = rig.guest('a');
  const rule = flowMod({ match: match('tcp'), idleTimeout: 2 });
  guest.send(rule);
  const old = [...rig.table.values()].at(-1);
  guest.write(rule);
  stall(rig, 5000);
  rig.expire(old, of.RemovedReason.IDLE_TIMEOUT);
  rig.settle();
  t.equal(guest.flows().length, 1);
});

t.test("a slow switch's counters reach the flow-removed", async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS['flat 1.0']);
  const guest = rig.guest('a');
  const rule = flowMod({ match: match('tcp'), flags: of.FlowFlag.SEND_FLOW_REM });
  guest.send(rule);
  rig.lookUp('tcp').packets = 9n;
  guest.write({ ...rule, command: FlowCommand.DELETE_STRICT });
  stall(rig, 8000);
  t.match(guest.send(), [{ type: 'flowRemoved', packets: 9n }]);
});

t.test('a busy rule in several pieces does not idle out while the switch is slow to answer', async (t) => {
  const rig = new Rig(slicesFor(['10.0.0.1', '10.0.0.3']), LAYOUTS['flat 1.0']);
  const guest = rig.guest('a');
  guest.send(flowMod({ match: match('tcp'), idleTimeout: 2 }));
  stall(rig, 6000);
  rig.lookUp('tcp,nw_src=10.0.0.1').packets++;
  rig.settle();
  rig.advance(1500);
  t.equal(guest.flows().length, 1);
  rig.advance(2500);
  t.equal(guest.flows().length, 0, 'and does once it is idle');
});

t.test('counters that do not come are an error, and not zeros', async (t) => {
  const rig = new Rig({ a: ALL }, LAYOUTS.pipeline);
  const guest = rig.guest('a');
  guest.send(flowMod({ match: match('tcp') }));
  guest.write({ type: 'statsRequest', more: false, body: { kind: 'flow', ...of.EVERY_FLOW } });
  stall(rig, 15_000);
  t.same(guest.take(), [], 'a slow switch is waited for');
  stall(rig, 50_000);
  t.match(guest.take(), [{ type: 'error' }]);
});

t.test('a switch that lists no flows is not asked for the counters of a replaced rule', async (t) => {
  const rig = new Rig({ a: ALL }, { version: OF10, facts: { answersFlowStats: false }, traced: true });
  rig.answer = () => [];
  rig.guest('a', of.OF13).send(...Array(20).fill(flowMod({ match: match('tcp') })));
  t.equal(rig.sent().length, 20);
});

t.test('a change of strategy that is cut short loses no rule', async (t) => {
  for (let count = 0; count < 8; count++) {
    const rig = new Rig(slicesFor(['10.0.0.1']), LAYOUTS.pipeline);
    rig.guest('a').send(flowMod({ match: match('tcp'), instructions: { apply: [output(2, 0)] } }));
    rig.settings = { ...rig.settings, strategy: 'flat' };
    const { emit } = rig;
    let left = count;
    rig.emit = (message) => left >= 0 && emit.call(rig, message);
    rig.reject = () => (left-- > 0 ? undefined : 'unknown.unknown');
    rig.start();
    Object.assign(rig, { emit, reject: () => undefined });
    rig.start();
    t.same(rig.lookUp('tcp,nw_src=10.0.0.1').instructions.apply, [output(2, 0)], `after ${count} messages`);
  }
});
