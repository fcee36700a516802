import {
  ALL_TABLES,
  FlowCommand,
  GroupType,
  ModCommand,
  NO_BUFFER,
  PacketInReason,
  PortReason,
  RemovedReason,
  Role,
} from '../model/constants.ts';
import type { FlowMod, Message, StatsReply, StatsRequest } from '../model/messages.ts';
import type { FlowIdentity } from '../model/stats.ts';
import { packetKey } from '../packet/key.ts';
import { formatActions, formatInstructions } from './actions.ts';
import { formatDpid, formatHex, formatPort } from './addresses.ts';
import { formatKey, formatMatch } from './matches.ts';

/** A part of a line; falsy parts are left out. */
type Part = string | false | 0 | 0n | undefined;

/** One line for a trace or a log. Text from a peer is quoted, so that it cannot start another line. */
export function describe(message: Message): string {
  return [message.type, `xid=${formatHex(message.xid)}`, ...details(message)].filter(Boolean).join(' ');
}

function nameIn(names: Readonly<Record<string, number>>, value: number): string {
  return Object.keys(names).find((name) => names[name] === value) ?? String(value);
}

const table = (id: number) => `table=${id === ALL_TABLES ? 'all' : id}`;
const buffer = (id: number): Part => id !== NO_BUFFER && `buffer=${formatHex(id)}`;
const rule = (flow: FlowIdentity) =>
  `${table(flow.tableId)} priority=${flow.priority} ${formatMatch(flow.match)}`;
const frame = (data: Buffer): Part => data.length && `len=${data.length} ${formatKey(packetKey(data, 0))}`;

function flowModDetails(mod: FlowMod): Part[] {
  return [
    nameIn(FlowCommand, mod.command),
    rule(mod),
    (mod.cookie || mod.cookieMask) &&
      `cookie=${formatHex(mod.cookie)}${mod.cookieMask ? `/${formatHex(mod.cookieMask)}` : ''}`,
    mod.idleTimeout && `idle_timeout=${mod.idleTimeout}`,
    mod.hardTimeout && `hard_timeout=${mod.hardTimeout}`,
    mod.flags && `flags=${formatHex(mod.flags)}`,
    mod.command < FlowCommand.DELETE && buffer(mod.bufferId),
    mod.command < FlowCommand.DELETE && `actions=${formatInstructions(mod.instructions)}`,
  ];
}

function statsDetails({ body, more }: StatsRequest | StatsReply): Part[] {
  return [
    body.kind,
    'match' in body && `${table(body.tableId)} ${formatMatch(body.match)}`,
    'port' in body && `port=${formatPort(body.port)}`,
    'entries' in body && `entries=${body.entries.length}`,
    more && 'more',
  ];
}

function details(message: Message): Part[] {
  switch (message.type) {
    case 'hello':
      return [message.versions && `versions=${message.versions.join(',')}`];
    case 'error':
      return [message.kind];
    case 'experimenter':
      return [`id=${formatHex(message.experimenter)} subtype=${message.subtype}`];
    case 'featuresReply':
      return [`dpid=${formatDpid(message.dpid)} tables=${message.tables} buffers=${message.buffers}`];
    case 'setConfig':
    case 'getConfigReply':
      return [`flags=${formatHex(message.flags)} miss_send_len=${message.missSendLen}`];
    case 'packetIn':
      return [
        `${nameIn(PacketInReason, message.reason)} ${table(message.tableId)} in_port=${formatPort(message.inPort)}`,
        buffer(message.bufferId),
        frame(message.data),
      ];
    case 'packetOut':
      return [
        `in_port=${formatPort(message.inPort)}`,
        buffer(message.bufferId),
        frame(message.data),
        `actions=${formatActions(message.actions)}`,
      ];
    case 'flowMod':
      return flowModDetails(message);
    case 'flowRemoved':
      return [nameIn(RemovedReason, message.reason), rule(message), `packets=${message.packets}`];
    case 'portStatus':
      return [
        `${nameIn(PortReason, message.reason)} port=${formatPort(message.port.port)}`,
        `name=${JSON.stringify(message.port.name)}`,
        `config=${formatHex(message.port.config)} state=${formatHex(message.port.state)}`,
      ];
    case 'groupMod':
      return [
        `${nameIn(ModCommand, message.command)} group=${message.groupId} type=${nameIn(GroupType, message.groupType)}`,
        ...message.buckets.map((bucket) => `bucket=${formatActions(bucket.actions)}`),
      ];
    case 'meterMod':
      return [
        `${nameIn(ModCommand, message.command)} meter=${message.meterId}`,
        ...message.bands.map((band) => `band=${band.type}:${band.rate}`),
      ];
    case 'portMod':
      return [
        `port=${formatPort(message.port)} config=${formatHex(message.config)}/${formatHex(message.mask)}`,
      ];
    case 'tableMod':
      return [table(message.tableId), `config=${formatHex(message.config)}`];
    case 'statsRequest':
    case 'statsReply':
      return statsDetails(message);
    case 'queueConfigRequest':
    case 'queueConfigReply':
      return [`port=${formatPort(message.port)}`];
    case 'roleRequest':
    case 'roleReply':
      return [nameIn(Role, message.role), `generation=${message.generation}`];
    case 'setAsync':
    case 'getAsyncReply':
      return [
        `packet_in=${message.packetIn} port_status=${message.portStatus} flow_removed=${message.flowRemoved}`,
      ];
    default:
      return [];
  }
}
