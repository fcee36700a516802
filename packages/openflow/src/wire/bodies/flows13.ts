/** The 1.3 messages about flows and packets. */
import { IN_PORT } from '../../match/words.ts';
import { FlowCommand, FlowFlag, Port } from '../../model/constants.ts';
import type { FlowMod, FlowRemoved, PacketIn, PacketOut } from '../../model/messages.ts';
import type { FlowFilter, FlowStats } from '../../model/stats.ts';
import { after, atMost, padded, record, sized, tolerate, u16, u32, u64, u8 } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import { actions13 } from '../fields/actions13.ts';
import { instructions13 } from '../fields/instructions13.ts';
import { match13, readReported13 } from '../fields/matches.ts';
import type { Body } from './body.ts';

const command = atMost(u8, FlowCommand.DELETE_STRICT, 'flowModFailed.badCommand');
const flags = padded(atMost(u16, 2 * FlowFlag.NO_BYT_COUNTS - 1, 'flowModFailed.badFlags'), 2);

/** Spelled out, because a guest sends many. */
export const flowMod13: Layout<Body<FlowMod>> = {
  read: (reader) => ({
    cookie: reader.u64(),
    cookieMask: reader.u64(),
    tableId: reader.u8(),
    command: command.read(reader),
    idleTimeout: reader.u16(),
    hardTimeout: reader.u16(),
    priority: reader.u16(),
    bufferId: reader.u32(),
    outPort: reader.u32(),
    outGroup: reader.u32(),
    flags: flags.read(reader),
    match: match13.read(reader),
    instructions: instructions13.read(reader),
  }),
  write(writer, mod) {
    command.write(writer.u64(mod.cookie).u64(mod.cookieMask).u8(mod.tableId), mod.command);
    writer.u16(mod.idleTimeout).u16(mod.hardTimeout).u16(mod.priority);
    flags.write(writer.u32(mod.bufferId).u32(mod.outPort).u32(mod.outGroup), mod.flags);
    match13.write(writer, mod.match);
    instructions13.write(writer, mod.instructions);
  },
};

const removal = record<Omit<Body<FlowRemoved>, 'match'>>({
  cookie: u64,
  priority: u16,
  reason: u8,
  tableId: u8,
  durationSec: u32,
  durationNsec: u32,
  idleTimeout: u16,
  hardTimeout: u16,
  packets: u64,
  bytes: u64,
});

export const flowRemoved13: Layout<Body<FlowRemoved>> = {
  read: (reader) => Object.assign(removal.read(reader), readReported13(reader)),
  write(writer, removed) {
    removal.write(writer, removed);
    match13.write(writer, removed.match);
  },
};

const flowState = record<Omit<FlowStats, 'match' | 'instructions'>>({
  tableId: after(2, padded(u8, 1)),
  durationSec: u32,
  durationNsec: u32,
  priority: u16,
  idleTimeout: u16,
  hardTimeout: u16,
  flags: padded(u16, 4),
  cookie: u64,
  packets: u64,
  bytes: u64,
});

export const flowStats13 = sized<FlowStats>(0, {
  read(reader) {
    const flow = { ...flowState.read(reader), ...readReported13(reader) };
    const body = reader.part(reader.remaining);
    const instructions = tolerate(() => instructions13.read(body));
    return instructions ? { ...flow, instructions } : { ...flow, instructions: {}, opaque: true };
  },
  write(writer, flow) {
    flowState.write(writer, flow);
    match13.write(writer, flow.match);
    instructions13.write(writer, flow.instructions);
  },
});

export const flowFilter13 = record<FlowFilter>({
  tableId: padded(u8, 3),
  outPort: u32,
  outGroup: padded(u32, 4),
  cookie: u64,
  cookieMask: u64,
  match: match13,
});

const arrival = record({ bufferId: u32, totalLen: u16, reason: u8, tableId: u8, cookie: u64 });

export const packetIn13: Layout<Body<PacketIn>> = {
  read(reader) {
    const head = arrival.read(reader);
    const { match } = readReported13(reader);
    reader.skip(2);
    const inPort = match.maskAt(IN_PORT) === 0 ? Port.ANY : match.valueAt(IN_PORT) >>> 0;
    return { ...head, inPort, context: match.without('in_port'), data: reader.rest() };
  },
  write(writer, packet) {
    const match = packet.context.clone();
    match.put(IN_PORT, packet.inPort | 0, -1);
    arrival.write(writer, packet);
    match13.write(writer, match);
    writer.zeros(2).put(packet.data);
  },
};

export const packetOut13: Layout<Body<PacketOut>> = {
  read(reader) {
    const bufferId = reader.u32();
    const inPort = reader.u32();
    const length = reader.u16();
    reader.skip(6);
    return { bufferId, inPort, actions: actions13.read(reader.part(length)), data: reader.rest() };
  },
  write(writer, { bufferId, inPort, actions, data }) {
    const start = writer.u32(bufferId).u32(inPort).zeros(8).at;
    actions13.write(writer, actions);
    writer.close(start, -8).put(data);
  },
};
