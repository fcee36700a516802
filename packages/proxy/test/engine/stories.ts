/* Random lives of one switch: what two slices send, what the switch reports, and reloads in between. */
import {
  encode,
  FlowCommand,
  flowMod,
  Match,
  NO_BUFFER,
  OF10,
  OF13,
  OpenFlowError,
  output,
  packetOut,
  Port,
} from '@flowprism/openflow';
import fc from 'fast-check';
import { entryKey } from '../../src/engine/strategies/entry.ts';
import { frame, match } from '../rig.ts';

const { ADD, MODIFY_STRICT, DELETE_STRICT } = FlowCommand;
const WEB = {
  priority: 10,
  topology: [{ switch: 'all', ports: [1, 2, 3] }],
  flowspace: [{ deny: 'ip,nw_src=10.0.0.9' }, { allow: 'ip,nw_src=10.0.0.0/24' }],
  limits: { flows: 24 },
};
/** What `web` may be at the start, and after a reload. */
const WEBS = [
  WEB,
  { ...WEB, topology: [{ switch: 'all', ports: [1, 2] }], rewrites: 'anywhere' },
  { ...WEB, limits: { bandwidth: { min: '10%', dscp: 8 } } },
  { ...WEB, flowspace: [{ allow: 'ip,nw_src=10.0.0.0/24,vlan_vid=0' }, { allow: 'in_port=1,dl_vlan=5' }] },
  { ...WEB, flowspace: [{ allow: 'tcp,nw_src=10.0.0.1' }] },
  { ...WEB, flowspace: [{ 'read-only': 'all' }] },
];
export const webs = fc.constantFrom(...WEBS);
const SETTINGS = [{}, {}, { queues: new Map([['web', 3]]) }, { slowPath: ['set_eth_dst'] }];
const FACTS = [{}, { groups: { maxGroups: [99, 99, 99, 99] } }];
export const SLICES = ['web', 'rest'];
/** With `nw_src`, it leaves a 1.0 switch no wildcard. */
const POINT =
  'in_port=1,tcp,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=5,dl_vlan_pcp=0,ip_dscp=0,nw_dst=10.9.9.9,tp_src=1,tp_dst=80';

export const packetText = fc
  .tuple(
    fc.integer({ min: 1, max: 4 }),
    fc.constantFrom('10.0.0.1', '10.0.0.2', '10.0.0.9', '10.1.0.1'),
    fc.nat(1),
  )
  .map(([port, source, service]) => `in_port=${port},tcp,nw_src=${source},tp_dst=${80 + service}`);
const matches = fc.oneof(
  { weight: 5, arbitrary: packetText.map(match) },
  fc.constantFrom('ip,nw_src=10.0.0.0/29', 'arp', 'dl_vlan=5', 'in_port=2', 'ipv6').map(match),
  fc.constantFrom('tcp', 'tcp,nw_src=10.0.0.1', 'tcp,nw_src=10.0.0.1,vlan_vid=0', POINT).map(match),
  fc.constantFrom(Match.ALL, Match.ALL.with('metadata', 5)),
);
const ports = fc.oneof(
  { weight: 8, arbitrary: fc.integer({ min: 1, max: 4 }) },
  fc.constantFrom(Port.FLOOD, Port.CONTROLLER, Port.IN_PORT, Port.LOCAL, 0),
);
const actions = fc.array(
  fc.tuple(ports, fc.nat(0xffff)).map(([port, maxLen]) => output(port, maxLen)),
  { maxLength: 2 },
);
const setField = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
const rewrites = fc.constantFrom(
  setField('eth_dst', 0x020000000007),
  setField('ipv4_src', 0x0a000002),
  setField('ipv4_src', 0x0b000001),
  setField('ip_dscp', 8),
  setField('vlan_vid', 0x1005),
  { type: 'pushVlan', ethType: 0x8100 },
  { type: 'popVlan' },
  { type: 'setQueue', queueId: 3 },
  output(Port.CONTROLLER, 20),
  output(Port.FLOOD),
);
const instructions = fc.oneof(
  { weight: 4, arbitrary: actions.map((apply) => ({ apply })) },
  { weight: 4, arbitrary: fc.tuple(rewrites, actions).map(([first, rest]) => ({ apply: [first, ...rest] })) },
  fc.record(
    {
      write: actions,
      clear: fc.constant(true),
      goto: fc.nat(2),
      metadata: fc.constant({ value: 5n, mask: 7n }),
    },
    { requiredKeys: [] },
  ),
);
const bufferId = fc.oneof({ weight: 5, arbitrary: fc.constant(NO_BUFFER) }, fc.nat(2));
const rare = (usual, other) => fc.oneof({ weight: 9, arbitrary: fc.constant(usual) }, other);

const fromGuest = fc.oneof(
  {
    weight: 3,
    arbitrary: fc
      .record({
        command: rare(0, fc.nat(4)),
        tableId: rare(0, fc.nat(8)),
        priority: fc.constantFrom(0, 5, 5, 5, 5, 0xffff),
        match: matches,
        cookie: fc.oneof(fc.constant(7n), fc.bigInt({ min: 0n, max: 2n ** 64n - 1n })),
        idleTimeout: fc.constantFrom(0, 60),
        hardTimeout: fc.constantFrom(0, 100, 0xffff),
        flags: rare(0, fc.nat(3)).chain((flags) => fc.constantFrom(flags, flags | 1)),
        bufferId,
        instructions,
      })
      .map(flowMod),
  },
  fc
    .tuple(packetText, actions, bufferId, fc.constantFrom(1, 2, 4, Port.CONTROLLER, Port.ANY))
    .map(([packet, list, buffer, inPort]) =>
      packetOut({ inPort, actions: list, bufferId: buffer, data: frame(packet) }),
    ),
);
const damage = fc.tuple(fc.nat(200), fc.nat(255));
const step = fc.oneof(
  {
    weight: 30,
    arbitrary: fc.record({
      slice: fc.constantFrom(...SLICES),
      version: fc.constantFrom(OF10, OF13),
      message: fromGuest,
      damage: rare(undefined, damage),
      rejected: rare(false, fc.boolean()),
    }),
  },
  { weight: 8, arbitrary: fc.record({ packet: packetText, bufferId: fc.nat(2), reason: fc.nat(1) }) },
  // Of the entries that the switch was ever sent, so that some reports come late.
  {
    weight: 8,
    arbitrary: fc.record({
      removed: fc.nat(5),
      reason: fc.constantFrom(0, 0, 1, 2),
      damage: rare(undefined, damage),
    }),
  },
  { weight: 3, arbitrary: fc.record({ waitMs: fc.constantFrom(1000, 61_000, 101_000) }) },
  fc.record({ web: webs }),
);
export const stories = fc.record({
  web: fc.constantFrom(WEB, ...WEBS),
  settings: fc.constantFrom(...SETTINGS),
  facts: fc.constantFrom(...FACTS),
  steps: fc.array(step, { minLength: 40, maxLength: 120 }),
});

/** So few rules that they share entries, cover points, and are changed just as the switch times them out. */
const crowdedStep = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({
      slice: fc.constant('web'),
      version: fc.constantFrom(OF10, OF13),
      message: fc
        .record({
          command: fc.constantFrom(ADD, ADD, ADD, ADD, MODIFY_STRICT, DELETE_STRICT, DELETE_STRICT),
          priority: fc.constantFrom(5, 6),
          match: fc.constantFrom('tcp', 'tcp,nw_src=10.0.0.1', 'tcp,nw_src=10.0.0.1', POINT).map(match),
          idleTimeout: fc.constant(1),
          flags: fc.nat(1),
          instructions: fc
            .constantFrom([output(1)], [output(2)], [{ type: 'popVlan' }, output(2)])
            .map((apply) => ({ apply })),
        })
        .map(flowMod),
    }),
  },
  fc.record({ removed: fc.nat(2), reason: fc.constantFrom(0, 0, 2) }),
  fc.constant({ waitMs: 1000 }),
);
export const crowdedStories = fc.record({
  web: fc.constant({ priority: 10, flowspace: [{ allow: 'tcp,nw_src=10.0.0.1' }] }),
  steps: fc.array(crowdedStep, { minLength: 30, maxLength: 60 }),
});

export function wire({ version, message, damage }) {
  try {
    const bytes = encode(version, { ...message, xid: 77 });
    if (damage) bytes[8 + (damage[0] % (bytes.length - 8))] = damage[1];
    return bytes;
  } catch (error) {
    if (error instanceof OpenFlowError) return undefined;
    throw error;
  }
}

export function report(rig, { removed, reason, damage }) {
  const entry = rig.received
    .filter(({ type, command }) => type === 'flowMod' && command === 0)
    .at(-1 - removed);
  if (!entry) return;
  rig.table.delete(entryKey(entry));
  const counts = { packets: 3n, bytes: 2n ** 40n, durationSec: 1, durationNsec: 0 };
  rig.emit(
    wire({ version: rig.version, message: { ...entry, ...counts, type: 'flowRemoved', reason }, damage }),
  );
}
