import type { Action, Instructions } from '../../model/actions.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';
import { actions13 } from './actions13.ts';

export const InstructionType = { goto: 1, metadata: 2, write: 3, apply: 4, clear: 5, meter: 6 } as const;
const Type = InstructionType;
const EXPERIMENTER = 0xffff;

type Mutable<T> = { -readonly [Name in keyof T]: T[Name] };

function readInstruction(type: number, body: Reader, into: Mutable<Instructions>): void {
  if (type === EXPERIMENTER)
    throw new OpenFlowError('badInstruction.badExperimenter', 'an experimenter instruction');
  if (type < Type.goto || type > Type.meter) {
    throw new OpenFlowError('badInstruction.unknownInst', `there is no instruction of type ${type}`);
  }
  const argument = body.u32();
  if (type === Type.goto) into.goto = argument >>> 24;
  else if (type === Type.meter) into.meter = argument;
  else if (type === Type.metadata) into.metadata = { value: body.u64(), mask: body.u64() };
  else if (type === Type.clear) into.clear = true;
  else into[type === Type.apply ? 'apply' : 'write'] = actions13.read(body);
  body.finish();
}

function writeActions(writer: Writer, type: number, actions: readonly Action[]): void {
  const start = writer.at;
  actions13.write(writer.u16(type).zeros(6), actions);
  writer.close(start, 2);
}

/** Read in any order; written in the order in which a switch runs them. */
export const instructions13: Layout<Instructions> = {
  read(reader) {
    const instructions: Mutable<Instructions> = {};
    for (let seen = 0; reader.remaining > 0;) {
      const body = reader.element(2, 8, 'badInstruction.badLen');
      const type = body.u32() >>> 16;
      readInstruction(type, body, instructions);
      if (seen & (1 << type))
        throw new OpenFlowError('badInstruction.unsupInst', `instruction ${type} is there twice`);
      seen |= 1 << type;
    }
    return instructions;
  },
  write(writer, { meter, apply, clear, write, metadata, goto }) {
    if (meter !== undefined) writer.u16(Type.meter).u16(8).u32(meter);
    if (apply) writeActions(writer, Type.apply, apply);
    if (clear) writeActions(writer, Type.clear, []);
    if (write) writeActions(writer, Type.write, write);
    if (metadata) writer.u16(Type.metadata).u16(24).zeros(4).u64(metadata.value).u64(metadata.mask);
    if (goto !== undefined) writer.u16(Type.goto).u16(8).u8(goto).zeros(3);
  },
};
