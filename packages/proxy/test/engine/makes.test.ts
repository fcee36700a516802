/* Switches that are not Open vSwitch: what they say of themselves is used, and guests are offered no more. */
import * as of from '@flowprism/openflow';
import t from 'tap';
import { ALL, frame, LAYOUTS, match, Rig } from '../rig.ts';

const { ActionType13, flowMod, GroupType, InstructionType, Match, OF10, OF13, output, packetOut, Port } = of;
const Property = of.TablePropertyType;
const rule = (text, apply, fields = {}) =>
  flowMod({ match: text ? match(text) : Match.ALL, instructions: { apply }, ...fields });
const set = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
const portsOf = (actions) => actions.flatMap(({ port }) => port ?? []);
const WEB = { priority: 10, flowspace: [{ allow: 'tcp,tp_dst=80' }] };
const OVS = { description: { hardware: 'Open vSwitch' } };

function table(tableId, { next = [], lacks = [], metadata = false, readOnly = false } = {}) {
  const fields = of.FIELD_LIST.map(({ name }) => name).filter((name) => !readOnly && !lacks.includes(name));
  const actions = Object.keys(ActionType13).filter((name) => !readOnly && !lacks.includes(name));
  const bits = metadata ? -1n & (2n ** 64n - 1n) : 0n;
  const headers = fields.map((name) => of.oxmHeader(name));
  const properties = [
    { type: Property.INSTRUCTIONS, ids: readOnly ? [InstructionType.goto] : Object.values(InstructionType) },
    { type: Property.NEXT_TABLES, ids: next },
    { type: Property.APPLY_ACTIONS, ids: actions.map((name) => ActionType13[name]) },
    { type: Property.MATCH, ids: headers },
    { type: Property.APPLY_SETFIELD, ids: headers },
  ];
  return {
    tableId,
    name: '',
    metadataMatch: bits,
    metadataWrite: bits,
    config: 0,
    maxEntries: 99,
    properties,
  };
}
const withTables = (tables, settings = {}) => ({ facts: { tables }, settings });
const tablesUsed = (rig) =>
  [...new Set([...rig.table.values()].map(({ tableId }) => tableId))].sort((a, b) => a - b);

const CAMPUS = [
  table(0, { readOnly: true, next: [100] }),
  table(100, { next: [200], lacks: ['setQueue', 'ipv4_dst', 'decNwTtl'] }),
  table(200),
];

t.test('a read-only first table is passed over, and a setting can name another', async (t) => {
  for (const [settings, expected] of [
    [{}, 100],
    [{ table: 200 }, 200],
  ]) {
    const rig = new Rig({ a: ALL }, withTables(CAMPUS, settings));
    const guest = rig.guest('a');
    t.same(guest.errors(rule('tcp', [output(2)]), rule('udp', [output(2)])), []);
    t.same(tablesUsed(rig), [expected]);
    t.match(guest.flows(), [{ tableId: 0 }, { tableId: 0 }]);

    const fixed = flowMod({ priority: 0, instructions: { goto: 100 } });
    rig.table.set('fixed', { ...fixed, packets: 0n, bytes: 0n, durationSec: 0, durationNsec: 0 });
    t.same(rig.start(), [], 'a restart leaves the earlier table alone');
    t.equal(rig.usage('a').rules, 2);
  }
});

t.test('a switch that cannot be served says why', async (t) => {
  const serve = (tables, settings) => () => new Rig({ a: ALL }, withTables(tables, settings));
  t.throws(serve(CAMPUS, { table: 7 }), /name table 7, and the switch has only 0, 100, 200/);
  t.throws(serve(CAMPUS, { table: 0 }), /table 0 cannot apply an output action/);
  const portless = [table(0, { lacks: ['in_port'] })];
  t.throws(serve(portless, {}), /table 0 cannot match in_port.*table_features: ignore/);
  t.doesNotThrow(serve(portless, { tableFeatures: 'ignore' }));
});

t.test('guests are offered no more than the table has', async (t) => {
  const limited = { ...ALL, limits: { bandwidth: { min: '10%' } } };
  const rig = new Rig({ a: limited }, withTables(CAMPUS, { queues: new Map([['a', 1]]) }));
  const guest = rig.guest('a');
  const errors = guest.errors(
    rule('ip,nw_dst=10.0.0.1', [output(2)]),
    rule('ip', [set('ipv4_dst', 1), output(2)]),
    rule('ip', [{ type: 'decNwTtl' }, output(2)]),
  );
  t.same(errors, ['badMatch.badField', 'badAction.badSetType', 'badAction.badType']);
  t.same(rig.sent(), []);

  guest.send(rule('ip', [output(2)]));
  t.same(rig.sent()[0].instructions.apply, [output(2)], 'no queue is set on a switch that cannot');
  t.match(rig.driver.shortfalls(), [{ limit: 'bandwidth.min', reason: /no action that chooses a queue/ }]);
  const [{ actions }] = rig.guest('a', OF10).send({ type: 'featuresRequest' });
  t.equal(actions, 0xfff & ~(1 << of.ActionType10.SET_NW_DST));
  const [{ properties }] = guest.stats({ kind: 'tableFeatures', entries: [] });
  t.same(properties.find(({ type }) => type === Property.NEXT_TABLES).ids, []);
});

t.test('a 1.0 switch is believed about its actions and about ARP', async (t) => {
  const slices = { a: { priority: 1, flowspace: [{ allow: { nw_src: '10.0.0.0/8' } }] }, rest: ALL };
  const rig = new Rig(slices, { version: OF10 });
  const actions = 0xfff & ~(1 << of.ActionType10.SET_NW_TOS);
  rig.facts.features = { ...rig.facts.features, actions, capabilities: of.Capability.FLOW_STATS };
  rig.start();
  const guest = rig.guest('a');
  const [features] = guest.send({ type: 'featuresRequest' });
  t.same([features.actions, features.capabilities & of.Capability.ARP_MATCH_IP], [actions, 0]);
  t.same(guest.errors(rule('ip', [set('ip_dscp', 1), output(2)])), ['badAction.badType']);
  t.same(guest.errors(rule('arp', [output(2)])), []);
  t.notOk([...rig.table.values()].some((entry) => entry.match.has('arp_spa')));

  rig.packetIn('in_port=1,arp,arp_spa=10.0.0.1', { reason: of.PacketInReason.ACTION });
  t.same(portsOf(rig.sent().at(-1).actions), [2], 'the proxy sorts those packets itself');
  t.equal(guest.flows()[0].packets, 1n);
});

t.test('on pipeline, each table has its own fields', async (t) => {
  const tables = [
    table(0, { metadata: true, next: [1, 2, 5], lacks: ['udp_dst'] }),
    table(1, { next: [2, 5] }),
    table(2, { metadata: true, next: [5], lacks: ['tcp_dst'] }),
    table(5, { metadata: true }),
  ];
  const rig = new Rig({ rest: ALL }, withTables(tables));
  const rest = rig.guest('rest');
  const web = (tableId) => rule('tcp,tp_dst=80', [output(2)], { tableId });
  t.same(rest.errors(web(0), web(1), web(2), flowMod({ instructions: { goto: 1 } })), [
    'badMatch.badField',
    'flowModFailed.badTableId',
  ]);
  t.same(tablesUsed(rig), [0, 2, 5]);
  t.equal(
    rig.lookUp(Match.ALL.with('metadata', BigInt(rig.tables('rest').policy.id) << 48n), 2).instructions.goto,
    5,
  );

  // The first table cannot tell this slice's packets from the others.
  rig.reload({ rest: ALL, dns: { priority: 1, flowspace: [{ allow: 'udp,tp_dst=53' }] } });
  const dns = rig.guest('dns');
  const metadata = { value: 1n, mask: 1n };
  const later = { tableId: 1, cookie: 7n, match: Match.ALL.with('metadata', 1) };
  dns.send(
    flowMod({ instructions: { write: [output(3)], metadata, goto: 1 } }),
    flowMod({ ...later, instructions: { apply: [output(Port.CONTROLLER)] } }),
  );
  rig.sent();
  const packet = 'in_port=1,udp,tp_dst=53';
  rig.packetIn(packet, { cookie: rig.lookUp(packet).cookie, reason: of.PacketInReason.ACTION });
  t.same(portsOf(rig.sent()[0].actions), [3], 'so the proxy takes them through the tables');
  t.match(dns.take(), [{ type: 'packetIn', tableId: 1, cookie: 7n }]);
  t.same(rest.take(), []);
});

t.test('a rule that a 1.0 switch would make exact takes no packet of another slice', async (t) => {
  const link = 'in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=5,dl_vlan_pcp=0';
  const rig = new Rig(
    { web: { priority: 10, flowspace: [{ allow: { tcp_dst: 80 } }] }, rest: ALL },
    { version: OF10 },
  );
  const rest = rig.guest('rest');
  for (const type of ['0x86dd', '0x88cc']) {
    t.same(rest.errors(rule(`${link},dl_type=${type}`, [output(2)])), []);
    t.same(rig.sent(), [], `no entry gets above the proxy's for ${type}`);
  }
  rest.send(
    rule(`${link},dl_type=0x1234`, [output(2)], { priority: 1 }),
    rule('in_port=1', [output(3)], { priority: 2 }),
  );
  const entry = rig.lookUp(`${link},dl_type=0x1234`);
  t.same([entry.priority, portsOf(entry.instructions.apply)], [0xffff, [3]], 'it acts for the higher rule');
});

t.test("what an exact entry sends past the proxy's own is not forwarded a second time", async (t) => {
  const link = 'in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=5,dl_vlan_pcp=0';
  const ssh = 'tcp,nw_tos=0,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_src=9,tp_dst=22';
  const owning = (priority, allow) => ({ priority, flowspace: [{ allow }] });
  const beneath = { mine: owning(20, { vlan_vid: 5 }), other: owning(10, { tcp_dst: 80 }), rest: ALL };
  const beside = { mine: ALL, other: owning(10, { tcp_dst: '32768-65535' }) };
  for (const [slices, packet, facts] of [
    [beneath, `${link},ipv6`, {}],
    [beside, `${link},${ssh}`, {}],
    [beside, `${link},${ssh}`, OVS],
  ]) {
    for (const exact of [true, false]) {
      const rig = new Rig(slices, { version: OF10, facts });
      const guest = rig.guest('mine', exact ? OF10 : OF13);
      const play = () => {
        const { apply } = rig.lookUp(packet).instructions;
        rig.sent();
        rig.packetIn(packet, { reason: of.PacketInReason.ACTION });
        const byProxy = rig.sent().flatMap(({ actions }) => actions ?? []);
        return [...[apply, byProxy].map((actions) => portsOf(actions).includes(2)), guest.take().length];
      };
      const actions = [output(2), output(Port.CONTROLLER)];
      guest.send(rule('in_port=1', actions, { priority: 9 }));
      t.same(play(), [false, true, 1], `the proxy forwards ${packet}`);
      guest.send(rule(packet, exact ? actions : [], { priority: 1, exact: exact && packet.includes('tcp') }));
      t.same(play(), [true, false, 1], 'until an exact entry does');
    }
  }
});

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`on ${name}, a buffer is released without TABLE`, async (t) => {
    const slices = { a: { topology: [{ switch: 'all', ports: [1, 2, 3] }], flowspace: [{ allow: 'udp' }] } };
    const rig = new Rig(slices, layout);
    const guest = rig.guest('a', OF10);
    const flood = rule('', [{ type: 'setVlanVid', value: 5 }, output(Port.FLOOD)]);
    for (const command of [of.FlowCommand.ADD, of.FlowCommand.MODIFY]) {
      rig.packetIn('in_port=1,udp', { bufferId: 7 });
      t.same(guest.errors({ ...flood, command, bufferId: 7 }), []);
      const sent = rig.sent();
      t.same(
        sent.filter(({ bufferId }) => bufferId === 7),
        [sent.at(-1)],
        'once, and last',
      );
      t.same(portsOf(sent.at(-1).actions), [2, 3]);
    }
    t.equal(rig.config.missSendLen, of.WHOLE_PACKET);
  });
}

t.test('a packet-in that the switch has cut short still finds its owner', async (t) => {
  const rig = new Rig({ web: WEB, rest: ALL }, { version: OF10 });
  const [web, rest] = [rig.guest('web'), rig.guest('rest')];
  const whole = of.buildFrame(of.keyOf(match('tcp,tp_dst=80')), Buffer.alloc(500));
  rig.packetIn('in_port=1,tcp,tp_dst=80', {
    bufferId: 1,
    data: whole.subarray(0, 128),
    totalLen: whole.length,
  });
  t.same([web.take().length, rest.take().length], [1, 0]);
});

t.test('a cut frame that the switch may read as that of another slice reaches neither', async (t) => {
  const rig = new Rig({ web: WEB, rest: ALL }, { version: OF10 });
  const [web, rest] = [rig.guest('web'), rig.guest('rest')];
  const heard = (port) => {
    const tagged = of.buildFrame(of.keyOf(match(`dl_vlan=5,tcp,tp_dst=${port}`)), Buffer.alloc(500));
    const twice = Buffer.concat([tagged.subarray(0, 16), tagged.subarray(12)]);
    rig.packetIn('in_port=1', { bufferId: 1, data: twice.subarray(0, 128), totalLen: twice.length });
    return [web.take().length, rest.take().length];
  };
  t.same(
    [heard(80), heard(81)],
    [
      [0, 0],
      [0, 1],
    ],
  );
});

t.test('a first fragment is sent only by a slice that owns it with its ports and without', async (t) => {
  const data = frame('tcp,tp_dst=80');
  data[20] |= 0x20;
  const errors = (facts) =>
    new Rig({ web: WEB, rest: ALL }, { facts })
      .guest('rest')
      .errors(packetOut({ inPort: 1, data, actions: [output(2)] }));
  t.same(errors({}), ['badRequest.badPacket']);
  t.same(errors(OVS), [], 'Open vSwitch reads no ports there');
});

t.test('four groups', async (t) => {
  const facts = { groups: { types: 15, capabilities: 0, maxGroups: [4, 4, 4, 4], actions: [1, 1, 1, 1] } };
  const rig = new Rig({ web: WEB, rest: ALL }, { strategy: 'flat', facts });
  const [web, rest] = [rig.guest('web'), rig.guest('rest')];
  const bucket = { weight: 0, watchPort: Port.ANY, watchGroup: of.Group.ANY, actions: [output(Port.FLOOD)] };
  const group = (groupId) => ({
    type: 'groupMod',
    command: 0,
    groupType: GroupType.INDIRECT,
    groupId,
    buckets: [bucket],
  });
  t.same(
    [...web.errors(group(70), group(71)), ...rest.errors(group(70), group(71), group(72))],
    ['groupModFailed.outOfGroups'],
  );
  const groups = rig.sent();
  t.same(
    groups.map(({ groupId }) => groupId),
    [1, 2, 3, 4],
  );
  t.same(
    groups[0].buckets.flatMap(({ actions }) => portsOf(actions)),
    [1, 2, 3, 4],
    'a bucket that floods becomes several',
  );

  rest.send(rule('udp', [output(Port.FLOOD)]), rule('arp', [{ type: 'group', groupId: 71 }]));
  t.match(rig.sent(), [
    { instructions: { apply: { length: 4 } } },
    { instructions: { apply: [{ groupId: 4 }] } },
  ]);
  rig.answer = ({ kind }) => (kind === 'groupDesc' ? [{ kind, entries: groups }] : undefined);
  t.same(rig.start(), [], 'a restart changes nothing');
  Object.assign(rig.sink, { batches: [], complete: false });
  rig.start();
  t.same(
    rig.lookUp('arp').instructions.apply,
    [{ type: 'group', groupId: 4 }],
    'nor, for a group in use, one with no journal',
  );
});

t.test('the guard against aborts holds under any name, until a setting lifts it', async (t) => {
  const errors = (settings) =>
    new Rig({ a: { ...ALL, rewrites: 'anywhere' } }, { strategy: 'pipeline', settings })
      .guest('a')
      .errors(
        flowMod({ instructions: { write: [output(1)], goto: 1 } }),
        rule('dl_type=0x8847', [{ type: 'popMpls', ethType: 0x800 }], { tableId: 1 }),
      );
  t.same(errors({}), ['badAction.unsupportedOrder']);
  t.same(errors({ abortGuard: false }), []);
});

t.test('a switch with a journal keeps its strategy', async (t) => {
  const able = [table(0, { metadata: true, next: [1] }), table(1, { metadata: true })];
  const served = (tables) => {
    const rig = new Rig({ web: WEB, rest: ALL }, withTables(tables));
    rig.guest('web').send(rule('', [output(2)]));
    return rig;
  };
  for (const [first, then, strategy] of [
    [able, [], 'pipeline'],
    [[], able, 'flat'],
  ]) {
    const rig = served(first);
    rig.facts.tables = then;
    t.same([rig.start(), rig.driver.name, rig.usage('web').rules], [[], strategy, 1]);
  }

  const rig = served(able);
  const held = [...rig.table.keys()];
  rig.facts.tables = [table(0)];
  t.throws(
    () => rig.start(),
    /as pipeline, but now the switch describes one table; to carry them over, set strategy: flat/,
  );
  t.same([...rig.table.keys()], held);
  rig.settings = { ...rig.settings, strategy: 'flat', foreignFlows: 'keep' };
  rig.start();
  t.same(
    [tablesUsed(rig), portsOf(rig.lookUp('tcp,tp_dst=80').instructions.apply)],
    [[0], [2]],
    'a setting carries its rules over',
  );
  t.match(rig.guest('web', OF13).flows(), [{ match: Match.ALL }]);
});

t.test('on flat, a group cannot pass a packet to the controller of another slice', async (t) => {
  const groups = { types: 15, capabilities: 0, maxGroups: [99, 99, 99, 99], actions: [1, 1, 1, 1] };
  const group = (command, ...actions) => {
    const buckets = [{ weight: 0, watchPort: Port.ANY, watchGroup: of.Group.ANY, actions }];
    return { type: 'groupMod', command, groupType: GroupType.ALL, groupId: 1, buckets };
  };
  const [disguise, punt] = [set('eth_src', 2), output(Port.CONTROLLER)];
  const errors = (facts) => {
    const a = { priority: 1, rewrites: 'anywhere', flowspace: [{ allow: { eth_src: '00:00:00:00:00:01' } }] };
    const guest = new Rig({ a, rest: ALL }, { strategy: 'flat', facts: { groups, ...facts } }).guest('a');
    const uses = rule('', [disguise, { type: 'group', groupId: 1 }]);
    const add = guest.errors(group(0, output(2)), group(1, disguise, punt), group(1, punt), uses);
    return [...add, ...guest.errors(group(1, output(2)), uses, group(1, punt))];
  };
  t.same(errors({}), ['badAction.eperm', 'badAction.eperm', 'groupModFailed.eperm']);
  t.same(errors(OVS), [], 'Open vSwitch names the rule that led to the group');
});

t.test('a rule whose packets the proxy forwards does not idle out', async (t) => {
  const rig = new Rig(
    { a: { priority: 1, flowspace: [{ allow: { tcp_dst: 80 } }] }, rest: ALL },
    { version: OF10 },
  );
  const guest = rig.guest('a');
  guest.send(rule('', [output(2)], { idleTimeout: 2, flags: of.FlowFlag.SEND_FLOW_REM }));
  rig.advance(1500);
  rig.packetIn('in_port=1,tcp6,tp_dst=80', { reason: of.PacketInReason.ACTION });
  rig.advance(500);
  rig.expire(rig.lookUp('tcp,tp_dst=80'), of.RemovedReason.IDLE_TIMEOUT);
  rig.advance(1000);
  t.same([guest.take(), portsOf(rig.lookUp('tcp,tp_dst=80').instructions.apply)], [[], [2]]);
  rig.advance(4000);
  t.match(guest.take(), [{ type: 'flowRemoved', packets: 1n }], 'until they stop');
});

t.test('the proxy does not forward again what a rule has forwarded', async (t) => {
  const web = { priority: 1, flowspace: [{ allow: { in_port: 1, tcp_dst: 80 } }] };
  const rig = new Rig({ web, rest: ALL }, { version: OF10 });
  const rest = rig.guest('rest');
  rest.send(rule('', [output(3), output(Port.CONTROLLER)]));
  rig.sent();
  for (const port of [1, 2]) rig.packetIn(`in_port=${port},udp6`, { reason: of.PacketInReason.ACTION });
  t.match(rig.sent(), { length: 1, 0: { inPort: 1 } }, 'only port 1 sends its IPv6 past the rules');
  t.equal(rest.take().length, 2);
});

t.test('priority 0 in any tag takes no untagged frame on a 1.0 switch', async (t) => {
  const rig = new Rig(
    { low: { priority: 1, flowspace: [{ allow: { vlan_pcp: 0 } }] }, rest: ALL },
    { version: OF10 },
  );
  const anyTag = match('dl_vlan_pcp=0');
  for (const guest of [rig.guest('low'), rig.guest('low')]) guest.send(flowMod({ match: anyTag }));
  t.ok(
    [...rig.table.values()].every((entry) => !entry.match.has('vlan_pcp') || entry.match.fixes('vlan_vid')),
  );
  const alone = new Rig({ rest: ALL }, { version: OF10 });
  alone.guest('rest').send(flowMod({ match: anyTag }));
  t.equal(alone.usage('rest').flows, 1, 'where the tag decides nothing, the rule goes down as it is');
});

t.test(
  'a journal that names no strategy opens whole, and its entries are brought up to date in place',
  async (t) => {
    const rig = new Rig({ web: WEB, rest: ALL }, { version: OF10 });
    rig.guest('rest').send(rule('in_port=2,udp', [output(2), output(3)]));
    const stored = Buffer.concat(rig.sink.batches);
    const records = [];
    for (let at = 0, end; at < stored.length; at = end) {
      end = at + 8 + stored.readUInt32BE(at + 4);
      if (stored.readUInt16BE(at + 2) !== 0) records.push(stored.subarray(at, end));
    }
    rig.sink.batches = [Buffer.concat(records)];
    t.ok(rig.sink.batches[0].length < stored.length);
    rig.lookUp('in_port=2,udp').instructions = { apply: [output(2), output(3)] };

    t.match(rig.start(), { length: 1, 0: { command: of.FlowCommand.MODIFY_STRICT } });
    t.same(portsOf(rig.guest('rest').flows()[0].instructions.apply), [2, 3]);
  },
);
