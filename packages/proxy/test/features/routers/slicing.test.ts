import assert from 'node:assert/strict';
import * as hybrid from '@flowprism/hybrid';
import { eventually } from '@flowprism/lab';
import {
  ALL_TABLES,
  buildFrame,
  decode,
  encode,
  FlowCommand,
  flowMod,
  keyOf,
  Match,
  OF13,
  Port,
} from '@flowprism/openflow';
import { compilePolicy, FaultError, parseMatch, parsePacket } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { SlicedRouter } from '../../../src/features/routers/slicing/sliced-router.ts';

const { decodeRouterMessage, encodeRouterMessage, formatPrefix, parsePrefix } = hybrid;
const DPID = '0000000000000001';
const wire = (message) => decode(OF13, encode(OF13, message));
const cube = (text) => parseMatch(text).cubes[0];
const link = (port) => ({
  kind: 'interface',
  interface: { port, name: `eth${port}`, up: true, loopback: false, addresses: [] },
});
const route = (text) => ({
  kind: 'route',
  route: { prefix: parsePrefix(text), protocol: 188, nextHops: [] },
});
const routeMod = (text, command = 'add') =>
  encodeRouterMessage(
    { type: 'routeMod', command, distance: 10, prefix: parsePrefix(text), nextHops: [] },
    7,
  );
const acl = (text, fields = {}) => flowMod({ xid: 7, match: cube(text), ...fields });
const subscribe = (selectors = []) =>
  encodeRouterMessage({ type: 'subscribe', routes: true, resend: false, selectors });

function ownershipOf(slices) {
  const files = Object.entries(slices).map(([name, slice]) => ({
    file: `${name}.yaml`,
    bytes: Buffer.from(JSON.stringify(slice)),
  }));
  return compilePolicy(files).on(DPID);
}

/** A router whose agent keeps its routes and tables in maps, and answers when told to. */
function rig(slices) {
  const operator = new hybrid.RouterService();
  operator.close();
  const agent = { inbox: [], routes: new Set(), rules: [], selectors: [], refuses: (_message) => false };
  const router = new SlicedRouter(
    DPID,
    ownershipOf(slices),
    { send: (message) => agent.inbox.push(wire(message)) },
    operator,
  );
  const say = (message, xid?) => router.receive(encodeRouterMessage(message, xid));

  function answer(message) {
    const { xid } = message;
    const request = message.type === 'experimenter' ? decodeRouterMessage(message) : message;
    if (request.type === 'subscribe') return (agent.selectors = request.selectors);
    if (agent.refuses(request)) return router.receive({ type: 'error', xid, kind: 'flowModFailed.unknown' });
    if (request.type === 'statsRequest') {
      const rules = agent.rules.filter(({ tableId }) => [tableId, ALL_TABLES].includes(request.body.tableId));
      const entries = rules.map((rule) => ({ ...rule, packets: 3n, bytes: 300n }));
      return router.receive({ type: 'statsReply', xid, more: false, body: { kind: 'flow', entries } });
    }
    if (request.type === 'routeMod') {
      agent.routes[request.command](formatPrefix(request.prefix));
    } else {
      const hit = (rule) =>
        request.command === FlowCommand.DELETE || hybrid.aclKey(rule) === hybrid.aclKey(request);
      agent.rules = agent.rules.filter((rule) => rule.tableId !== request.tableId || !hit(rule));
      if (request.command === FlowCommand.ADD)
        agent.rules.push({ ...request, verdict: hybrid.verdictOf(request) });
    }
    say({ type: 'done' }, xid);
  }

  const settle = () => {
    while (agent.inbox.length > 0) answer(agent.inbox.shift());
  };
  const dropped = (key, tableId = 0) => {
    const rules = agent.rules.filter((rule) => rule.tableId === tableId && rule.match.matches(key));
    const verdict = rules.sort((a, b) => b.priority - a.priority)[0]?.verdict;
    return verdict?.kind === 'goto' ? dropped(key, verdict.table) : verdict?.kind === 'drop';
  };
  const guestOf = (name) => {
    const table = new hybrid.RouterTable();
    const heard = [];
    const send = (message) => {
      const read =
        message.type === 'experimenter'
          ? { xid: message.xid, ...decodeRouterMessage(message) }
          : wire(message);
      if (read.type === 'status') read.changes.forEach((change) => table.apply(change));
      else heard.push(read);
    };
    const refuse = ({ kind }, data) => send({ type: 'error', xid: data.readUInt32BE(4), kind, data });
    const guest = { version: OF13, congested: () => false, send, refuse };
    const slice = router.slices.get(name);
    slice.join(guest);
    const post = (message) => slice.receive(guest, wire(message), encode(OF13, message));
    const ask = (message) => (post(message), settle(), heard.splice(0));
    const outcome = (message) =>
      ask(message)
        .map((reply) => reply.kind ?? reply.type)
        .join();
    const routes = () => [...table.routes.values()].map(({ prefix }) => formatPrefix(prefix)).join();
    const flows = () => {
      const body = { ...flowMod(), kind: 'flow', tableId: ALL_TABLES };
      return ask({ type: 'statsRequest', xid: 9, more: false, body })[0].body.entries;
    };
    return { table, heard, post, ask, outcome, routes, flows, leave: () => slice.leave(guest) };
  };
  const reload = (next) => (router.reload(ownershipOf(next)), settle());
  say({
    type: 'status',
    changes: [
      link(2),
      link(3),
      route('10.0.1.0/24'),
      route('10.0.2.0/24'),
      route('0.0.0.0/0'),
      { kind: 'end' },
    ],
  });
  return { router, agent, say, settle, dropped, guestOf, reload };
}

const owning = (nw_dst, more = {}) => ({ flowspace: [{ allow: { nw_dst } }], ...more });
const TWO = { alice: owning('10.0.1.0/24'), bob: owning('10.0.2.0/24') };

t.test('in random policies, a slice drops and routes exactly what it owns', async () => {
  const narrowing = fc.subarray([{ in_port: 2 }, { tcp_dst: '80-81' }, { ip_dscp: '2-3' }, { vlan_vid: 5 }], {
    maxLength: 2,
  });
  const rule = fc
    .tuple(
      fc.constantFrom('10.0.0.0/30', '10.0.0.0/31', '10.0.0.2/31', '10.0.0.0', '10.0.0.1'),
      fc.option(narrowing, { freq: 2 }),
    )
    .map(([nw_dst, more]) => Object.assign({ nw_dst }, ...(more ?? [])));
  const flowspace = fc.array(
    fc.tuple(fc.constantFrom('allow', 'allow', 'deny'), rule).map(([action, match]) => ({ [action]: match })),
    { minLength: 1, maxLength: 3 },
  );
  const policy = fc
    .tuple(flowspace, flowspace)
    .map(([a, b]) => ({ a: { flowspace: a, priority: 2 }, b: { flowspace: b, priority: 1 } }));
  const packets = [0, 1, 2, 3].flatMap((host) =>
    [2, 3].flatMap((port) =>
      [80, 81, 82].flatMap((tp) =>
        [0, 2].map((dscp) => ({
          host,
          key: parsePacket(`in_port=${port},tcp,nw_dst=10.0.0.${host},tp_dst=${tp},ip_dscp=${dscp}`),
        })),
      ),
    ),
  );
  const seen = new Set();
  const property = fc.property(policy, policy, fc.constantFrom('a', 'b'), (first, second, name) => {
    try {
      fc.pre(ownershipOf(first).shares.has(name) && ownershipOf(second) !== undefined);
    } catch (error) {
      fc.pre(!(error instanceof FaultError));
      throw error;
    }
    const { agent, dropped, guestOf, reload } = rig(first);
    const owns = (slices) => {
      const ownership = ownershipOf(slices);
      return packets.map(({ key }) => ownership.classify(key)?.owner?.name === name);
    };
    const guest = guestOf(name);
    const blocks = guest.outcome(flowMod()) === '';
    guest.ask(routeMod('10.0.0.0/31'));
    const whole = (owned) => packets.every(({ host }, at) => host > 1 || owned[at]);
    const [before, after] = [owns(first), owns(second)];
    assert.deepEqual(
      packets.map(({ key }) => dropped(key)),
      before,
    );
    assert.equal(agent.routes.size, +whole(before));
    reload(second);
    assert.deepEqual(
      packets.map(({ key }) => dropped(key)),
      after.map((owned) => owned && blocks),
    );
    assert.equal(agent.routes.size, +(whole(before) && whole(after)));
    seen.add(`${whole(before)} ${whole(after)}`);
  });
  fc.assert(property, { seed: 8, numRuns: 200 });
  assert.equal(seen.size, 4);
});

t.test('a late guest gets the routes that carry its packets, and follows an opt-in', async (t) => {
  const { guestOf, say, reload } = rig({
    ...TWO,
    eve: {
      topology: [{ switch: 'all', ports: [2] }],
      flowspace: [{ 'read-only': { nw_dst: '10.0.2.0/24' } }],
    },
  });
  const [alice, eve] = [guestOf('alice'), guestOf('eve')];
  for (const guest of [alice, eve]) guest.ask(subscribe());
  await eventually('the tables', () => alice.table.synced && eve.table.synced);
  t.same([alice.routes(), eve.routes()], ['10.0.1.0/24,0.0.0.0/0', '10.0.2.0/24,0.0.0.0/0']);
  t.same([...eve.table.interfaces.keys()], [2]);
  t.equal(eve.outcome(routeMod('10.0.2.0/24')), 'flowModFailed.eperm');
  say({ type: 'status', changes: [route('10.0.2.128/25'), route('10.0.1.128/25')] });
  await eventually('the change', () => alice.routes() === '10.0.1.0/24,0.0.0.0/0,10.0.1.128/25');
  reload({ alice: TWO.bob });
  await eventually('the new share', () => alice.routes() === '0.0.0.0/0,10.0.2.0/24,10.0.2.128/25');
});

t.test('samples go to those who subscribed and may see them', async (t) => {
  const { guestOf, say, agent, settle } = rig({ ...TWO, eve: { flowspace: [{ 'read-only': 'all' }] } });
  const guests = ['alice', 'bob', 'eve'].map(guestOf);
  guests.forEach((guest, at) => guest.ask(subscribe([at === 2 ? { protocol: 6 } : {}])));
  const sample = (text) => ({
    inPort: 2,
    outPort: 3,
    rate: 1,
    frameLength: 60,
    header: buildFrame(keyOf(cube(text))),
  });
  say({
    type: 'samples',
    samples: ['udp,nw_dst=10.0.1.1', 'udp,nw_dst=10.0.1.2', 'udp,nw_dst=10.0.2.1', 'tcp,nw_dst=10.0.9.1'].map(
      sample,
    ),
  });
  const counts = () => guests.map(({ heard }) => heard.flatMap(({ samples }) => samples).length);
  await eventually('the samples', () => counts().join() === '2,1,1');
  guests[0].leave();
  guests[1].leave();
  settle();
  t.same(agent.selectors, [{ protocol: 6 }]);
});

t.test("no slice touches or reads another's rules", async (t) => {
  const { guestOf, agent, dropped } = rig({
    ...TWO,
    eve: { flowspace: [{ 'read-only': { nw_dst: '10.0.1.0/24' } }] },
  });
  const [alice, bob, eve] = ['alice', 'bob', 'eve'].map(guestOf);
  t.same(alice.ask(routeMod('10.0.1.0/24')), [{ type: 'done', xid: 7 }]);
  alice.ask(acl('icmp', { cookie: 5n, priority: 9 }));
  bob.ask(acl('udp'));
  for (const refused of [
    routeMod('10.0.1.0/24', 'delete'),
    routeMod('10.0.1.7'),
    routeMod('10.0.0.0/22'),
    acl('ip,nw_dst=10.0.1.0/24'),
  ]) {
    t.same(bob.ask(refused), [
      { type: 'error', xid: 7, kind: 'flowModFailed.eperm', data: encode(OF13, refused) },
    ]);
  }
  t.match(alice.flows(), {
    length: 1,
    0: { tableId: 0, priority: 9, cookie: 5n, packets: 3n, match: cube('icmp') },
  });
  t.same(
    eve.flows().map(({ cookie }) => cookie),
    [5n],
  );
  bob.ask(flowMod({ command: FlowCommand.DELETE, tableId: ALL_TABLES }));
  t.same(
    [bob.flows(), [...agent.routes], dropped(parsePacket('in_port=2,icmp,nw_dst=10.0.1.1'))],
    [[], ['10.0.1.0/24'], true],
  );
});

t.test('what a router cannot do is refused with the fitting error', async (t) => {
  const { guestOf } = rig({ alice: { flowspace: [{ allow: { ip_dscp: [0, 10] } }] } });
  const alice = guestOf('alice');
  const mark = (dscp) => ({ instructions: hybrid.instructionsOf({ kind: 'permit', dscp }) });
  const cases = [
    [acl('ip', mark(10)), ''],
    [acl('ip', mark(46)), 'badAction.eperm'],
    [acl('ip', { ...mark(46), command: FlowCommand.MODIFY }), 'badAction.eperm'],
    [acl('ip', { tableId: 3 }), 'flowModFailed.badTableId'],
    [acl('ip', { instructions: { goto: 4 } }), 'badInstruction.badTableId'],
    [
      acl('ip', { instructions: { apply: [{ type: 'output', port: Port.FLOOD, maxLen: 0 }] } }),
      'badAction.badOutPort',
    ],
    [acl('ip', { idleTimeout: 5 }), 'flowModFailed.badTimeout'],
    [acl('udp', { flags: 2 }), 'flowModFailed.overlap'],
    [acl('arp'), 'badMatch.badValue'],
    [flowMod({ match: Match.ALL.with('metadata', 1) }), 'badMatch.badField'],
    [{ ...routeMod('10.0.0.0/8'), data: Buffer.from([0]) }, 'badRequest.badLen'],
    [{ ...routeMod('10.0.0.0/8'), experimenter: 0x1234 }, 'badRequest.badExperimenter'],
    [encodeRouterMessage({ type: 'status', changes: [route('10.9.0.0/16')] }), 'badRequest.badExpType'],
  ];
  for (const [message, expected] of cases) t.equal(alice.outcome(message), expected);
});

t.test('the quota counts routes and ACLs, also those under way, and not what failed', async (t) => {
  const { guestOf, agent } = rig({ alice: owning('10.0.1.0/24', { limits: { flows: 2 } }) });
  const alice = guestOf('alice');
  agent.refuses = ({ type }) => type === 'routeMod';
  alice.post(routeMod('10.0.1.1'));
  alice.post(acl('udp'));
  alice.post(acl('tcp'));
  t.equal(
    alice.outcome({ type: 'barrierRequest', xid: 8 }),
    'flowModFailed.tableFull,flowModFailed.unknown,done,barrierReply',
  );
  t.equal(alice.outcome(acl('tcp')), 'done');
  t.equal(alice.outcome(acl('tcp')), 'done', 'a replacement costs nothing');
  t.equal(alice.outcome(routeMod('10.0.1.1', 'delete')), 'done');
  t.equal(alice.outcome(acl('icmp')), 'flowModFailed.tableFull', 'a delete of nothing frees nothing');
});

t.test('a flood of requests keeps a bounded share of the agent', async (t) => {
  const { guestOf, agent, settle } = rig({ alice: owning('10.0.0.0/16') });
  const alice = guestOf('alice');
  settle();
  for (let n = 0; n < 1000; n++) alice.post(routeMod(`10.0.${n >> 8}.${n & 255}`));
  t.equal(agent.inbox.length, 256);
  settle();
  t.equal(agent.routes.size, 1000);
});

t.test('rules are withdrawn on opt-out, purge, removal, a foreign port and a failed list', async (t) => {
  const slices = { ...TWO, alice: { ...TWO.alice, topology: [{ switch: 'all', ports: [2, 3] }] } };
  const cases = {
    'opt-out': [({ reload }) => reload({ alice: owning('10.0.7.0/24') }), 'routeRemoved,flowRemoved'],
    purge: [({ router }) => router.slices.get('alice').purge(), 'routeRemoved,flowRemoved'],
    removal: [({ reload }) => reload({ bob: TWO.alice }), ''],
    'a foreign port': [({ say }) => say({ type: 'status', changes: [link(4)] }), 'routeRemoved'],
    'a failed list': [
      ({ agent, guestOf }) => {
        agent.refuses = ({ instructions }) => instructions?.goto === 4;
        guestOf('bob').ask(acl('udp'));
      },
      'flowRemoved',
    ],
  };
  for (const [name, [cause, told]] of Object.entries(cases)) {
    const world = rig(slices);
    const alice = world.guestOf('alice');
    alice.ask(routeMod('10.0.1.0/24'));
    alice.ask(acl('ip,nw_dst=10.0.1.0/24'));
    cause(world);
    world.settle();
    const left = [world.agent.routes.size > 0, world.dropped(parsePacket('in_port=2,ip,nw_dst=10.0.1.1'))];
    t.same(
      [alice.heard.map(({ type }) => type).join(), left],
      [told, [told === 'flowRemoved', told === 'routeRemoved']],
      name,
    );
  }
});
