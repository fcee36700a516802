import { VLAN_PRESENT } from '../../match/fields.ts';
import type { FieldName } from '../../match/fields.ts';
import type { Action, Instructions } from '../../model/actions.ts';
import { EthType, Port } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import { converted } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';
import { readActionList } from './actions13.ts';
import { port10 } from './ports.ts';

export const ActionType10 = {
  OUTPUT: 0,
  SET_VLAN_VID: 1,
  SET_VLAN_PCP: 2,
  STRIP_VLAN: 3,
  SET_DL_SRC: 4,
  SET_DL_DST: 5,
  SET_NW_SRC: 6,
  SET_NW_DST: 7,
  SET_NW_TOS: 8,
  SET_TP_SRC: 9,
  SET_TP_DST: 10,
  ENQUEUE: 11,
  VENDOR: 0xffff,
} as const;
const Type = ActionType10;

const outPort = port10('badAction.badOutPort');
const setField = (field: FieldName, value: number): Action => ({
  type: 'setField',
  field,
  value: BigInt(value),
});

function within(value: number, mask: number, name: string): number {
  if (value & ~mask) throw new OpenFlowError('badAction.badArgument', `${value} is not a valid ${name}`);
  return value;
}

function readAction(type: number, body: Reader): Action {
  switch (type) {
    case Type.OUTPUT:
      return { type: 'output', port: outPort.read(body), maxLen: body.u16() };
    case Type.SET_VLAN_VID:
      return { type: 'setVlanVid', value: within(body.u16(), 0xfff, 'VLAN id') };
    case Type.SET_VLAN_PCP:
      return { type: 'setVlanPcp', value: within(body.u8(), 7, 'VLAN priority') };
    case Type.STRIP_VLAN:
      return { type: 'popVlan' };
    case Type.SET_DL_SRC:
      return setField('eth_src', body.u48());
    case Type.SET_DL_DST:
      return setField('eth_dst', body.u48());
    case Type.SET_NW_SRC:
      return setField('ipv4_src', body.u32());
    case Type.SET_NW_DST:
      return setField('ipv4_dst', body.u32());
    case Type.SET_NW_TOS:
      return setField('ip_dscp', within(body.u8(), 0xfc, 'ToS') >> 2);
    case Type.SET_TP_SRC:
      return { type: 'setTpSrc', value: body.u16() };
    case Type.SET_TP_DST:
      return { type: 'setTpDst', value: body.u16() };
    case Type.ENQUEUE: {
      const port = outPort.read(body);
      body.skip(6);
      return { type: 'enqueue', port, queueId: body.u32() };
    }
    case Type.VENDOR:
      return { type: 'experimenter', experimenter: body.u32(), data: body.rest() };
    default:
      throw new OpenFlowError('badAction.badType', `OpenFlow 1.0 has no action of type ${type}`);
  }
}

const begin = (writer: Writer, type: number) => writer.u16(type).u16(0);

function writeSetField(writer: Writer, field: FieldName, value: number): Writer {
  switch (field) {
    case 'eth_src':
    case 'eth_dst':
      return begin(writer, field === 'eth_src' ? Type.SET_DL_SRC : Type.SET_DL_DST).u48(value);
    case 'ipv4_src':
    case 'ipv4_dst':
      return begin(writer, field === 'ipv4_src' ? Type.SET_NW_SRC : Type.SET_NW_DST).u32(value);
    case 'ip_dscp':
      return begin(writer, Type.SET_NW_TOS).u8(value << 2);
    case 'vlan_vid':
      return begin(writer, Type.SET_VLAN_VID).u16(value & ~VLAN_PRESENT);
    case 'vlan_pcp':
      return begin(writer, Type.SET_VLAN_PCP).u8(value);
    case 'tcp_src':
    case 'udp_src':
      return begin(writer, Type.SET_TP_SRC).u16(value);
    case 'tcp_dst':
    case 'udp_dst':
      return begin(writer, Type.SET_TP_DST).u16(value);
    default:
      throw new OpenFlowError('badAction.badSetType', `OpenFlow 1.0 cannot set ${field}`);
  }
}

function writeAction(writer: Writer, action: Action): unknown {
  switch (action.type) {
    case 'output':
      outPort.write(begin(writer, Type.OUTPUT), action.port);
      return writer.u16(action.maxLen);
    case 'enqueue':
      outPort.write(begin(writer, Type.ENQUEUE), action.port);
      return writer.zeros(6).u32(action.queueId);
    case 'setField':
      return writeSetField(writer, action.field, Number(action.value));
    case 'setVlanVid':
      return begin(writer, Type.SET_VLAN_VID).u16(action.value);
    case 'setVlanPcp':
      return begin(writer, Type.SET_VLAN_PCP).u8(action.value);
    case 'setTpSrc':
      return begin(writer, Type.SET_TP_SRC).u16(action.value);
    case 'setTpDst':
      return begin(writer, Type.SET_TP_DST).u16(action.value);
    case 'popVlan':
      return begin(writer, Type.STRIP_VLAN);
    case 'experimenter':
      return begin(writer, Type.VENDOR).u32(action.experimenter).put(action.data);
    default:
      throw new OpenFlowError('badAction.badType', `OpenFlow 1.0 has no ${action.type} action`);
  }
}

/** SET_VLAN_VID adds a missing tag, so it stands for a push and the set-field after it. */
function isImpliedPush(action: Action, next: Action | undefined): boolean {
  return (
    action.type === 'pushVlan' &&
    action.ethType === EthType.VLAN &&
    next?.type === 'setField' &&
    next.field === 'vlan_vid'
  );
}

/** In 1.0 the queue is a part of each output. */
function onQueue(action: Action, queueId: number): Action {
  if (action.type !== 'output' || action.port === Port.CONTROLLER) return action;
  if (action.port > Port.MAX && action.port !== Port.IN_PORT && action.port !== Port.LOCAL) {
    throw new OpenFlowError('badAction.badQueue', 'OpenFlow 1.0 can choose a queue only on a single port');
  }
  return { type: 'enqueue', port: action.port, queueId };
}

export const actions10: Layout<readonly Action[]> = {
  read: (reader) => readActionList(reader, readAction),
  write(writer, actions) {
    let queueId: number | undefined;
    actions.forEach((action, index) => {
      if (action.type === 'setQueue') queueId = action.queueId;
      if (action.type === 'setQueue' || isImpliedPush(action, actions[index + 1])) return;
      const start = writer.at;
      writeAction(writer, queueId === undefined ? action : onQueue(action, queueId));
      writer.align(start).close(start, 2);
    });
  },
};

export const instructions10: Layout<Instructions> = converted(
  actions10,
  (apply): Instructions => ({ apply }),
  ({ apply = [], meter, clear, write, metadata, goto }) => {
    if (meter !== undefined || clear || write || metadata || goto !== undefined) {
      throw new OpenFlowError(
        'badInstruction.unsupInst',
        'OpenFlow 1.0 has no instruction but to apply actions',
      );
    }
    return apply;
  },
);
