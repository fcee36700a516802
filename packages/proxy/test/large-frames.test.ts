/* Changes of the proxy's own entries that are large enough to go out as runs. */
import { decode, flowMod, formatInstructions, Framer, MeterFlag, OF13, output } from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { LIMITS } from '../src/engine/limits.ts';
import { Outbox } from '../src/engine/wire/outbox.ts';
import { ALL, LAYOUTS, match, Rig } from './rig.ts';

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
  const zones = t.capture(rig.driver.strategy, 'zone', rig.driver.strategy.zone);
  rig.prepare(next);
  t.same(rig.sent(), []);
  t.not(zones().length, 0);
  t.ok(mods(rig.reload(next)).some(({ instructions }) => instructions.meter === 2));
  t.equal(zones().length, 0);
});

t.test('a run keeps its place in the outbox, and leaves in small pieces between marks', async (t) => {
  const outbox = new Outbox();
  const count = 40 * LIMITS.messagesPerMark;
  const barrier = (xid) => ({ type: 'barrierRequest', xid });
  outbox.startMarking();
  outbox.send(barrier(1));
  outbox.send({ type: 'run', xid: 2, count, messages: (xid) => Array(count).fill(barrier(xid)) });
  for (let n = 0; n < LIMITS.messagesPerMark; n++) outbox.send(barrier(3));
  t.ok(outbox.waiting > LIMITS.switchCongested, 'guests wait for it');

  const messages = [];
  const framer = new Framer(
    (_, bytes, start, length) => void messages.push(decode(OF13, bytes.subarray(start, start + length))),
  );
  let pieces = 0;
  for (; outbox.waiting > 0; pieces++) outbox.drain((bytes) => Boolean(framer.push(Buffer.from(bytes))));
  const xids = (type) => messages.filter((message) => message.type === type).map(({ xid }) => xid);
  t.ok(pieces > 4);
  t.strictSame(xids('barrierRequest'), [
    1,
    ...Array(count).fill(2),
    ...Array(LIMITS.messagesPerMark).fill(3),
  ]);
  t.strictSame(
    xids('echoRequest'),
    Array.from({ length: 41 }, (_, n) => n + 1),
  );
});
