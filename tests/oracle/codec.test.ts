/* The codec against two others: Open vSwitch's and os-ken's. */
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { keys, matches, matchesFor, messages, SEEDED } from '../../packages/openflow/test/arbitraries.ts';
import { ODD_FRAMES } from '../../packages/openflow/test/frames.ts';
import { mutate, seeded } from '../../packages/openflow/test/mutate.ts';
import { needs, startOvs } from '../support/index.ts';
import { Channel } from './channel.ts';

const { encode, flowMod, Match, OF10, OF13, output, Port } = of;
const NOT_IN_OVS = ['in_phy_port', 'pbb_isid', 'ipv6_exthdr'];
const protocol = (version) => ['-O', version === OF10 ? 'OpenFlow10' : 'OpenFlow13', '--no-names'];
const set = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
const tcp = Match.ALL.with('eth_type', 0x0800).with('ip_proto', 6);

/** Open vSwitch has 16-bit ports and 8-bit ARP opcodes, and widens a match on part of an absent VLAN tag. */
function suitsOvs(match) {
  const key = Match.ofKey(of.keyOf(match));
  const vid = match.get('vlan_vid');
  return (
    !NOT_IN_OVS.some((field) => match.has(field)) &&
    key.exact('in_port') < 0xff00 &&
    key.exact('arp_op') < 256 &&
    (!vid || vid.value >= 0x1000n || match.exact('vlan_vid') === 0) &&
    (key.exact('icmpv6_code') === 0 || !match.fields().some((field) => field.startsWith('ipv6_nd'))) &&
    // Its text parser takes an IPv6 mask that begins with a digit for a prefix length.
    !/:[\da-f]*\/(\d[\da-f]*)?:/.test(
      of.formatMatch(match).replace(/([\da-f]{2}:){5}[\da-f]{2}(?![\da-f:])/g, ''),
    )
  );
}

const INSTRUCTIONS = {
  [OF10]: {
    apply: [
      { type: 'setVlanVid', value: 5 },
      { type: 'setVlanPcp', value: 6 },
      ...[set('eth_src', 1), set('eth_dst', 2), set('ipv4_src', 3), set('ipv4_dst', 4), set('ip_dscp', 5)],
      { type: 'setTpSrc', value: 6 },
      { type: 'setTpDst', value: 7 },
      { type: 'popVlan' },
      { type: 'enqueue', port: 1, queueId: 2 },
      ...[output(Port.FLOOD, 0), output(Port.CONTROLLER, 99)],
    ],
  },
  [OF13]: {
    meter: 3,
    apply: [
      ...[
        { type: 'pushVlan', ethType: 0x88a8 },
        set('vlan_vid', 0x1005),
        set('vlan_pcp', 2),
        { type: 'popVlan' },
      ],
      ...[set('eth_src', 1), set('ipv4_dst', 4), set('ip_dscp', 5), set('tcp_src', 6), set('tunnel_id', 7)],
      ...[{ type: 'setNwTtl', ttl: 8 }, { type: 'decNwTtl' }, { type: 'setQueue', queueId: 9 }],
      ...[{ type: 'pushMpls', ethType: 0x8847 }, set('mpls_label', 0xfffff), { type: 'setMplsTtl', ttl: 10 }],
      ...[{ type: 'decMplsTtl' }, { type: 'popMpls', ethType: 0x0800 }, { type: 'group', groupId: 4 }],
    ],
    clear: true,
    write: [output(Port.CONTROLLER, 99)],
    metadata: { value: 0x10n, mask: 0xf0n },
    goto: 2,
  },
};

for (const version of [OF10, OF13]) {
  t.test(
    `version ${version}: a rule is the same to Open vSwitch as bytes and as text`,
    needs('ovs'),
    async (t) => {
      const ovs = await startOvs(t);
      const bridge = await ovs.addSwitch('s1');
      const channel = await Channel.open(bridge.mgmtSocket, version);
      const shared = version === OF10 ? matchesFor(OF10).filter(suitsOvs) : matches(suitsOvs);
      const mods = fc.sample(shared, SEEDED).map((match, priority) => flowMod({ match, priority }));
      mods.push(flowMod({ match: tcp, instructions: INSTRUCTIONS[version] }));
      if (version === OF13) {
        await channel.submit([
          { type: 'groupMod', xid: 0, command: 0, groupType: 0, groupId: 4, buckets: [] },
          {
            type: 'meterMod',
            xid: 0,
            command: 0,
            flags: 1,
            meterId: 3,
            bands: [{ type: 'drop', rate: 9, burst: 0 }],
          },
        ]);
      }
      const text = ({ priority, match, instructions }) =>
        `priority=${priority},${match.span ? of.formatMatch(match) : ''},actions=${of.formatInstructions(instructions)}`;
      const readBack = async () => (await channel.flows()).sort((a, b) => a.priority - b.priority).map(text);

      t.same(
        (await channel.submit(mods)).flatMap((error, index) =>
          error ? [`${error.kind} ${text(mods[index])}`] : [],
        ),
        [],
      );
      t.same(await readBack(), mods.map(text), 'our bytes come back');
      const fromBytes = await bridge.flows();
      await bridge.ofctl('del-flows');
      writeFileSync(join(ovs.dir, 'flows'), mods.map(text).join('\n'));
      await ovs.ofctl(...protocol(version), 'add-flows', 's1', join(ovs.dir, 'flows'));
      t.same(await bridge.flows(), fromBytes, 'our text makes the same rules');

      const requests = ['desc', 'table', 'port', 'queue', 'portDesc'];
      if (version === OF13)
        requests.push(
          'group',
          'groupDesc',
          'groupFeatures',
          'meter',
          'meterConfig',
          'meterFeatures',
          'tableFeatures',
        );
      const all = {
        port: Port.ANY,
        queueId: of.ALL_QUEUES,
        groupId: of.Group.ALL,
        meterId: of.Meter.ALL,
        entries: [],
      };
      const replies = Object.fromEntries(
        await Promise.all(requests.map(async (kind) => [kind, await channel.stats({ kind, ...all })])),
      );
      t.match(replies, {
        desc: [{ hardware: 'Open vSwitch' }],
        table: { 0: { active: mods.length } },
        port: { length: 5 },
      });
      t.same(replies.portDesc.map(({ port }) => port).sort(), [1, 2, 3, 4, Port.LOCAL].sort());
      if (version === OF10) return;
      t.match(replies, {
        group: [{ groupId: 4, references: 1 }],
        meter: [{ meterId: 3, flows: 1 }],
        meterConfig: [{ bands: [{ rate: 9 }] }],
      });
      const matchable = replies.tableFeatures[0].properties.find(
        ({ type }) => type === of.TablePropertyType.MATCH,
      ).ids;
      const basic = matchable.filter((header) => of.oxmField(header));
      t.same(
        basic,
        basic.map((header) =>
          of.oxmHeader(of.oxmField(header).name, of.isMaskable(of.oxmField(header).name)),
        ),
        'the same fields take masks',
      );
    },
  );
}

t.test('a 1.0 match of random bytes means what it means to Open vSwitch', needs('ovs'), async (t) => {
  const channel = await Channel.open((await (await startOvs(t)).addSwitch('s1')).mgmtSocket, OF10);
  const below = seeded(1);
  const pick = (...items) => items[below(items.length)];
  const mods = Array.from({ length: 1000 }, (_, priority) => {
    const bytes = encode(OF10, flowMod({ priority }));
    for (let at = 8; at < 48; at++) bytes[at] = below(256);
    bytes.writeUInt16BE(pick(0xffff, below(0x10000)), 26);
    bytes.writeUInt16BE(pick(0x0800, 0x0800, 0x0806, 0x8035, 0x86dd, 0x86dd, 0x8847, 0x1234), 30);
    bytes[33] = pick(1, 6, 17, 47, 58, 132);
    // An ICMP type or code above 255 matches nothing there, and has no place in the model.
    if (bytes[33] === 1 || bytes[33] === 58) bytes[44] = bytes[46] = 0;
    return bytes;
  });
  channel.peer.socket.write(Buffer.concat(mods));
  const held = (await channel.flows()).sort((a, b) => a.priority - b.priority);
  t.same(
    held.map(({ match }) => of.formatMatch(match)),
    mods.map((bytes) => of.formatMatch(of.decode(OF10, bytes).match)),
  );
});

t.test('ovs-ofctl prints what a controller sends', needs('ovs'), async (t) => {
  const bucket = { weight: 5, watchPort: Port.ANY, watchGroup: of.Group.ANY, actions: [output(6)] };
  const stats = (body) => ({ type: 'statsRequest', more: false, body });
  const timed = {
    cookie: 7n,
    idleTimeout: 1,
    hardTimeout: 2,
    priority: 3,
    bufferId: 4,
    outPort: 5,
    flags: 3,
    match: tcp,
  };
  const both = [
    [{ type: 'setConfig', flags: 1, missSendLen: 77 }, 'frags=drop miss_send_len=77'],
    [
      flowMod(timed),
      'ADD priority=3,tcp cookie:0x7 idle:1 hard:2 buf:0x4 out_port:5 send_flow_rem check_overlap',
    ],
    [
      of.packetOut({ bufferId: 9, inPort: 2, actions: [output(3)] }),
      'in_port=2 actions=output:3 buffer=0x00000009',
    ],
    [
      { type: 'portMod', port: 2, mac: 3, config: 1, mask: 5, advertise: 0x2020 },
      'port: 2: addr:00:00:00:00:00:03 config: PORT_DOWN mask: PORT_DOWN NO_RECV advertise: 1GB-FD AUTO_NEG',
    ],
    [
      stats({ ...flowMod({ tableId: 3, outPort: 4, match: tcp }), kind: 'aggregate' }),
      'table=3 out_port=4 tcp',
    ],
    [stats({ kind: 'port', port: 2 }), 'port_no=2'],
    [stats({ kind: 'queue', port: 2, queueId: 3 }), 'port=2 queue=3'],
    [{ type: 'queueConfigRequest', port: 2 }, 'port=2'],
    [{ type: 'roleRequest', role: of.Role.SLAVE, generation: 4n }, 'role=secondary'],
  ];
  const only13 = [
    [
      flowMod({ command: 3, tableId: 2, cookie: 1n, cookieMask: 3n, outGroup: 6 }),
      'DEL table:2 cookie:0x1/0x3',
    ],
    [
      { type: 'groupMod', command: 1, groupType: 1, groupId: 4, buckets: [bucket] },
      'MOD group_id=4,type=select,bucket=weight:5,actions=output:6',
    ],
    [
      {
        type: 'groupMod',
        command: 0,
        groupType: 3,
        groupId: 4,
        buckets: [{ ...bucket, weight: 0, watchPort: 7 }],
      },
      'type=ff,bucket=watch_port:7,',
    ],
    [
      {
        type: 'meterMod',
        command: 0,
        flags: 6,
        meterId: 2,
        bands: [{ type: 'dscpRemark', rate: 3, burst: 4, precedence: 5 }],
      },
      'ADD meter=2 pktps burst bands= type=dscp_remark rate=3 burst_size=4 prec_level=5',
    ],
    [{ type: 'tableMod', tableId: 3, config: 0 }, 'table_id=3'],
    [
      { type: 'setAsync', packetIn: [1, 2], portStatus: [2, 0], flowRemoved: [4, 0] },
      'PACKET_IN: no_match PORT_STATUS: delete FLOW_REMOVED: delete',
    ],
    [stats({ kind: 'group', groupId: 3 }), 'group_id=3'],
    [stats({ kind: 'meter', meterId: 3 }), 'meter=3'],
  ];
  for (const [version, cases] of [
    [OF10, both],
    [OF13, [...both, ...only13]],
  ]) {
    for (const [message, expected] of cases) {
      const printed = await run([
        'ovs-ofctl',
        'ofp-print',
        encode(version, { xid: 1, ...message }).toString('hex'),
      ]);
      t.match(printed.replace(/\s+/g, ' '), expected);
    }
  }
});

/** Our names for which os-ken's is not just the same in snake case. */
// prettier-ignore
const OS_KEN_NAMES = {
  dpid: 'datapath_id', buffers: 'n_buffers', tables: 'n_tables', port: 'port_no', current: 'curr', currentSpeed: 'curr_speed',
  packets: 'packet_count|tx_packets|packet_in_count|packet_band_count', bytes: 'byte_count|tx_bytes|byte_in_count|byte_band_count',
  errors: 'tx_errors', flows: 'flow_count', references: 'ref_count', active: 'active_count', lookups: 'lookup_count',
  matched: 'matched_count', rxFrameErrors: 'rx_frame_err', rxOverruns: 'rx_over_err', rxCrcErrors: 'rx_crc_err',
  manufacturer: 'mfr_desc', hardware: 'hw_desc', software: 'sw_desc', serial: 'serial_num', datapath: 'dp_desc',
  groupType: 'type', burst: 'burst_size', precedence: 'prec_level', maxMeters: 'max_meter', maxColors: 'max_color',
  generation: 'generation_id', minRate: 'rate', maxRate: 'rate', packetIn: 'packet_in_mask', portStatus: 'port_status_mask',
  flowRemoved: 'flow_removed_mask', subtype: 'exp_type',
};
/** What the tests above cover, or the two models shape differently. */
const NOT_COMPARED = [
  'type',
  'kind',
  'more',
  'match',
  'context',
  'instructions',
  'data',
  'mac',
  'ids',
  'versions',
];

function leaves(value, name = '') {
  if (typeof value !== 'object') return [[name, value]];
  return Object.entries(value).flatMap(([key, item]) =>
    NOT_COMPARED.includes(key) || (item?.[0]?.type && key === 'actions')
      ? []
      : leaves(item, Array.isArray(value) ? name : key),
  );
}

t.test("os-ken's parser reads what a switch sends", needs('os-ken'), async (t) => {
  const fromSwitch = /^(error|.*Reply|packetIn|flowRemoved|portStatus)$/;
  // os-ken parses the bodies of the vendors it knows and no others, and keeps one port for each number.
  const plain = (message) =>
    new Set(message.ports?.map(({ port }) => port)).size === (message.ports?.length ?? 0) &&
    !/experimenter/.test(JSON.stringify(message, (_, value) => (typeof value === 'bigint' ? 0 : value)));
  const samples = [OF10, OF13].flatMap((version) =>
    fc
      .sample(messages(version), { ...SEEDED, numRuns: 1500 })
      .filter(
        (message) =>
          fromSwitch.test(message.type) &&
          plain(message) &&
          !(version === OF10 && (message.type === 'roleReply' || message.body?.kind === 'portDesc')),
      )
      .map((message) => ({ version, message })),
  );
  const input = samples
    .map(({ version, message }) => `${encode(version, message).toString('hex')}\n`)
    .join('');
  const script = fileURLToPath(new URL('os_ken_parse.py', import.meta.url));
  const parsed = (await run(['/usr/bin/python3', script], { input })).trim().split('\n');
  const missing = new Set();
  let compared = 0;
  samples.forEach(({ version, message }, index) => {
    const theirs = new Set(JSON.parse(parsed[index]));
    for (const [name, value] of leaves(message)) {
      const converted = version === OF10 && /^(state|current|advertised|supported|peer|\w+Speed)$/.test(name);
      if (!value || value === of.NO_COOKIE || converted) continue;
      const names = [name.replace(/[A-Z]/g, '_$&').toLowerCase(), ...(OS_KEN_NAMES[name]?.split('|') ?? [])];
      const values = version === OF10 && /port/i.test(name) ? [value, value & 0xffff] : [value];
      if (!values.some((value) => names.some((name) => theirs.has(`${name}=${value}`)))) {
        missing.add(`${version} ${message.type} ${message.body?.kind ?? ''} ${name}`);
      }
      compared++;
    }
    if (message.type === 'error' && version === OF13) {
      const code = /^kind=OFP[A-Z]+_(\w+)/.exec([...theirs].at(-1))[1];
      assert.equal(code.replaceAll('_', ''), message.kind.split('.')[1].toUpperCase());
    }
  });
  t.same([...missing], []);
  t.ok(compared > 10_000, `${compared} fields of ${samples.length} messages`);
});

t.test('a frame has the key that Open vSwitch classifies it by', needs('ovs'), async (t) => {
  const ovs = await startOvs(t);
  const channel = await Channel.open((await ovs.addSwitch('s1')).mgmtSocket, OF13);
  const built = fc.sample(keys, SEEDED).map((key) => of.buildFrame(key));
  const odd = ODD_FRAMES.map((row) => row[1]);
  const below = seeded(2);
  const mutants = Array.from({ length: Number(process.env.FLOWPRISM_KEY_FRAMES ?? 1500) }, (_, index) =>
    mutate(index % 2 ? odd : built, below),
  );
  const frames = [...built, ...odd, ...mutants].filter((frame) => frame.length >= 14);

  // A rule that fixes every field of our key must catch the frame.
  const missed = [];
  for (const frame of frames) {
    const whole = Match.ofKey(of.packetKey(frame, 1));
    const unmatchable = (field) =>
      NOT_IN_OVS.includes(field) ||
      !of.hasPrerequisites(whole, field) ||
      (field.startsWith('ipv6_nd') && whole.exact('icmpv6_code') !== 0);
    const match = whole
      .fields()
      .filter(unmatchable)
      .reduce((rest, field) => rest.without(field), whole);
    const errors = await channel.submit([
      flowMod({ command: of.FlowCommand.DELETE }),
      flowMod({ match, cookie: 0xc0ffeen }),
    ]);
    const trace = await ovs.appctl('ofproto/trace', 's1', 'in_port=1', frame.toString('hex'));
    if (!trace.includes('cookie 0xc0ffee'))
      missed.push(
        `${frame.toString('hex')} ${errors[1]?.kind ?? ''}\n${of.formatMatch(match)}\n${trace.split('\n')[0]}`,
      );
  }
  t.same(missed.slice(0, 5), [], `${frames.length} frames`);
});
