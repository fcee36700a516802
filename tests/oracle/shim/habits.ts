/** What other makes of switch do that Open vSwitch does not. Each function gives one switch's worth of state. */
import * as of from '@flowprism/openflow';
import { LINK_FIELDS } from '../packets.ts';
import type { Habit } from './shim.ts';

const { EthType, FlowCommand, IpProto, NO_BUFFER, Port, TablePropertyType } = of;
const BUFFERS = 4096;

const withBody = (message, kind, change) =>
  message.type === 'statsReply' && message.body.kind === kind
    ? { ...message, body: { ...message.body, ...change(message.body) } }
    : message;
const actionsOf = ({ actions = [], instructions = {}, buckets = [] }) => [
  ...actions,
  ...(instructions.apply ?? []),
  ...(instructions.write ?? []),
  ...buckets.flatMap((bucket) => bucket.actions),
];
const toTable = (message) => actionsOf(message).some(({ port }) => port === Port.TABLE);
const writes = ({ type, command }) => type === 'flowMod' && command < FlowCommand.DELETE;

export function named(hardware: string): Habit {
  return { reply: (message) => withBody(message, 'desc', () => ({ manufacturer: 'another', hardware })) };
}

/** It keeps packets in buffers, and sends 128 bytes of a miss until it is told otherwise. */
export function buffering(version: of.Version, { dropsAtTable = false } = {}): Habit {
  const held = new Map<number, of.PacketIn>();
  let [lastId, missSendLen] = [0, 128];
  return {
    buffer: (id) => held.get(id),
    reply(message) {
      if (message.type === 'featuresReply') return { ...message, buffers: BUFFERS };
      if (message.type === 'getConfigReply') return { ...message, missSendLen };
      if (message.type !== 'packetIn') return message;
      held.set(++lastId, message);
      held.delete(lastId - BUFFERS);
      const missed = version === of.OF10 && message.reason === of.PacketInReason.NO_MATCH;
      return {
        ...message,
        bufferId: lastId,
        data: missed ? message.data.subarray(0, missSendLen) : message.data,
      };
    },
    request(message, ends, raw) {
      if (message.type === 'setConfig') return void (missSendLen = message.missSendLen);
      const names = message.type === 'packetOut' || writes(message);
      if (!names || message.bufferId === NO_BUFFER) return message;
      const packet = held.get(message.bufferId);
      held.delete(message.bufferId);
      if (!packet) {
        ends.complain(`an unknown buffer in ${of.describe(message)}`);
        return void ends.refuse('badRequest.bufferUnknown', raw);
      }
      const unbuffered = { ...message, bufferId: NO_BUFFER, data: packet.data };
      if (message.type === 'packetOut') return dropsAtTable && toTable(message) ? undefined : unbuffered;
      const actions = version === of.OF10 ? actionsOf(message) : [of.output(Port.TABLE)];
      ends.toSwitch(unbuffered);
      ends.toSwitch(of.packetOut({ xid: message.xid, inPort: packet.inPort, data: packet.data, actions }));
    },
  };
}

export function refusingIngress(): Habit {
  return {
    request(message, ends, raw) {
      const ingress = writes(message) ? message.match.exact('in_port') : undefined;
      if (!ingress || !actionsOf(message).some(({ port }) => port === ingress)) return message;
      ends.complain(`an output to the ingress port in ${of.describe(message)}`);
      ends.refuse('badAction.badOutPort', raw);
    },
  };
}

const [WILD_TRANSPORT, WILD_NETWORK] = [0xc0, 0x2fff20];

/** The wildcard bits of the fields that the packets of a 1.0 match do not have. */
function inapplicable(match: of.Match): number {
  const [type, proto] = [match.exact('eth_type'), match.exact('ip_proto')];
  if (type === EthType.ARP) return WILD_TRANSPORT;
  if (type !== EthType.IPV4) return type === undefined ? 0 : WILD_TRANSPORT | WILD_NETWORK;
  return [undefined, IpProto.TCP, IpProto.UDP, IpProto.ICMP].includes(proto) ? 0 : WILD_TRANSPORT;
}

/**
 * It reads IPv4 and ARP alone, and takes the fields that do not apply for exact. An entry that is then exact gets the top
 * priority and is listed in table 0; the others are listed in table 1.
 */
export function hashingExact(): Habit {
  const scratch = new DataView(new ArrayBuffer(of.MATCH10_LENGTH));
  const report = (bytes, at) => {
    const match = new of.Match();
    of.readMatch10(new DataView(bytes.buffer, bytes.byteOffset), at, match);
    const wildcards = bytes.readUInt32BE(at) & of.WILDCARDS10 & ~inapplicable(match);
    bytes.writeUInt32BE(wildcards, at);
    return wildcards;
  };
  return {
    request(message) {
      if (message.type !== 'flowMod') return message;
      const unread = inapplicable(message.match) & WILD_NETWORK ? message.match.fields() : [];
      const match = unread.reduce(
        (rest, name) => (LINK_FIELDS.includes(name) ? rest : rest.without(name)),
        message.match,
      );
      of.writeMatch10(scratch, 0, match, false);
      const exact = (scratch.getUint32(0) & ~inapplicable(match)) === 0;
      return { ...message, match, priority: exact ? 0xffff : message.priority };
    },
    wire(bytes) {
      if (bytes[1] === of.MessageType10.FLOW_REMOVED) report(bytes, 8);
      if (bytes[1] !== of.MessageType10.STATS_REPLY || bytes.readUInt16BE(8) !== of.StatsType.flow) return;
      for (let at = 12; at < bytes.length; at += bytes.readUInt16BE(at))
        bytes[at + 2] = report(bytes, at + 4) ? 1 : 0;
    },
  };
}

/** It has no TABLE port. Only a guest may ask for it, and that in a packet-out with its own frame. */
export function lackingTablePort(): Habit {
  return {
    request(message, ends, raw) {
      if (!toTable(message)) return message;
      if (message.bufferId !== NO_BUFFER) ends.complain(`TABLE in ${of.describe(message)}`);
      ends.refuse('badAction.badOutPort', raw);
    },
  };
}

export interface TableSpec {
  id: number;
  /** It holds one entry, which leads to the next table. */
  readOnly?: boolean;
  metadata?: boolean;
  lacksFields?: of.FieldName[];
  lacksActions?: (keyof typeof of.ActionType13)[];
}

/** It has only these tables, and says so. */
export function tables(specs: TableSpec[], count = specs.length): Habit {
  const describe = (real, { id, readOnly, metadata, lacksFields = [], lacksActions = [] }) => {
    const later = specs.map((spec) => spec.id).filter((other) => other > id);
    const stays = (type, entry) => {
      if (type >= TablePropertyType.WRITE_SETFIELD) return !readOnly;
      if (type >= TablePropertyType.MATCH)
        return !readOnly && !lacksFields.includes(of.oxmField(entry)?.name);
      if (type >= TablePropertyType.WRITE_ACTIONS)
        return !readOnly && !lacksActions.some((name) => of.ActionType13[name] === entry);
      if (type >= TablePropertyType.NEXT_TABLES)
        return (readOnly ? later.slice(0, 1) : later).includes(entry);
      return entry === of.InstructionType.goto ? later.length > 0 : !readOnly;
    };
    const bits = metadata ? 2n ** 64n - 1n : 0n;
    const properties = real.properties.map(({ type, ids }) => ({
      type,
      ids: ids.filter((each) => stays(type, each)),
    }));
    return { ...real, metadataMatch: bits, metadataWrite: bits, properties };
  };
  const faultOf = (message): of.ErrorKind | undefined => {
    const spec = specs.find(({ id }) => id === message.tableId);
    if (!spec)
      return writes(message) || message.tableId !== of.ALL_TABLES ? 'flowModFailed.badTableId' : undefined;
    if (spec.readOnly) return 'flowModFailed.eperm';
    const lacking = [...(spec.lacksFields ?? []), ...(spec.metadata ? [] : ['metadata'])];
    if (lacking.some((field) => message.match.has(field))) return 'badMatch.badField';
    const { goto } = message.instructions;
    if (goto !== undefined && !specs.some(({ id }) => id === goto)) return 'badInstruction.badTableId';
    return actionsOf(message).some(({ type }) => spec.lacksActions?.includes(type))
      ? 'badAction.badType'
      : undefined;
  };
  return {
    reply(message) {
      if (message.type === 'featuresReply') return { ...message, tables: count };
      return withBody(message, 'tableFeatures', ({ entries }) => ({
        entries: entries.flatMap((real) =>
          specs.filter(({ id }) => id === real.tableId).map((spec) => describe(real, spec)),
        ),
      }));
    },
    request(message, ends, raw) {
      const kind = message.type === 'flowMod' && faultOf(message);
      if (!kind) return message;
      // A guest's own metadata match is its own affair: on flat it goes down as it is.
      if (!message.match.has('metadata')) ends.complain(`${kind} for ${of.describe(message)}`);
      ends.refuse(kind, raw);
    },
  };
}

/** Its groups are numbered from 1, and any other id would crash it. */
export function fewGroups(most: number): Habit {
  return {
    reply: (message) => withBody(message, 'groupFeatures', () => ({ maxGroups: Array(4).fill(most) })),
    request(message, ends) {
      const ids = [message, ...actionsOf(message)].flatMap(({ groupId }) => groupId ?? []);
      if (ids.every((id) => (id >= 1 && id <= most) || id === of.Group.ALL)) return message;
      ends.complain(`a group id out of range in ${of.describe(message)}`);
    },
  };
}
