/* Changes of the proxy's own entries that are too large to be sent at once. */
import { flowMod, formatInstructions, MeterFlag, output } from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { ALL, LAYOUTS, match, Rig } from '../rig.ts';

const host = (n) => `10.0.${n >> 8}.${n & 255}`;
/** Every hundredth host is denied, which stacks the entries on a few dozen levels. */
const hosts = (first, count, more = {}) => ({
  priority: 1,
  flowspace: Array.from({ length: count }, (_, n) => ({
    [n % 100 === 50 ? 'deny' : 'allow']: { [n % 3 ? 'ipv4_src' : 'ipv4_dst']: host(first + n) },
  })),
  ...more,
});
const PACKETS = Array.from({ length: 12 }, (_, n) =>
  parsePacket(`in_port=1,ip,nw_src=${host(n * 150 + 50)},nw_dst=${host(1750 - n * 150)}`),
);
const fates = (rig) => PACKETS.map((key) => formatInstructions(rig.lookUp(key)?.instructions ?? {}));
const held = (rig) =>
  [...rig.table].map(([key, entry]) => `${key} ${formatInstructions(entry.instructions)}`).sort();
const mods = (messages) => messages.filter(({ type }) => type === 'flowMod');

/** Each slice sends what it owns out of a port of its own. */
function inhabited(slices, layout) {
  const rig = new Rig(slices, layout);
  rig
    .guest('big')
    .send(flowMod({ match: match(`ip,nw_src=${host(800)}`), instructions: { apply: [output(2)] } }));
  rig.guest('rest').send(flowMod({ match: match('ip'), instructions: { apply: [output(3)] } }));
  rig.sent();
  return rig;
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(name, async (t) => {
    const [before, after] = [hosts(0, 1300), hosts(600, 1300)].map((big) => ({ big, rest: ALL }));
    const rig = inhabited(before, layout);
    t.same(mods(rig.start()), [], 'a restart sends nothing');

    const seen = [fates(rig)];
    rig.reject = () => void (rig.received.length % 97 === 0 && seen.push(fates(rig)));
    t.ok(mods(rig.reload(after)).length > 1000);
    const [first, last] = [seen[0], fates(rig)];
    t.notSame(first, last);
    const strays = seen.flatMap((now) => now.filter((fate, i) => fate !== first[i] && fate !== last[i]));
    t.same(strays, [], 'each packet meets its old fate or its new one');
    t.strictSame(held(rig), held(inhabited(after, layout)));

    const big = { ...after.big, flowspace: [...after.big.flowspace, { allow: { ipv4_src: '10.9.9.9' } }] };
    t.ok(mods(rig.reload({ ...after, big })).length < 60, 'an opt-in touches few entries');

    const whole = held(rig);
    const own = [...rig.table].filter(([, entry]) => entry.cookie === 0xf1n << 56n);
    for (const [key] of own.slice(-150)) rig.table.delete(key);
    rig.start();
    t.strictSame(held(rig), whole, 'a restart puts back what is missing');
  });
}

t.test('what was prepared is not done again, though a new slice takes meters', async (t) => {
  const capabilities = MeterFlag.KBPS | MeterFlag.PKTPS;
  const facts = { meters: { maxMeters: 10, bandTypes: 2, capabilities, maxBands: 1, maxColor: 0 } };
  const limits = { new_flows_per_second: 10, bandwidth: { max: '1Mbit', dscp: 4 } };
  const rig = new Rig(
    { rest: { ...ALL, limits: { new_flows_per_second: 5 } } },
    { ...LAYOUTS.pipeline, facts },
  );
  const next = { big: hosts(0, 20, { limits }), rest: { ...ALL, limits: { new_flows_per_second: 5 } } };
  const zones = t.capture(rig.driver.flowSwitch.strategy, 'zone', rig.driver.flowSwitch.strategy.zone);
  rig.prepare(next);
  t.same(rig.sent(), []);
  t.not(zones().length, 0);
  t.ok(mods(rig.reload(next)).some(({ instructions }) => instructions.meter === 2));
  t.equal(zones().length, 0);
});
