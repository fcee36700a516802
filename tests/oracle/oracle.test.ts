/* Isolation and transparency, with Open vSwitch as the judge. docs/proof.md has the method. */
import t from 'tap';
import { needs } from '../support/index.ts';
import { inWorld, scenario } from './scenario.ts';
import { probe } from './steps.ts';
import { MODES, Tally } from './world.ts';

/** For each mode. By default one scenario is enough. */
const PACKETS = Number(process.env.FLOWPRISM_ORACLE_PACKETS ?? 3) / MODES.length;
const FIRST_SEED = Number(process.env.FLOWPRISM_ORACLE_SEED ?? 1);

for (const mode of MODES) {
  t.test(`${mode.name}: each slice is as a private switch`, needs('ovs'), async (t) => {
    const tally = new Tally();
    for (let seed = FIRST_SEED; (tally.get('packets') ?? 0) < PACKETS; seed++) {
      await t.resolves(inWorld(mode, seed, tally, scenario), `seed ${seed}`);
      if (!t.passing()) break;
    }
    for (const [what, count] of [...tally].sort()) t.comment(`${what}: ${count}`);
    t.ok(tally.get('requests accepted') > tally.get('requests') / 2, 'most requests are accepted');
    t.ok(tally.get('packets forwarded') > tally.get('packets') / 10, 'many packets are forwarded');
    // Their share depends on whether the seed draws a broad rule to the controller.
    t.ok(tally.get('packets heard') >= 30, 'packets reach a guest');
  });
}

t.test('the oracle notices an entry that should not be there', needs('ovs'), async (t) => {
  const tampered = inWorld(MODES[2], 1, new Tally(), async (world) => {
    await world.tap.bridge.ofctl('add-flow', 'table=1,priority=65535,actions=output:1');
    await probe(world);
  });
  await t.rejects(tampered, /the fates of/);
});
