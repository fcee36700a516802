/* Flat's bands of priorities: how wide they are, and taking over a switch that was laid out with narrower ones. */
import { flowMod, output } from '@flowprism/openflow';
import t from 'tap';
import { Layout } from '../../src/engine/strategies/layout.ts';
import { ALL, LAYOUTS, match, MemorySink, Rig } from '../rig.ts';

/** A catch-all slice, and each further one within the last. */
function nested(depth) {
  const inner = Array.from({ length: depth - 1 }, (_, index) => [
    `s${index + 1}`,
    { priority: index + 1, flowspace: [{ allow: { ipv4_src: `10.0.0.0/${8 + index}` } }] },
  ]);
  return { s0: ALL, ...Object.fromEntries(inner) };
}

/** A source that this slice of `nested` owns. */
const sourceOf = (level) => (level === 0 ? '11.0.0.1' : `10.${256 >> level}.0.1`);
const layoutOf = (rig) => Layout.of(rig.policy.on(rig.facts.dpid));
const rule = (priority, text, port) =>
  flowMod({ priority, match: match(text), instructions: { apply: [output(port, 0)] } });

/** Each lies within the one before, and the first is the table-miss rule. */
const RULES = [
  [0, 'all', 2],
  [1, 'ip', 3],
  [2, 'tcp', 4],
  [0x8000, 'tcp,tp_dst=80', 2],
  [0xffff, 'tcp,tp_dst=80,tp_src=7', 3],
];
const PACKETS = ['tcp,tp_dst=80,tp_src=7', 'tcp,tp_dst=80', 'tcp', 'udp'];

t.test('bands narrow as slices lie deeper', async (t) => {
  const sizes = [1, 4, 5, 8, 9, 16, 17].map((depth) => layoutOf(new Rig(nested(depth))).bandSize);
  t.same(sizes, [16_380, 16_380, 8190, 8190, 4095, 4095, 2047]);
});

for (const name of ['flat 1.0', 'flat 1.3']) {
  t.test(`${name}: slices over a catch-all one move none of its entries`, async (t) => {
    const rig = new Rig(nested(1), LAYOUTS[name]);
    rig.guest('s0').send(...RULES.map((each) => rule(...each)));
    const before = [...rig.table.values()];
    rig.reload(nested(4));
    const after = new Set(rig.table.values());
    t.equal(before.filter((entry) => after.has(entry)).length, before.length);
  });

  for (const depth of [3, 6]) {
    const levels = [...Array(depth).keys()];
    const portFor = (rig, packet) => rig.lookUp(`in_port=1,${packet}`)?.instructions.apply[0].port;
    const fates = (rig) => [
      portFor(rig, 'dl_type=0x1234'),
      ...levels.map((level) => PACKETS.map((packet) => portFor(rig, `${packet},nw_src=${sourceOf(level)}`))),
    ];
    const FATES = [2, ...levels.map(() => [3, 2, 4, 3])];

    /** Fills a switch in bands of 4,095, and starts again with the present ones. */
    const takeOver = (rules, journal) => {
      const rig = new Rig(nested(depth), LAYOUTS[name]);
      const layout = layoutOf(rig);
      const { bandSize } = layout;
      rig.table.clear();
      layout.bandSize = 4095;
      rig.start();
      for (const level of levels) rig.guest(`s${level}`).send(...rules.map((each) => rule(...each)));
      const before = [...rig.table.values()];
      layout.bandSize = bandSize;
      if (!journal) rig.sink = Object.assign(new MemorySink(), { complete: false });
      const steps = new Set();
      rig.reject = () => void steps.add(JSON.stringify(fates(rig)));
      rig.start();
      rig.reject = () => undefined;
      return { rig, before, steps: [...steps].map((step) => JSON.parse(step)) };
    };

    t.test(`${name}, ${depth} deep: narrow bands are taken over with the journal`, async (t) => {
      const { rig, before, steps } = takeOver(RULES, true);
      t.same([...steps, fates(rig)], [FATES, FATES], 'no packet notices, at any step');
      const widened = ({ priority }) =>
        priority < 8 || priority > 0xfffd
          ? priority
          : priority + Math.floor((priority - 8) / 4095) * (layoutOf(rig).bandSize - 4095);
      const priorities = [...rig.table.values()].map(({ priority }) => priority);
      t.same(priorities.sort(), before.map(widened).sort(), 'each entry keeps its place in its band');
      for (const level of levels) {
        const read = rig.guest(`s${level}`).flows();
        t.same(read.map(({ priority }) => priority).sort(), RULES.map(([priority]) => priority).sort());
      }
    });

    t.test(`${name}, ${depth} deep: narrow bands are taken over without it`, async (t) => {
      for (const rules of [RULES, RULES.toReversed()]) {
        const { rig, before, steps } = takeOver(rules, false);
        t.same([...steps, fates(rig)], [FATES, FATES], 'no packet notices, at any step');
        t.equal(rig.table.size, before.length);
        for (const level of levels) {
          const read = rig.guest(`s${level}`).flows();
          read.sort((a, b) => a.priority - b.priority);
          const ports = read.map(({ instructions }) => instructions.apply[0].port);
          t.same(ports, [2, 3, 4, 2, 3]);
          t.same([read[0].priority, new Set(read.map(({ priority }) => priority)).size], [0, RULES.length]);
        }
      }
    });
  }
}
