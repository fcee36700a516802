/* Isolation and transparency, with Open vSwitch as the judge. docs/proof.md has the method. */
import t from 'tap';
import { needs } from '../support/index.ts';
import { MODES, OTHER_MAKES } from './modes.ts';
import { inWorld, scenario } from './scenario.ts';
import { probe } from './steps.ts';
import { Tally } from './world.ts';

const {
  FLOWPRISM_ORACLE_PACKETS,
  FLOWPRISM_ORACLE_SCENARIOS,
  FLOWPRISM_ORACLE_SEED,
  FLOWPRISM_ORACLE_MODES,
} = process.env;
const long = Boolean(FLOWPRISM_ORACLE_PACKETS ?? FLOWPRISM_ORACLE_SCENARIOS);
const modes = [...MODES, ...OTHER_MAKES].filter(
  ({ name }) => FLOWPRISM_ORACLE_MODES?.split(',').includes(name) ?? true,
);
const FIRST_SEED = Number(FLOWPRISM_ORACLE_SEED ?? 1);
const total = new Tally();

/** By default one scenario is enough for each mode. */
const isDone = (tally) =>
  tally.get('scenarios') >= Number(FLOWPRISM_ORACLE_SCENARIOS ?? 1) / modes.length &&
  tally.get('packets') >= Number(FLOWPRISM_ORACLE_PACKETS ?? 1) / modes.length;

for (const mode of modes) {
  t.test(`${mode.name}: each slice is as a private switch`, needs('ovs'), async (t) => {
    const tally = new Tally();
    for (let seed = FIRST_SEED; !isDone(tally) && t.passing(); seed++) {
      await t.resolves(inWorld(mode, seed, tally, scenario, long), `seed ${seed}`);
      tally.add('scenarios');
    }
    for (const [what, count] of [...tally].sort()) {
      t.comment(`${what}: ${count}`);
      total.add(what, count);
    }
    t.ok(tally.get('requests accepted') > tally.get('requests') / 2, 'most requests are accepted');
    t.ok(tally.get('packets forwarded') > tally.get('packets') / 10, 'many packets are forwarded');
    if (mode.habits)
      t.ok(tally.get('cuts') >= 4 && tally.get('pauses') > 0, 'the connection is cut and paused');
  });
}

// The share in one scenario depends on whether its seed draws a broad rule to the controller.
t.test('over the whole run', needs('ovs'), async (t) => {
  t.ok(total.get('packets heard') > total.get('packets') / 20, 'many packets reach a guest');
  if (modes.some(({ habits }) => habits))
    t.ok(total.get('buffers released by a rule') > 0, 'rules release buffers');
});

t.test('the oracle notices an entry that should not be there', needs('ovs'), async (t) => {
  const config = { switches: [{ switch: 'all', foreign_flows: 'keep' }] };
  const tampered = inWorld({ ...MODES[2], config }, 1, new Tally(), async (world) => {
    await world.tap.bridge.ofctl('add-flow', 'table=1,priority=65535,actions=output:1');
    await probe(world);
  });
  await t.rejects(tampered, /the fates of/);
});
