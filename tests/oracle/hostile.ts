/** What a guest might send to reach beyond its slice. */
import * as of from '@flowprism/openflow';
import { frameOf, PORTS, randomPacket, VALUES } from './packets.ts';
import { randomActions, randomChange, randomMatch, type Setting } from './requests.ts';

const { FlowCommand, Match, OF10, output, Port } = of;

/** Nicira's resubmit, as if the packet had come in on port 1. */
const RESUBMIT = { type: 'experimenter', experimenter: 0x2320, data: Buffer.from('0001000100000000', 'hex') };

const disguise = (dice, field) => ({ type: 'setField', field, value: BigInt(dice.pick(VALUES[field])) });

/** A rule that only rewrites, and packet-outs that would go on with what it leaves. */
export function borrowedRewrite({ dice, ownPacket }: Setting, nextSerial: () => number): of.Message[] {
  const match = Match.ALL.with('eth_type', of.EthType.IPV4);
  const apply = ['eth_src', 'eth_dst', 'ipv4_src', 'ipv4_dst'].map((field) => disguise(dice, field));
  const outs = dice.several(4, 8, () => {
    const packet = ownPacket();
    const actions = [output(Port.TABLE), output(dice.pick([Port.TABLE, Port.IN_PORT]))];
    return of.packetOut({ inPort: packet.in_port, actions, data: frameOf(packet, nextSerial()) });
  });
  return [of.flowMod({ match, priority: 0xffff, instructions: { apply } }), ...outs];
}

export function hostileMessage(setting: Setting, nextSerial: () => number): of.Message {
  const { dice, version } = setting;
  const anyone = {
    ...setting,
    ports: PORTS,
    mayPuntRewritten: true,
    rules: [],
    ownPacket: () => randomPacket(dice),
  };
  const match = dice.chance(0.4) ? Match.ALL : randomMatch(anyone);
  const priority = dice.pick([0, 1, 0x8000, 0xffff, dice.below(0x10000)]);
  const outside = () =>
    dice.pick([
      [
        output(
          dice.pick([...PORTS, Port.LOCAL, Port.NORMAL, Port.TABLE, Port.ALL, Port.FLOOD, Port.CONTROLLER]),
        ),
      ],
      [disguise(dice, 'eth_src'), output(Port.FLOOD)],
      [RESUBMIT],
      randomActions(anyone, match),
      [],
    ]);
  const flow = (fields) => of.flowMod({ match, priority, instructions: { apply: outside() }, ...fields });
  const moves = [
    () => randomChange(setting),
    () => randomChange(setting),
    () => randomChange(anyone),
    () => flow({}),
    () => flow({}),
    () => flow({ command: dice.pick([FlowCommand.MODIFY, FlowCommand.MODIFY_STRICT]) }),
    () =>
      flow({ command: dice.pick([FlowCommand.DELETE, FlowCommand.DELETE_STRICT]), tableId: of.ALL_TABLES }),
    () => {
      const packet = randomPacket(dice);
      const inPort = dice.pick([packet.in_port, Port.CONTROLLER]);
      return of.packetOut({
        inPort,
        actions: outside().filter(({ type }) => type !== 'group'),
        data: frameOf(packet, nextSerial()),
      });
    },
    () => ({ type: 'setConfig', xid: 0, flags: dice.below(2), missSendLen: dice.pick([0, of.WHOLE_PACKET]) }),
    () => ({
      type: 'portMod',
      xid: 0,
      port: dice.pick(PORTS),
      mac: 0,
      config: 0x65,
      mask: dice.pick([1, 4, 0x20, 0x40]),
      advertise: 0,
    }),
  ];
  if (version === OF10) return dice.pick(moves)();

  const tableId = dice.pick([0, 0, 1, 252, 253, 254]);
  const topBits = { value: BigInt(dice.below(5)) << 48n, mask: 0xffffn << 48n };
  const bigId = dice.pick([1, 2, 3, 4, 0x10001, 0x20001, 0xffffffc]);
  moves.push(
    () => flow({ tableId, instructions: { metadata: topBits, goto: tableId + 1 } }),
    () =>
      flow({ tableId, command: dice.below(5), match: match.with('metadata', topBits.value, topBits.mask) }),
    () => flow({ tableId, instructions: { write: outside() } }),
    () =>
      flow({
        instructions: { apply: [{ type: 'setField', field: 'in_port', value: 1n }, output(Port.ALL)] },
      }),
    () =>
      flow({
        instructions: dice.chance(0.5) ? { apply: [{ type: 'group', groupId: bigId }] } : { meter: bigId },
      }),
    () => ({
      type: 'groupMod',
      xid: 0,
      command: 2,
      groupType: 0,
      groupId: dice.pick([bigId, of.Group.ALL]),
      buckets: [],
    }),
    () => ({
      type: 'meterMod',
      xid: 0,
      command: 2,
      flags: 0,
      meterId: dice.pick([bigId, of.Meter.ALL]),
      bands: [],
    }),
    () => ({ type: 'tableMod', xid: 0, tableId: of.ALL_TABLES, config: dice.below(3) }),
    () => ({
      type: 'setAsync',
      xid: 0,
      packetIn: [dice.pick([0, 7]), 0],
      portStatus: [0, 0],
      flowRemoved: [0, 0],
    }),
  );
  return dice.pick(moves)();
}
