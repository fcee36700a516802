/** The messages of each version, with the layout of what follows the header. */
import { Capability } from '../model/constants.ts';
import type { FeaturesReply } from '../model/messages.ts';
import type { Body, MessageTable } from './bodies/body.ts';
import { flowMod10, flowRemoved10, packetIn10, packetOut10 } from './bodies/flows10.ts';
import { flowMod13, flowRemoved13, packetIn13, packetOut13 } from './bodies/flows13.ts';
import { groupMod, meterMod } from './bodies/groups.ts';
import { features10, portDesc10, portDesc13, queueConfig10, queueConfig13 } from './bodies/ports.ts';
import { experimenter13, hello, role13, vendor10 } from './bodies/session.ts';
import { statsReply10, statsReply13, statsRequest10, statsRequest13 } from './bodies/stats.ts';
import { absent, list, masked, padded, record, rest, u16, u32, u48, u64, u8 } from './bytes/layout.ts';
import type { Layout } from './bytes/layout.ts';
import { errorKind10, errorKind13 } from './fields/error-codes.ts';
import { port10 } from './fields/ports.ts';
import { MessageType10 as Type10, MessageType13 as Type13 } from './message-types.ts';

const nothing = record<object>({});
const echo = record({ data: rest });
const config = record({ flags: u16, missSendLen: u16 });
const byRole: Layout<readonly [number, number]> = {
  read: (reader) => [reader.u32(), reader.u32()],
  write: (writer, [master, slave]) => writer.u32(master).u32(slave),
};
const asyncConfig = record({ packetIn: byRole, portStatus: byRole, flowRemoved: byRole });

const shared = {
  hello: [Type13.HELLO, hello],
  echoRequest: [Type13.ECHO_REQUEST, echo],
  echoReply: [Type13.ECHO_REPLY, echo],
  featuresRequest: [Type13.FEATURES_REQUEST, nothing],
  getConfigRequest: [Type13.GET_CONFIG_REQUEST, nothing],
  getConfigReply: [Type13.GET_CONFIG_REPLY, config],
  setConfig: [Type13.SET_CONFIG, config],
} as const;

const featuresReply10 = record<Body<FeaturesReply>>({
  dpid: u64,
  buffers: u32,
  tables: padded(u8, 3),
  auxiliaryId: absent(0),
  // The bit that says GROUP_STATS in 1.3 says STP here.
  capabilities: masked(u32, ~(Capability.GROUP_STATS | Capability.PORT_BLOCKED)),
  actions: u32,
  ports: list(portDesc10),
});

const featuresReply13 = record<Body<FeaturesReply>>({
  dpid: u64,
  buffers: u32,
  tables: u8,
  auxiliaryId: padded(u8, 2),
  capabilities: padded(masked(u32, ~Capability.ARP_MATCH_IP), 4),
  actions: absent(0),
  ports: absent<FeaturesReply['ports']>([]),
});

export const MESSAGES10: MessageTable = {
  ...shared,
  error: [Type10.ERROR, record({ kind: errorKind10, data: rest })],
  experimenter: [Type10.VENDOR, vendor10],
  featuresReply: [Type10.FEATURES_REPLY, featuresReply10],
  packetIn: [Type10.PACKET_IN, packetIn10],
  flowRemoved: [Type10.FLOW_REMOVED, flowRemoved10],
  portStatus: [Type10.PORT_STATUS, record({ reason: padded(u8, 7), port: portDesc10 })],
  packetOut: [Type10.PACKET_OUT, packetOut10],
  flowMod: [Type10.FLOW_MOD, flowMod10],
  portMod: [
    Type10.PORT_MOD,
    record({
      port: port10('portModFailed.badPort'),
      mac: u48,
      config: u32,
      mask: u32,
      advertise: padded(features10, 4),
    }),
  ],
  statsRequest: [Type10.STATS_REQUEST, statsRequest10],
  statsReply: [Type10.STATS_REPLY, statsReply10],
  barrierRequest: [Type10.BARRIER_REQUEST, nothing],
  barrierReply: [Type10.BARRIER_REPLY, nothing],
  queueConfigRequest: [
    Type10.QUEUE_GET_CONFIG_REQUEST,
    record({ port: padded(port10('queueOpFailed.badPort'), 2) }),
  ],
  queueConfigReply: [Type10.QUEUE_GET_CONFIG_REPLY, queueConfig10],
};

export const MESSAGES13: Required<MessageTable> = {
  ...shared,
  error: [Type13.ERROR, record({ kind: errorKind13, data: rest })],
  experimenter: [Type13.EXPERIMENTER, experimenter13],
  featuresReply: [Type13.FEATURES_REPLY, featuresReply13],
  packetIn: [Type13.PACKET_IN, packetIn13],
  flowRemoved: [Type13.FLOW_REMOVED, flowRemoved13],
  portStatus: [Type13.PORT_STATUS, record({ reason: padded(u8, 7), port: portDesc13 })],
  packetOut: [Type13.PACKET_OUT, packetOut13],
  flowMod: [Type13.FLOW_MOD, flowMod13],
  groupMod: [Type13.GROUP_MOD, groupMod],
  portMod: [
    Type13.PORT_MOD,
    record({ port: padded(u32, 4), mac: padded(u48, 2), config: u32, mask: u32, advertise: padded(u32, 4) }),
  ],
  tableMod: [Type13.TABLE_MOD, record({ tableId: padded(u8, 3), config: u32 })],
  statsRequest: [Type13.MULTIPART_REQUEST, statsRequest13],
  statsReply: [Type13.MULTIPART_REPLY, statsReply13],
  barrierRequest: [Type13.BARRIER_REQUEST, nothing],
  barrierReply: [Type13.BARRIER_REPLY, nothing],
  queueConfigRequest: [Type13.QUEUE_GET_CONFIG_REQUEST, record({ port: padded(u32, 4) })],
  queueConfigReply: [Type13.QUEUE_GET_CONFIG_REPLY, queueConfig13],
  roleRequest: [Type13.ROLE_REQUEST, role13],
  roleReply: [Type13.ROLE_REPLY, role13],
  getAsyncRequest: [Type13.GET_ASYNC_REQUEST, nothing],
  getAsyncReply: [Type13.GET_ASYNC_REPLY, asyncConfig],
  setAsync: [Type13.SET_ASYNC, asyncConfig],
  meterMod: [Type13.METER_MOD, meterMod],
};
