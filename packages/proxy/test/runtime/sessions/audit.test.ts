/* Someone else writes to a connected switch, while the guests go on. */
import { FlowCommand, flowMod, formatInstructions, Match, OF10, OF13 } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { LIMITS } from '../../../src/engine/limits.ts';
import { Comparison } from '../../../src/engine/recovery/comparison.ts';
import { OWN_COOKIE } from '../../../src/engine/strategies/entry.ts';
import { LAYOUTS, match } from '../../rig.ts';
import { Network, refusal, rule, ScriptedSwitch, to } from './rig.ts';

const SLICES = {
  a: { priority: 1, flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }] },
  b: { flowspace: [{ allow: 'all' }], limits: { new_flows_per_second: 1_000 } },
};
const INTRUDER = rule('in_port=1', 2, { priority: 65_000 });
const contents = ({ table }) =>
  [...table]
    .map(([key, { cookie, instructions }]) => `${key} ${cookie} ${formatInstructions(instructions)}`)
    .sort();
const audits = ({ events }) => events.filter(({ type }) => type === 'audit').map(({ message }) => message);

async function start(t, { version, strategy }, settings = {}, prepare = (_device) => {}) {
  const network = await Network.start(t, SLICES, { switches: [{ switch: 'all', strategy, ...settings }] });
  const device = new ScriptedSwitch(network, { version });
  prepare(device);
  await network.serveWithRules(device);
  const entries = [...device.table.values()];
  const guests = entries.find((entry) => entry.match.exact('ip_proto') === 6);
  const own = entries.find((entry) => entry.cookie === OWN_COOKIE);
  return { network, device, guests, own, audit: network.served.datapath.driver.audit };
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`${name}: whatever is added or changed is undone within 30 s`, async (t) => {
    const { network, device, guests, own, audit } = await start(t, layout);
    const before = contents(device);
    const added = {
      'a rule above all': INTRUDER,
      ...(layout.version === OF13 && { 'a rule in a later table': { ...INTRUDER, tableId: 5 } }),
      "a rule like a slice's": { ...guests, match: guests.match.with('tcp_dst', 22), instructions: to(4) },
      "a rule like the proxy's": { ...own, priority: 64_000, match: match('in_port=2'), instructions: to(4) },
    };
    const changed = {
      "a slice's actions": { ...guests, instructions: to(4) },
      "a slice's entry, cookie and all": { ...guests, cookie: 7n, flags: 0, instructions: to(4) },
      "a slice's timeout": { ...guests, hardTimeout: 600 },
      "the proxy's entry": { ...own, cookie: 0n, instructions: to(4) },
    };
    for (const [what, entry] of Object.entries({ ...added, ...changed })) {
      device.put(entry);
      await network.advance(30_000);
      t.same(contents(device), before, what);
    }
    t.match(audit.counters, { removed: Object.keys(added).length, restored: 4 });
    t.match(audits(network)[0], /removing flows .* \(1\), such as table=0 priority=65000 in_port=1/);
    t.same(network.served.shortfalls, []);
  });

  t.test(
    `${name}: under keep a foreign flow stays and is reported, and ours are still put back`,
    async (t) => {
      const { network, device, guests, audit } = await start(t, layout, { foreign_flows: 'keep' });
      device.put(INTRUDER);
      const before = contents(device);
      device.put({ ...guests, instructions: to(4) });
      await network.advance(30_000);
      t.same(contents(device), before);
      t.match(network.served.shortfalls, [{ limit: 'foreign_flows', reason: /the settings keep .*\(1\)/ }]);
      await network.advance(60_000);
      t.equal(audits(network).filter((message) => /^keeping/.test(message)).length, 1);
      device.remove({ ...INTRUDER, flags: 0 });
      await network.advance(30_000);
      t.same([network.served.shortfalls, audit.kept], [[], 0]);
    },
  );

  t.test(`${name}: entries that the switch lists in other words are left alone`, async (t) => {
    const { network, device, audit } = await start(t, layout, {}, (quirky) => {
      quirky.spell = (entry) =>
        entry.match.exact('ip_proto') === 17
          ? { ...entry, match: entry.match.with('ip_dscp', 0) }
          : entry.match.has('ip_proto')
            ? { ...entry, idleTimeout: 0xffff }
            : entry;
    });
    const before = contents(device);
    await network.advance(30_000);
    device.writes = [];
    await network.advance(60_000);
    t.same([contents(device), device.writes, audits(network)], [before, [], []]);
    t.ok(audit.counters.audits >= 4);
    t.match(network.served.shortfalls, [{ reason: /like the proxy's and not the same/ }]);
  });

  t.test(
    `${name}: requests and expiries on their way are never taken for tampering, nor hide it`,
    async (t) => {
      const { network, device, guests, audit } = await start(t, layout);
      const draws = fc.sample(fc.nat(), { seed: 12, numRuns: 9_973, unbiased: true });
      let drawn = 0;
      const below = (limit) => draws[drawn++ % draws.length] % limit;
      const writers = [network.guest('a'), network.guest('b')];
      const { ADD, MODIFY_STRICT, DELETE_STRICT } = FlowCommand;
      const reports = [];
      const churn = () => {
        for (let i = 0; i < 6; i++) {
          const command = [ADD, ADD, MODIFY_STRICT, DELETE_STRICT][below(4)];
          const fields = { command, priority: 100 + below(2), hardTimeout: below(3) === 0 ? 1 : 0 };
          writers[below(2)].write(rule(`udp,tp_dst=${below(6)}`, 1 + below(4), fields));
        }
        const { dropRules } = network.served.datapath.driver.flowSwitch;
        dropRules.apply([{ ...guests, key: 'drop', priority: 1, cookie: OWN_COOKIE, instructions: {} }], 1);
        // The report of a timeout trails the entry's end by a second.
        for (const entry of reports.shift() ?? [])
          device.send({ ...entry, type: 'flowRemoved', xid: 0, reason: 1 });
        const ended = [...device.table.values()].filter(
          (each) => each.hardTimeout && each.at + 1_000 < network.time,
        );
        for (const entry of ended) device.remove({ ...entry, flags: 0 });
        reports[3] = ended.filter((entry) => entry.flags & 1);
        audit.request();
      };
      device.spell = (entry) => ({ ...entry, at: network.time });
      device.delay = ({ type }) => (type === 'statsRequest' && below(2) ? 250 : 0);
      device.refuses = ({ match }) => match.has('udp_dst') && below(20) === 0;
      await network.advance(90_000, churn);
      t.ok(audit.counters.audits >= 10);
      t.same(audits(network), []);

      device.put(INTRUDER);
      device.put({ ...guests, priority: guests.priority + 1, instructions: to(4) });
      await network.advance(30_000, churn);
      t.match(audit.counters, { removed: 2, restored: 0 });
    },
  );
}

t.test('a flood group that someone changed is put back', async (t) => {
  const { network, device } = await start(t, LAYOUTS.pipeline);
  const [group] = device.groups.values();
  device.groups.set(group.groupId, { ...group, buckets: group.buckets.slice(1) });
  await network.advance(30_000);
  t.same(device.groups.get(group.groupId).buckets, group.buckets);
  t.match(audits(network), [/put back/]);
});

t.test('what follows a listing does not wait for it, unless it is too large to keep', async (t) => {
  const { network, device, audit } = await start(t, LAYOUTS['flat 1.0']);
  const guest = network.guest('b');
  for (let port = 0; port < 2_000; port++) guest.write(rule(`udp,tp_dst=${port}`, 2));
  await network.advance(1_000);
  const news = { type: 'portStatus', xid: 0, reason: 2, port: device.ports[0] };
  device.tamper = ({ body }, replies) => (body?.kind === 'flow' ? [...replies, news] : replies);
  const take = t.capture(Comparison.prototype, 'take', Comparison.prototype.take);
  const comparedWhenHeard = [];
  network.proxy.observe(({ type }) => type === 'port' && comparedWhenHeard.push(take().length));
  const { setAsideBytes, turnMs } = LIMITS;
  t.teardown(() => void Object.assign(LIMITS, { setAsideBytes, turnMs }));
  const before = audit.counters.audits;
  // The clock here is too slow for a listing to outlast an ordinary turn.
  Object.assign(LIMITS, { turnMs: 1 / 2048 });
  await network.advance(LIMITS.auditMs);
  const comparedLater = take().length;
  Object.assign(LIMITS, { setAsideBytes: 0 });
  await network.advance(LIMITS.auditMs + 1_000);
  const { size } = device.table;
  t.same([comparedWhenHeard, comparedLater, audit.counters.audits], [[0, size], size, before + 2]);
});

t.test('a listing that breaks off ends no rule, and the status says so', async (t) => {
  const { network, device } = await start(t, LAYOUTS.pipeline);
  device.writes = [];
  device.tamper = ({ body }, replies) =>
    body?.kind === 'flow' ? [replies[0], refusal(replies[0])] : replies;
  await network.advance(60_000);
  t.same(device.writes, []);
  t.match(network.served.shortfalls, [{ reason: /cannot be audited/ }]);
  device.tamper = (_request, replies) => replies;
  await network.advance(30_000);
  t.same([device.writes, network.served.shortfalls], [[], []]);
});

t.test(
  'audits are spread in time, and a table past the budget is counted between its listings',
  async (t) => {
    const { auditedEntries } = LIMITS;
    Object.assign(LIMITS, { auditedEntries: 200 });
    t.teardown(() => void Object.assign(LIMITS, { auditedEntries }));
    const network = await Network.start(t, { b: { flowspace: [{ allow: 'all' }] } });
    const [large, ...small] = Array.from({ length: 20 }, (_, i) =>
      new ScriptedSwitch(network, { version: OF10, dpid: i + 1 }).connect(),
    );
    await network.advance(250);
    const guest = network.guest('b');
    for (let port = 0; port < 2_000; port++) guest.write(rule(`udp,tp_dst=${port}`, 2));
    await network.advance(45_000);
    const listings = ({ requests }) => requests.filter((kind) => kind === 'flow').length;
    for (const device of [large, ...small]) device.requests = [];
    const totals = [];
    await network.advance(100_000, () =>
      totals.push(small.reduce((sum, device) => sum + listings(device), 0)),
    );
    t.same([listings(large), small.map(listings)], [0, small.map(() => 5)]);
    t.ok(Math.max(...totals.slice(1).map((total, i) => total - totals[i])) <= 3);

    large.put(flowMod({ ...INTRUDER, match: Match.ALL }));
    await network.advance(30_000);
    t.equal(network.served.datapath.driver.audit.counters.removed, 1);
  },
);
