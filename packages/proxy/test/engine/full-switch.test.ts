/* A switch whose table is full refuses rules after the proxy has taken them, and later ones are already on their way. */
import { FlowCommand, flowMod, output } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { entryKey } from '../../src/engine/strategies/entry.ts';
import { LAYOUTS, match, Rig } from '../rig.ts';

const numRuns = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 150);
const SLICES = { a: { flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3', '10.0.0.5'] } }] } };
/** Priorities this close leave no slot between them, so on flat a new one moves the entries of the others. */
const rules = fc.uniqueArray(
  fc.record({
    priority: fc.integer({ min: 1, max: 30 }),
    text: fc.constantFrom('tcp', 'udp', 'tcp,nw_src=10.0.0.1'),
  }),
  { minLength: 10, maxLength: 30, selector: ({ priority, text }) => `${priority} ${text}` },
);

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`on ${name}, each rule is refused or else stays whole`, async (t) => {
    let refusals = 0;
    const property = fc.property(rules, fc.integer({ min: 3, max: 25 }), (drawn, room) => {
      const rig = new Rig(SLICES, layout);
      const guest = rig.guest('a');
      const own = rig.table.size;
      rig.reject = (message) => {
        const grows = message.command === FlowCommand.ADD && !rig.table.has(entryKey(message));
        return grows && rig.table.size >= own + room ? 'flowModFailed.tableFull' : undefined;
      };
      const mods = drawn.map(({ priority, text }, xid) =>
        flowMod({
          xid,
          cookie: BigInt(xid),
          priority,
          match: match(text),
          instructions: { apply: [output(2)] },
        }),
      );
      const refused = new Set(guest.send(...mods).map(({ xid }) => xid));
      refusals += refused.size;
      rig.advance(5000);
      const kept = guest.flows().map(({ cookie }) => Number(cookie));
      const each = mods.every(({ xid }) => refused.has(xid) !== kept.includes(xid));
      return each && rig.usage('a').flows === rig.table.size - own;
    });
    t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns }));
    t.ok(refusals > numRuns, `${refusals} rules were refused`);
  });
}
