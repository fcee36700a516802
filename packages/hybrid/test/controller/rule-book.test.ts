import fc from 'fast-check';
import t from 'tap';
import { FlowCommand, flowMod, output } from '@flowprism/openflow';
import type { FlowMod } from '@flowprism/openflow';
import { Outbox } from '../../src/switches/outbox.ts';
import { matchOf, rule, ruleKey } from '../../src/switches/rule.ts';
import { RuleBook } from '../../src/switches/rule-book.ts';
import type { Lease } from '../../src/switches/rule-book.ts';
import { dpid } from './model.ts';

const S1 = dpid(1);
const REFUSED_PORT = 4;
const ruleTo = (from: number, port: number) => rule(S1, 1, matchOf({ in_port: from }), [output(port)]);

/** A table that refuses any output to one port. */
function fakeSwitch() {
  const table = new Map<string, FlowMod>();
  const channel = {
    send(mod: FlowMod, onError?: (kind: string) => void) {
      const key = ruleKey(mod.priority, mod.match);
      if (mod.command === FlowCommand.DELETE_STRICT) table.delete(key);
      else if (mod.instructions.apply?.[0].port === REFUSED_PORT)
        queueMicrotask(() => onError?.('badAction.badOutPort'));
      else table.set(key, mod);
    },
    barrier: () => new Promise((resolve) => setImmediate(resolve, true)),
    stats: async () => [{ entries: [...table.values()] }],
  };
  const ports = () =>
    Object.fromEntries(
      [...table.values()].map((mod) => [mod.match.exact('in_port'), mod.instructions.apply![0].port]),
    );
  return { table, channel, ports };
}

t.test(
  'the switch holds the rule of the latest lease on each key, and a refused lease leaves no trace',
  async (t) => {
    const small = fc.integer({ min: 1, max: 4 });
    const steps = fc.array(
      fc.oneof(fc.uniqueArray(fc.tuple(small, small), { selector: ([from]) => from }), fc.nat()),
      { maxLength: 15 },
    );
    const holds = fc.asyncProperty(steps, async (script) => {
      const { channel, ports } = fakeSwitch();
      const book = new RuleBook();
      await book.connect(S1, channel);
      const live: { lease: Lease; pairs: [number, number][] }[] = [];
      for (const step of script) {
        if (typeof step === 'number') live.splice(step % (live.length || 1), 1)[0]?.lease.release();
        else {
          const lease = book.hold(step.map(([from, port]) => ruleTo(from, port)));
          const refused = (await lease.confirmed).length > 0;
          if (refused !== step.some(([, port]) => port === REFUSED_PORT)) return false;
          if (refused) lease.release();
          else live.push({ lease, pairs: step });
        }
        if (
          JSON.stringify(ports()) !== JSON.stringify(Object.fromEntries(live.flatMap(({ pairs }) => pairs)))
        )
          return false;
      }
      return true;
    });
    await t.resolves(fc.assert(holds, { seed: 4, numRuns: 100 }));
  },
);

t.test(
  'an audit removes what an earlier run left, restores what is missing, and spares rules added by hand',
  async (t) => {
    const { table, channel, ports } = fakeSwitch();
    const earlier = new RuleBook();
    await earlier.connect(S1, channel);
    await earlier.hold([ruleTo(1, 2), ruleTo(2, 1), ruleTo(3, 1)]).confirmed;
    channel.send(
      flowMod({ priority: 1, match: matchOf({ in_port: 9 }), instructions: { apply: [output(1)] } }),
    );

    const book = new RuleBook();
    await book.connect(S1, channel);
    await book.hold([ruleTo(1, 2), ruleTo(3, 1)]).confirmed;
    t.equal(book.flowMods, 0);
    table.delete(ruleTo(3, 1).key);
    await book.audit(S1);
    t.same(ports(), { 1: 2, 3: 1, 9: 1 });
  },
);

t.test("probes keep to half of the slice's rate, and one that waits is not queued twice", async (t) => {
  const sent: number[] = [];
  const outbox = new Outbox(new Map([[S1, { send: ({ data }) => sent.push(data[0]) }]]));
  outbox.limit(40);
  for (let now = 0; now <= 10_000; now += 25) {
    outbox.tick(now);
    for (let n = 0; n < 50; n++) outbox.post(`${S1}:1`, Buffer.from([n]));
  }
  t.ok(sent.length >= 200 && sent.length <= 205, `${sent.length} frames in 10 s`);
  t.equal(new Set(sent).size, 50, 'each gets its turn');
});
