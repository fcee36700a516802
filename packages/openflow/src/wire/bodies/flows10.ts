/** The 1.0 messages about flows and packets. */
import { Match } from '../../match/match.ts';
import {
  ALL_TABLES,
  FlowCommand,
  FlowFlag,
  Group,
  NO_COOKIE,
  PacketInReason,
  RemovedReason,
} from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { FlowMod, FlowRemoved, PacketIn, PacketOut } from '../../model/messages.ts';
import type { FlowFilter, FlowStats } from '../../model/stats.ts';
import {
  absent,
  after,
  atMost,
  converted,
  padded,
  record,
  rest,
  sized,
  tolerate,
  u16,
  u32,
  u64,
  u8,
} from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import { actions10, instructions10 } from '../fields/actions10.ts';
import { match10 } from '../fields/matches.ts';
import { port10 } from '../fields/ports.ts';
import type { Body } from './body.ts';

const SHARED_FLAGS = FlowFlag.SEND_FLOW_REM | FlowFlag.CHECK_OVERLAP;
const WIRE_EMERGENCY = 4;

const port = port10();
const command = atMost(u16, FlowCommand.DELETE_STRICT, 'flowModFailed.badCommand');

/** The flags that 1.3 adds are hints about counters, and are left out. */
const flags = converted(
  atMost(u16, SHARED_FLAGS | WIRE_EMERGENCY, 'flowModFailed.badFlags'),
  (bits) => (bits & SHARED_FLAGS) | (bits & WIRE_EMERGENCY ? FlowFlag.EMERGENCY : 0),
  (bits) => (bits & SHARED_FLAGS) | (bits & FlowFlag.EMERGENCY ? WIRE_EMERGENCY : 0),
);

/** A reason that only 1.3 has becomes the last one of 1.0, which is also the nearest. */
const reason = (last: number) => converted(u8, Number, (value) => Math.min(value, last));

function refuseFilters(cookieMask: bigint, outGroup: number): void {
  if (cookieMask !== 0n || outGroup !== Group.ANY) {
    throw new OpenFlowError(
      'flowModFailed.unsupported',
      'OpenFlow 1.0 cannot select flows by cookie or by group',
    );
  }
}

/** 1.0 names no table: a delete covers all of them, and the other commands mean the first. */
export const flowMod10: Layout<Body<FlowMod>> = {
  read(reader) {
    const { match, exact, icmpExcess } = match10.read(reader);
    const cookie = reader.u64();
    const verb = command.read(reader);
    const mod: Body<FlowMod> = {
      match,
      cookie,
      cookieMask: 0n,
      command: verb,
      tableId: verb >= FlowCommand.DELETE ? ALL_TABLES : 0,
      idleTimeout: reader.u16(),
      hardTimeout: reader.u16(),
      priority: reader.u16(),
      bufferId: reader.u32(),
      outPort: port.read(reader),
      outGroup: Group.ANY,
      flags: flags.read(reader),
      instructions: instructions10.read(reader),
    };
    const whole = exact ? { ...mod, exact } : mod;
    return icmpExcess ? { icmpExcess, ...whole } : whole;
  },
  write(writer, mod) {
    if (mod.tableId !== 0 && mod.tableId !== ALL_TABLES) {
      throw new OpenFlowError('flowModFailed.badTableId', `OpenFlow 1.0 cannot name table ${mod.tableId}`);
    }
    if (mod.command !== FlowCommand.ADD) {
      refuseFilters(mod.cookieMask, mod.command >= FlowCommand.DELETE ? mod.outGroup : Group.ANY);
    }
    match10.write(writer, mod);
    command.write(writer.u64(mod.cookie), mod.command);
    writer.u16(mod.idleTimeout).u16(mod.hardTimeout).u16(mod.priority).u32(mod.bufferId);
    port.write(writer, mod.outPort);
    flags.write(writer, mod.flags);
    instructions10.write(writer, mod.instructions);
  },
};

const removal = record<Omit<Body<FlowRemoved>, 'match'>>({
  cookie: u64,
  priority: u16,
  reason: padded(reason(RemovedReason.DELETE), 1),
  tableId: absent(0),
  durationSec: u32,
  durationNsec: u32,
  idleTimeout: padded(u16, 2),
  hardTimeout: absent(0),
  packets: u64,
  bytes: u64,
});

export const flowRemoved10: Layout<Body<FlowRemoved>> = {
  read(reader) {
    const matched = match10.read(reader);
    return Object.assign(removal.read(reader), matched);
  },
  write(writer, removed) {
    match10.write(writer, removed);
    removal.write(writer, removed);
  },
};

const flowTable = after(2, padded(u8, 1));
const flowState = record<Omit<FlowStats, 'tableId' | 'match' | 'instructions'>>({
  durationSec: u32,
  durationNsec: u32,
  priority: u16,
  idleTimeout: u16,
  hardTimeout: padded(u16, 6),
  flags: absent(0),
  cookie: u64,
  packets: u64,
  bytes: u64,
});

export const flowStats10 = sized<FlowStats>(0, {
  read(reader) {
    const flow = { tableId: flowTable.read(reader), ...match10.read(reader), ...flowState.read(reader) };
    const body = reader.part(reader.remaining);
    const instructions = tolerate(() => instructions10.read(body));
    return instructions ? { ...flow, instructions } : { ...flow, instructions: {}, opaque: true };
  },
  write(writer, flow) {
    flowTable.write(writer, flow.tableId);
    match10.write(writer, flow);
    flowState.write(writer, flow);
    instructions10.write(writer, flow.instructions);
  },
});

export const flowFilter10: Layout<FlowFilter> = converted(
  record<FlowFilter>({
    match: converted(
      match10,
      ({ match }) => match,
      (match) => ({ match }),
    ),
    tableId: padded(u8, 1),
    outPort: port,
    outGroup: absent<number>(Group.ANY),
    cookie: absent(0n),
    cookieMask: absent(0n),
  }),
  (filter) => filter,
  (filter) => {
    refuseFilters(filter.cookieMask, filter.outGroup);
    return filter;
  },
);

export const packetIn10 = record<Body<PacketIn>>({
  bufferId: u32,
  totalLen: u16,
  inPort: port,
  reason: padded(reason(PacketInReason.ACTION), 1),
  tableId: absent(0),
  cookie: absent(NO_COOKIE),
  context: absent(Match.ALL),
  data: rest,
});

export const packetOut10: Layout<Body<PacketOut>> = {
  read: (reader) => ({
    bufferId: reader.u32(),
    inPort: port.read(reader),
    actions: actions10.read(reader.part(reader.u16())),
    data: reader.rest(),
  }),
  write(writer, { bufferId, inPort, actions, data }) {
    port.write(writer.u32(bufferId), inPort);
    const start = writer.u16(0).at;
    actions10.write(writer, actions);
    writer.close(start, -2).put(data);
  },
};
