/* Restarts in which the journal and the switch disagree, as they do after a crash at a bad moment. */
import { FlowCommand, flowMod, output } from '@flowprism/openflow';
import t from 'tap';
import { LAYOUTS, match, Rig } from '../rig.ts';

const SLICES = { a: { flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }] } };
const rule = (port, command = FlowCommand.ADD) =>
  flowMod({ command, match: match('tcp'), instructions: { apply: [output(port, 0)] } });
const portsOf = (flows) => flows.map(({ instructions }) => instructions.apply[0].port);

for (const [name, layout] of Object.entries(LAYOUTS)) {
  /** The last change reaches the switch and not the journal. */
  const crashDuring = (change, complete) => {
    const rig = new Rig(SLICES, layout);
    const guest = rig.guest('a');
    guest.send(rule(2));
    const batches = [...rig.sink.batches];
    guest.send(change);
    Object.assign(rig.sink, { batches, complete });
    rig.start();
    const held = [...rig.table.values()].filter((entry) => entry.match.has('ip_proto'));
    return {
      onSwitch: portsOf(held),
      readBack: portsOf(rig.guest('a').flows()),
      counted: rig.usage('a').flows,
    };
  };
  const pieces = (port) => Array(name === 'pipeline' ? 1 : 2).fill(port);

  t.test(`${name}: an unconfirmed replacement is lost, and the rule is not`, async (t) => {
    t.same(crashDuring(rule(3), true), { onSwitch: pieces(2), readBack: [2], counted: pieces(2).length });
  });

  t.test(`${name}: a journal that may be behind gives way to the switch`, async (t) => {
    for (const change of [rule(3), rule(3, FlowCommand.MODIFY)]) {
      t.same(crashDuring(change, false), {
        onSwitch: pieces(3),
        readBack: pieces(3),
        counted: pieces(3).length,
      });
    }
  });

  t.test(`${name}: a rule that the switch no longer has is forgotten`, async (t) => {
    t.same(crashDuring(rule(2, FlowCommand.DELETE), true), { onSwitch: [], readBack: [], counted: 0 });
  });

  t.test(`${name}: a rule that was opted out during a restart comes back with its user`, async (t) => {
    const rig = new Rig(SLICES, layout);
    rig.guest('a').send(flowMod({ ...rule(2), match: match('tcp,nw_src=10.0.0.3') }));
    rig.reload({ a: { flowspace: [{ allow: { ipv4_src: '10.0.0.1' } }] } });
    rig.start();
    rig.reload(SLICES);
    t.same([portsOf(rig.guest('a').flows()), rig.usage('a').flows], [[2], 1]);
  });
}
