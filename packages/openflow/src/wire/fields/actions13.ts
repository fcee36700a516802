import { FIELDS, VLAN_PRESENT } from '../../match/fields.ts';
import type { FieldName } from '../../match/fields.ts';
import type { Action } from '../../model/actions.ts';
import { EthType } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';
import { oxmBytes, oxmField, oxmHeader } from './oxm.ts';

/** The wire number of each action that 1.3 has. */
export const ActionType13 = {
  output: 0,
  copyTtlOut: 11,
  copyTtlIn: 12,
  setMplsTtl: 15,
  decMplsTtl: 16,
  pushVlan: 17,
  popVlan: 18,
  pushMpls: 19,
  popMpls: 20,
  setQueue: 21,
  group: 22,
  setNwTtl: 23,
  decNwTtl: 24,
  setField: 25,
  pushPbb: 26,
  popPbb: 27,
  experimenter: 0xffff,
} as const;

type Name = keyof typeof ActionType13;

const NAMES = new Map<number, Name>(Object.entries(ActionType13).map(([name, type]) => [type, name as Name]));
const PUSHABLE = {
  pushVlan: [EthType.VLAN, EthType.QINQ] as number[],
  pushMpls: [EthType.MPLS, EthType.MPLS_MULTICAST] as number[],
  pushPbb: [EthType.PBB] as number[],
};
/** Not headers (section 7.2.5). Open vSwitch lets some be set, which would let a packet change its owner. */
const NOT_SETTABLE: readonly FieldName[] = ['in_port', 'in_phy_port', 'metadata', 'ipv6_exthdr'];

/** Both versions frame actions alike: a type, a length, and padding to 8 bytes. */
export function readActionList(reader: Reader, readAction: (type: number, body: Reader) => Action): Action[] {
  const actions: Action[] = [];
  while (reader.remaining > 0) {
    const body = reader.element(2, 8, 'badAction.badLen');
    const type = body.u16();
    body.skip(2);
    actions.push(readAction(type, body));
    body.skip(body.remaining & 7);
    body.finish();
  }
  return actions;
}

function readSetField(body: Reader): Action {
  const header = body.u32();
  const field = oxmField(header);
  if (!field || NOT_SETTABLE.includes(field.name)) {
    throw new OpenFlowError(
      'badAction.badSetType',
      `${field?.name ?? `field 0x${header.toString(16)}`} cannot be set`,
    );
  }
  if (header & 0x100)
    throw new OpenFlowError('badAction.badSetArgument', `set-field ${field.name} has a mask`);
  const bytes = oxmBytes(field);
  if ((header & 0xff) !== bytes || bytes > body.remaining || body.remaining - bytes > 7) {
    throw new OpenFlowError('badAction.badSetLen', `set-field ${field.name} has the wrong length`);
  }
  const value =
    bytes <= 6
      ? BigInt(body.bytes.readUIntBE(body.skip(bytes), bytes))
      : BigInt(`0x${body.take(bytes).toString('hex')}`);
  if (value > field.ones || (field.name === 'vlan_vid' && value < VLAN_PRESENT)) {
    throw new OpenFlowError('badAction.badSetArgument', `${field.name} cannot be set to ${value}`);
  }
  return { type: 'setField', field: field.name, value };
}

function readAction(wireType: number, body: Reader): Action {
  const type = NAMES.get(wireType);
  switch (type) {
    case undefined:
      throw new OpenFlowError('badAction.badType', `OpenFlow 1.3 has no action of type ${wireType}`);
    case 'output':
      return { type, port: body.u32(), maxLen: body.u16() };
    case 'setField':
      return readSetField(body);
    case 'group':
      return { type, groupId: body.u32() };
    case 'setQueue':
      return { type, queueId: body.u32() };
    case 'pushVlan':
    case 'pushMpls':
    case 'pushPbb':
    case 'popMpls': {
      const ethType = body.u16();
      if (type !== 'popMpls' && !PUSHABLE[type].includes(ethType)) {
        throw new OpenFlowError(
          'badAction.badArgument',
          `${type} cannot have ethertype 0x${ethType.toString(16)}`,
        );
      }
      return { type, ethType };
    }
    case 'setMplsTtl':
    case 'setNwTtl':
      return { type, ttl: body.u8() };
    case 'experimenter':
      return { type, experimenter: body.u32(), data: body.rest() };
    default:
      return { type };
  }
}

function writeSetField(writer: Writer, field: FieldName, value: bigint): void {
  writer.u32(oxmHeader(field));
  for (let shift = 8 * oxmBytes(FIELDS[field]) - 8; shift >= 0; shift -= 8) {
    writer.u8(Number((value >> BigInt(shift)) & 0xffn));
  }
}

function writeAction(writer: Writer, action: Action): void {
  if (!(action.type in ActionType13)) {
    throw new OpenFlowError('badAction.badType', `OpenFlow 1.3 has no ${action.type} action`);
  }
  const start = writer.at;
  writer.u16(ActionType13[action.type as Name]).u16(0);
  if (action.type === 'output') writer.u32(action.port).u16(action.maxLen);
  else if (action.type === 'setField') writeSetField(writer, action.field, action.value);
  else if (action.type === 'group') writer.u32(action.groupId);
  else if (action.type === 'setQueue') writer.u32(action.queueId);
  else if (action.type === 'experimenter') writer.u32(action.experimenter).put(action.data);
  else if ('ethType' in action) writer.u16(action.ethType);
  else if ('ttl' in action) writer.u8(action.ttl);
  writer.align(start).close(start, 2);
}

export const actions13: Layout<readonly Action[]> = {
  read: (reader) => readActionList(reader, readAction),
  write(writer, actions) {
    for (const action of actions) writeAction(writer, action);
  },
};
