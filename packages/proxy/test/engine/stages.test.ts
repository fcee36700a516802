/* On flat, large slices change their levels apart from the others. */
import { flowMod, formatInstructions, output } from '@flowprism/openflow';
import { compilePolicy, parsePacket } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { stringify } from 'yaml';
import { Layout } from '../../src/engine/strategies/layout.ts';
import { stagesUp } from '../../src/engine/strategies/stages.ts';
import { finish } from '../../src/engine/work.ts';
import { LAYOUTS, match, Rig } from '../rig.ts';

const given = fc
  .record(
    {
      ipv4_src: fc.constantFrom('10.0.0.0/8', '10.1.0.0/16', '11.0.0.1'),
      ipv4_dst: fc.constantFrom('1.1.1.1', '2.2.2.2'),
    },
    { requiredKeys: [] },
  )
  .filter((fields) => Object.keys(fields).length > 0);
const line = fc
  .tuple(fc.constantFrom('allow', 'allow', 'allow', 'deny'), given)
  .map(([verb, fields]) => ({ [verb]: fields }));
const flowspace = fc.array(line, { minLength: 1, maxLength: 3 });
const slicesOf = (flowspaces) =>
  Object.fromEntries(
    flowspaces.map((each, index) => [`s${index}`, { priority: index + 1, flowspace: each }]),
  );
/** Two policies that differ in one slice. */
const edits = fc
  .tuple(fc.array(flowspace, { minLength: 3, maxLength: 4 }), fc.nat(2), flowspace)
  .map(([all, index, other]) => [all, all.with(index, other)].map(slicesOf));

function layoutOf(slices) {
  const files = Object.entries(slices).map(([name, slice]) => ({
    file: `${name}.yaml`,
    bytes: Buffer.from(stringify(slice, { aliasDuplicateObjects: false })),
  }));
  return Layout.of(compilePolicy(files).on('0000000000000001'));
}

t.test('in every stage, a zone is above those of other owners that it overlaps', async (t) => {
  let count = 0;
  const isSound = ({ ownership: { entries }, levels }) =>
    entries.every((upper) =>
      entries
        .slice(upper.index + 1)
        .filter((lower) => lower.cube.overlaps(upper.cube))
        .every((lower) => levels[upper.index] >= levels[lower.index] + (lower.owner !== upper.owner)),
    );
  const property = fc.property(edits, (policies) => {
    const stages = finish(stagesUp(...policies.map(layoutOf), () => true));
    count += stages.length;
    return stages.every(isSound);
  });
  fc.assert(property, { seed: 1, numRuns: 600 });
  t.ok(count > 100, `${count} stages`);
});

const to = (port) => ({ apply: [output(port)] });
const RULES = 520;
const PACKETS = ['10.0.0.1', '10.1.0.1', '11.0.0.1', '12.0.0.1'].flatMap((source) =>
  ['1.1.1.1', '2.2.2.2', '3.3.3.3'].map((target) =>
    parsePacket(`in_port=9,tcp,nw_src=${source},nw_dst=${target},tp_dst=7`),
  ),
);
const fates = (rig) =>
  PACKETS.map((key) => rig.lookUp(key)?.instructions.apply?.find(({ port }) => port < 9)?.port);
const held = (rig) =>
  [...rig.table].map(([key, entry]) => `${key} ${formatInstructions(entry.instructions)}`).sort();

function fill(guest, port) {
  guest.send(
    ...Array.from({ length: RULES }, (_, n) =>
      flowMod({ match: match(`tcp,tp_dst=${n}`), instructions: to(port) }),
    ),
  );
}

t.test('through all stages, each packet meets its old fate or its new one', async (t) => {
  let staged = 0;
  const property = fc.property(edits, ([before, after]) => {
    fc.pre(
      [
        [before, after],
        [after, before],
      ].some((pair) => finish(stagesUp(...pair.map(layoutOf), () => true)).length > 0),
    );
    const rig = new Rig(before, LAYOUTS['flat 1.0']);
    for (const [index, name] of [...rig.datapath.slices.keys()].entries()) fill(rig.guest(name), index + 1);
    const seen = [fates(rig)];
    let wasStaged = false;
    rig.reject = ({ match }) => {
      wasStaged ||= rig.driver.flowSwitch.stage !== undefined;
      if (!match?.has('tcp_dst') || match.exact('tcp_dst') % 64 === 8) seen.push(fates(rig));
    };
    rig.reload(after);
    staged += wasStaged;
    const [first, last, entries] = [seen[0], fates(rig), held(rig)];
    rig.start();
    return (
      seen.every((now) => now.every((fate, i) => fate === first[i] || fate === last[i])) &&
      held(rig).join() === entries.join()
    );
  });
  fc.assert(property, { seed: 1, numRuns: 12, endOnFailure: true });
  t.ok(staged > 6, `${staged} reloads went in stages`);
});

for (const name of ['flat 1.0', 'flat 1.3']) {
  t.test(
    `${name}: an opt-in beneath two slices does not make the small one wait for the large`,
    async (t) => {
      const slices = (...users) =>
        slicesOf([
          [{ allow: { ipv4_src: '12.0.0.1' } }, ...users.map((user) => ({ allow: { ip: user } }))],
          [{ allow: { ipv4_src: '10.0.0.0/8' } }],
          [{ allow: { ipv4_src: '11.0.0.1' } }],
        ]);
      const rig = new Rig(slices(), LAYOUTS[name]);
      const [large, small] = [rig.guest('s1'), rig.guest('s2')];
      fill(large, 2);
      small.send(flowMod({ match: match('ip'), instructions: to(3) }));
      for (const next of [slices('1.1.1.1'), slices()]) {
        let [moved, movedWhileFrozen] = [0, 0];
        rig.sent();
        rig.beginReload(next);
        for (let busy = true; busy;) {
          const frozen = small.slice.frozen;
          busy = rig.turn();
          const count = rig.received.splice(0).filter(({ match }) => match?.has('tcp_dst')).length;
          moved += count;
          if (frozen && small.slice.frozen) movedWhileFrozen += count;
        }
        t.same({ moved, movedWhileFrozen }, { moved: 2 * RULES, movedWhileFrozen: 0 });
      }
    },
  );
}
