/* Long work is cut into turns, and another slice is served between them. The clock is the rig's, so nothing is timed. */
import { EVERY_FLOW, FlowCommand, flowMod, output, PortConfig } from '@flowprism/openflow';
import t from 'tap';
import { LIMITS } from '../../src/engine/limits.ts';
import { LAYOUTS, match, portDesc, Rig } from '../rig.ts';

const RULES = 3_000;
const host = (n) => `10.0.${n >> 8}.${n & 255}`;
const to = (port) => ({ apply: [output(port)] });
const onPorts = (ports) => ({ topology: [{ switch: 'all', ports }] });
const SLICES = {
  busy: { flowspace: [{ allow: 'ip,nw_src=10.0.0.0/8' }] },
  other: { flowspace: [{ allow: 'ip,nw_src=192.168.0.0/16' }] },
};
const hosts = (count, net) => ({
  flowspace: Array.from({ length: count }, (_, n) => ({ allow: { ipv4_src: host(n).replace('10', net) } })),
});
const mods = (messages) => messages.filter(({ type }) => type === 'flowMod');

function crowded(layout, slices = SLICES) {
  const rig = new Rig(slices, layout);
  const [busy, other] = [rig.guest('busy'), rig.guest('other')];
  const rule = (_, n) => flowMod({ match: match(`ip,nw_src=${host(n)}`), instructions: to(4) });
  busy.send(...Array.from({ length: RULES }, rule));
  rig.sent();
  rig.clockMs = LIMITS.turnMs / 4;
  return { rig, busy, other };
}

/** Has the other slice add a rule in each turn. Counts the turns, and the longest run of them in which none got through. */
function watch({ rig, busy, other }, start) {
  const seen = { turns: 0, waited: 0, mostMessages: 0, messages: 0 };
  let [pending, waiting] = [false, 0];
  start();
  for (let quiet = 0; quiet < 3; seen.turns++) {
    rig.datapath.now = rig.time;
    if (!pending) other.write(flowMod({ match: match('ip,nw_src=192.168.0.1'), instructions: to(1) }));
    rig.turn();
    const sent = mods(rig.received.splice(0));
    const others = sent.filter(({ xid }) => xid >>> 20 === other.slice.id).length;
    pending = others === 0;
    waiting = pending ? waiting + 1 : 0;
    seen.waited = Math.max(seen.waited, waiting);
    seen.messages += sent.length - others;
    seen.mostMessages = Math.max(seen.mostMessages, sent.length);
    const working = rig.driver.flowSwitch.rearranging.size + busy.slice.work.size + busy.guest.replies.size;
    quiet = working > 0 || sent.length > others ? 0 : quiet + 1;
  }
  return seen;
}

function checkTurns(t, { turns, waited, mostMessages, messages }, leastMessages) {
  t.ok(turns > 10, `it took ${turns} turns`);
  t.ok(waited <= 3, `the other slice waited ${waited}`);
  t.ok(
    messages >= leastMessages && mostMessages < RULES / 4,
    `${messages} messages, at most ${mostMessages} at once`,
  );
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`on ${name}, a deletion of all`, async (t) => {
    const scene = crowded(layout);
    checkTurns(
      t,
      watch(scene, () => scene.busy.write(flowMod({ command: FlowCommand.DELETE }))),
      RULES,
    );
    t.equal(scene.rig.usage('busy').rules, 0);
  });

  t.test(`on ${name}, a modify of all`, async (t) => {
    const scene = crowded(layout);
    const modify = flowMod({ command: FlowCommand.MODIFY, instructions: to(3) });
    checkTurns(
      t,
      watch(scene, () => scene.busy.write(modify)),
      RULES,
    );
  });

  t.test(`on ${name}, a dump`, async (t) => {
    const scene = crowded(layout);
    const request = { type: 'statsRequest', more: false, body: { kind: 'flow', ...EVERY_FLOW } };
    checkTurns(
      t,
      watch(scene, () => scene.busy.write(request)),
      0,
    );
    scene.rig.settle();
    t.equal(scene.busy.take().flatMap(({ body }) => body.entries).length, RULES);
  });

  t.test(`on ${name}, a reload that changes every rule of a slice`, async (t) => {
    const scene = crowded(layout);
    const busy = { ...SLICES.busy, ...onPorts([1, 2, 3]) };
    checkTurns(
      t,
      watch(scene, () => scene.rig.beginReload({ ...SLICES, busy })),
      RULES,
    );
  });

  t.test(`on ${name}, the removal of a slice`, async (t) => {
    const scene = crowded(layout);
    checkTurns(
      t,
      watch(scene, () => scene.rig.beginReload({ other: SLICES.other })),
      RULES,
    );
  });

  t.test(`on ${name}, a port-mod in a slice of many flowspace rules`, async (t) => {
    const scene = crowded(layout, { ...SLICES, busy: hosts(RULES, 10) });
    const { port, mac } = portDesc(2);
    const deafen = {
      type: 'portMod',
      port,
      mac,
      config: PortConfig.NO_RECV,
      mask: PortConfig.NO_RECV,
      advertise: 0,
    };
    const { strategy } = scene.rig.driver.flowSwitch;
    const zones = t.capture(strategy, 'zone', strategy.zone);
    let atOnce;
    const seen = watch(scene, () => {
      scene.busy.write(deafen);
      atOnce = zones().length;
    });
    checkTurns(t, seen, RULES);
    t.ok(atOnce < RULES / 4, `${atOnce} zones were laid out in the first turn`);
  });

  t.test(`on ${name}, a new slice does not touch the rules of one that it does not meet`, async (t) => {
    const { rig } = crowded(layout);
    const { flows } = rig.tables('busy');
    const planned = t.capture(flows, 'replan', flows.replan);
    rig.reload({ ...SLICES, large: hosts(300, 11) });
    t.equal(planned().length, 0);
  });

  t.test(`on ${name}, no entries are made for rules that a port-mod leaves as they are`, async (t) => {
    const { rig } = crowded(layout);
    const { entries } = rig.tables('busy');
    const made = t.capture(entries, 'entry', entries.entry);
    rig.guest('busy').send({
      type: 'portMod',
      ...portDesc(2),
      config: PortConfig.NO_FWD,
      mask: PortConfig.NO_FWD,
      advertise: 0,
    });
    t.equal(made().length, 0);
    rig.guest('busy').send({
      type: 'portMod',
      ...portDesc(4),
      config: PortConfig.NO_FWD,
      mask: PortConfig.NO_FWD,
      advertise: 0,
    });
    t.equal(made().length, 2 * RULES, 'but they are for those that change');
  });
}
