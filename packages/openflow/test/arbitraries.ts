/** Random matches, actions and messages that a given version can say. */
import fc from 'fast-check';
import * as of from '../src/index.ts';
import { ERROR_CODES } from '../src/model/errors.ts';

const { FIELDS, FIELD_LIST, Match, OF10, Port } = of;

export const SEEDED = { seed: 1, numRuns: 300 };

const upTo = (max) => fc.integer({ min: 0, max });
const [u8, u16] = [upTo(0xff), upTo(0xffff)];
const u32 = fc.bigInt(0n, 0xffffffffn).map(Number);
const u64 = fc.bigInt(0n, 2n ** 64n - 1n);
const mac = fc.bigInt(0n, 2n ** 48n - 1n).map(Number);
const data = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes));
const name = fc.stringMatching(/^[a-zé0-9-]{0,7}$/);
const few = (item) => fc.array(item, { maxLength: 4 });
const record = (fields, requiredKeys?) => fc.record(fields, { noNullPrototype: true, requiredKeys });
const tagged = (tag, names, fields = {}) =>
  record({ [tag]: fc.constantFrom(...names.split(' ')), ...fields });
const typed = (names, fields?) => tagged('type', names, fields);
const all = (names, value) => Object.fromEntries(names.split(' ').map((field) => [field, value]));
const port = (version) =>
  fc.oneof(version === OF10 ? upTo(0xfeff) : u32, fc.constantFrom(Port.LOCAL, Port.CONTROLLER, Port.FLOOD));

/** The ethertypes and protocols that some field needs, and two that none does. */
const STACKS = [
  ...new Map(
    FIELD_LIST.flatMap((field) => of.prerequisites(field.name)).map((cube) => [cube.id(), cube]),
  ).values(),
  Match.ALL.with('eth_type', 0x1234),
  Match.ALL.with('eth_type', 0x0800).with('ip_proto', 47),
];

function maskOf(field) {
  if (!of.isMaskable(field.name)) return fc.constant(field.ones);
  const prefix = upTo(field.bits - 1).map((wild) => (field.ones >> BigInt(wild)) << BigInt(wild));
  return fc.oneof(fc.constant(field.ones), prefix, fc.bigInt(1n, field.ones));
}

/** Matches whose fields have their prerequisites, less the fields and masks that `allowed` refuses. */
export function matches(allowed = (_match) => true) {
  const choices = FIELD_LIST.map((field) =>
    fc.option(fc.tuple(fc.bigInt(0n, field.ones), maskOf(field)), { freq: 2 }),
  );
  return fc.tuple(fc.constantFrom(...STACKS), ...choices).map(([stack, ...chosen]) =>
    FIELD_LIST.reduce(
      (match, field, index) => {
        if (!chosen[index] || match.has(field.name) || !of.hasPrerequisites(match, field.name)) return match;
        const next = match.with(field.name, ...chosen[index]);
        return allowed(next) ? next : match;
      },
      allowed(stack) ? stack : Match.ALL,
    ),
  );
}

/** `vlan_vid=0/0x1000` is left out: 1.0 can say it, but it reads back in its usual form. */
const canonical10 = (match) => of.fitsMatch10(match) && match.get('vlan_vid')?.mask !== 0x1000n;
export const matchesFor = (version) => (version === OF10 ? matches(canonical10) : matches());

/** Keys that a frame without IPv6 extension headers can have. */
export const keys = matches((match) => {
  const key = Match.ofKey(of.keyOf(match));
  const [vid, type, proto] = ['vlan_vid', 'eth_type', 'ip_proto'].map((field) => key.exact(field));
  return (
    !['in_phy_port', 'metadata', 'tunnel_id', 'ipv6_exthdr'].some((field) => match.has(field)) &&
    (vid === 0 || vid >= of.VLAN_PRESENT) &&
    key.exact('arp_op') < 256 &&
    !(match.has('eth_type') && (type < 0x600 || type === 0x8100 || type === 0x88a8)) &&
    !(type === 0x86dd && match.has('ip_proto') && [0, 43, 44, 50, 51, 59, 60].includes(proto)) &&
    !([135, 136].includes(key.exact('icmpv6_type')) && key.exact('icmpv6_code') !== 0)
  );
}).map((match) => {
  const typed = match.has('eth_type') ? match : match.with('eth_type', of.EthType.NONE);
  return of.keyOf(
    typed.exact('eth_type') === 0x86dd && !typed.has('ip_proto') ? typed.with('ip_proto', 253) : typed,
  );
});

const setField = (names) =>
  fc.oneof(
    ...names.map((field) =>
      typed('setField', {
        field: fc.constant(field),
        value: fc.bigInt(field === 'vlan_vid' ? 0x1000n : 0n, FIELDS[field].ones),
      }),
    ),
  );
const vendorAction = typed('experimenter', { experimenter: u32, data: fc.constant(Buffer.from('12345678')) });
const PIPELINE_FIELDS = ['in_port', 'in_phy_port', 'metadata', 'ipv6_exthdr'];

const action10 = fc.oneof(
  typed('output', { port: port(OF10), maxLen: u16 }),
  typed('enqueue', { port: port(OF10), queueId: u32 }),
  typed('setVlanVid', { value: upTo(0xfff) }),
  typed('setVlanPcp', { value: upTo(7) }),
  typed('setTpSrc setTpDst', { value: u16 }),
  typed('popVlan'),
  setField(['eth_src', 'eth_dst', 'ipv4_src', 'ipv4_dst', 'ip_dscp']),
  vendorAction,
);
const action13 = fc.oneof(
  typed('output', { port: u32, maxLen: u16 }),
  setField(Object.keys(FIELDS).filter((field) => !PIPELINE_FIELDS.includes(field))),
  typed('group', { groupId: u32 }),
  typed('setQueue', { queueId: u32 }),
  typed('pushVlan', { ethType: fc.constantFrom(0x8100, 0x88a8) }),
  typed('pushMpls popMpls', { ethType: fc.constantFrom(0x8847, 0x8848) }),
  typed('pushPbb', { ethType: fc.constant(0x88e7) }),
  typed('setMplsTtl setNwTtl', { ttl: u8 }),
  typed('popVlan popPbb copyTtlOut copyTtlIn decMplsTtl decNwTtl'),
  vendorAction,
);

/** Every message of a version, with the fields that it lacks at the values that they decode to. */
export function messages(version) {
  const is10 = version === OF10;
  const only13 = (arbitrary, otherwise) => (is10 ? fc.constant(otherwise) : arbitrary);
  const only10 = (arbitrary, otherwise) => (is10 ? arbitrary : fc.constant(otherwise));
  const [match, ports, actions] = [matchesFor(version), port(version), few(is10 ? action10 : action13)];
  const instructions = is10
    ? record({ apply: actions })
    : record(
        {
          meter: u32,
          ...all('apply write', actions),
          clear: fc.constant(true),
          metadata: record(all('value mask', u64)),
          goto: u8,
        },
        [],
      );
  const counts = all('packets bytes', u64);
  const duration = all('durationSec durationNsec', u32);
  const newDuration = all('durationSec durationNsec', only13(u32, 0));
  const portDesc = record({
    port: ports,
    mac,
    name,
    config: is10 ? u32 : fc.constantFrom(0, 1, 0x65),
    state: upTo(is10 ? 3 : 7),
    ...all('current supported', only13(u32, 0x820)),
    ...all('advertised peer', is10 ? u16.map((bits) => bits & 0xf87f) : u32),
    ...all('currentSpeed maxSpeed', only13(u32, 1e6)),
  });
  const buckets = few(record({ weight: u16, watchPort: u32, watchGroup: u32, actions }));
  const limits = all('rate burst', u32);
  const bands = few(fc.oneof(typed('drop', limits), typed('dscpRemark', { ...limits, precedence: u8 })));
  const property = (types, id) => record({ type: fc.constantFrom(...types), ids: few(id) });
  const table = record({
    tableId: u8,
    name,
    ...all('metadataMatch metadataWrite', u64),
    ...all('config maxEntries', u32),
    properties: few(
      fc.oneof(property([0, 1, 2, 3, 4, 5, 6, 7], u8), property([8, 10, 12, 15], upTo(0x8000ffff))),
    ),
  });
  const kind = (names, fields?) => tagged('kind', names, fields);
  const entries = (names, entry) => kind(names, { entries: few(entry) });
  const vendorStats = kind('experimenter', { experimenter: u32, data });
  const filter = { outPort: ports, outGroup: only13(u32, of.Group.ANY), cookieMask: only13(u64, 0n), match };
  const timeouts = all('priority idleTimeout hardTimeout', u16);

  const requests = [
    kind('desc table portDesc'),
    kind('flow aggregate', { ...filter, tableId: u8, cookie: only13(u64, 0n) }),
    kind('port', { port: ports }),
    kind('queue', { port: ports, queueId: u32 }),
    vendorStats,
    ...(is10 ? [] : [kind('groupDesc groupFeatures meterFeatures'), kind('group', { groupId: u32 })]),
    ...(is10 ? [] : [kind('meter meterConfig', { meterId: u32 }), entries('tableFeatures', table)]),
  ];
  const portCounters =
    'rxPackets txPackets rxBytes txBytes rxDropped txDropped rxErrors txErrors rxFrameErrors rxOverruns rxCrcErrors collisions';
  const four = fc.array(u32, { minLength: 4, maxLength: 4 });
  const replies13 = [
    entries(
      'group',
      record({ ...all('groupId references', u32), ...counts, ...duration, buckets: few(record(counts)) }),
    ),
    entries('groupDesc', record({ groupType: upTo(3), groupId: u32, buckets })),
    kind('groupFeatures', { ...all('types capabilities', u32), maxGroups: four, actions: four }),
    entries(
      'meter',
      record({ ...all('meterId flows', u32), ...counts, ...duration, bands: few(record(counts)) }),
    ),
    entries('meterConfig', record({ flags: u16, meterId: u32, bands })),
    kind('meterFeatures', {
      ...all('maxMeters bandTypes capabilities', u32),
      ...all('maxBands maxColors', u8),
    }),
    entries('tableFeatures', table),
  ];
  const replies = [
    kind('desc', all('manufacturer hardware software serial datapath', name)),
    kind('aggregate', { ...counts, flows: u32 }),
    entries(
      'flow',
      record({
        tableId: u8,
        match,
        ...timeouts,
        ...counts,
        ...duration,
        flags: only13(u16, 0),
        cookie: u64,
        instructions,
      }),
    ),
    entries(
      'table',
      record({
        tableId: u8,
        active: u32,
        ...all('lookups matched', u64),
        ...(is10 && { name, ...all('wildcards maxEntries', u32) }),
      }),
    ),
    entries('port', record({ port: ports, ...all(portCounters, u64), ...newDuration })),
    entries('queue', record({ port: ports, queueId: u32, ...counts, errors: u64, ...newDuration })),
    entries('portDesc', portDesc),
    vendorStats,
    ...(is10 ? [] : replies13),
  ];

  const kinds = Object.entries(ERROR_CODES).flatMap(([type, codes]) =>
    codes.map((code) => `${type}.${code}`),
  );
  const pair = fc.tuple(u32, u32);
  const queue = record({ queueId: u32, port: only13(u32, 7), minRate: u16, ...(!is10 && { maxRate: u16 }) }, [
    'queueId',
    'port',
  ]);
  const bodies13 = [
    typed('groupMod', { command: upTo(2), groupType: upTo(3), groupId: u32, buckets }),
    typed('meterMod', { command: upTo(2), flags: u16, meterId: u32, bands }),
    typed('tableMod', { tableId: u8, config: u32 }),
    typed('getAsyncRequest'),
    typed('setAsync getAsyncReply', all('packetIn portStatus flowRemoved', pair)),
  ];
  const bodies = [
    record({ type: fc.constant('hello'), versions: fc.subarray([1, 4, 6, 31, 32, 200]) }, ['type']),
    typed('error', {
      kind: fc.constantFrom(...(is10 ? [...kinds.slice(0, 11), 'flowModFailed.unsupported'] : kinds)),
      data,
    }),
    typed('echoRequest echoReply', { data }),
    typed('experimenter', { experimenter: u32.filter((id) => id !== 0x2320), subtype: u32, data }),
    typed('featuresRequest getConfigRequest barrierRequest barrierReply'),
    typed('featuresReply', {
      dpid: u64,
      buffers: u32,
      tables: u8,
      auxiliaryId: only13(u8, 0),
      capabilities: upTo(7),
      actions: only10(u32, 0),
      ports: only10(few(portDesc), []),
    }),
    typed('setConfig getConfigReply', all('flags missSendLen', u16)),
    typed('packetIn', {
      bufferId: u32,
      totalLen: u16,
      inPort: ports,
      reason: upTo(is10 ? 1 : 2),
      tableId: only13(u8, 0),
      cookie: only13(u64, of.NO_COOKIE),
      context: only13(
        u64.map((value) => Match.ALL.with('metadata', value)),
        Match.ALL,
      ),
      data,
    }),
    typed('flowRemoved', {
      match,
      ...timeouts,
      ...counts,
      ...duration,
      cookie: u64,
      reason: upTo(2),
      tableId: only13(u8, 0),
      hardTimeout: only13(u16, 0),
    }),
    typed('portStatus', { reason: upTo(2), port: portDesc }),
    typed('packetOut', { bufferId: u32, inPort: ports, actions, data }),
    typed('flowMod', {
      ...filter,
      ...timeouts,
      command: upTo(4),
      tableId: u8,
      cookie: u64,
      bufferId: u32,
      flags: is10 ? fc.constantFrom(0, 1, 2, 3, of.FlowFlag.EMERGENCY) : upTo(31),
      instructions,
    }).map((mod) =>
      is10 ? { ...mod, tableId: mod.command >= of.FlowCommand.DELETE ? of.ALL_TABLES : 0 } : mod,
    ),
    typed('portMod', { port: ports, mac, config: u32, mask: u32, advertise: upTo(0x7f) }),
    typed('statsRequest', { more: fc.boolean(), body: fc.oneof(...requests) }),
    ...replies.map((body) => typed('statsReply', { more: fc.boolean(), body })),
    typed('queueConfigRequest', { port: ports }),
    typed('queueConfigReply', { port: only13(u32, 7), queues: few(queue) }),
    typed('roleRequest roleReply', {
      role: fc.integer({ min: is10 ? 1 : 0, max: 3 }),
      generation: only13(u64, 0n),
    }),
    ...(is10 ? [] : bodies13),
  ];
  return fc.tuple(fc.oneof(...bodies), u32).map(([body, xid]) => ({ ...body, xid }));
}
