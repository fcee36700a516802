import { Match } from '../match/match.ts';
import { ALL_TABLES, FlowCommand, Group, NO_BUFFER, Port } from './constants.ts';
import type { FlowMod, PacketOut } from './messages.ts';
import type { FlowFilter } from './stats.ts';

export const NO_DATA: Buffer = Buffer.alloc(0);
export const DEFAULT_PRIORITY = 0x8000;

export const EVERY_FLOW: FlowFilter = {
  tableId: ALL_TABLES,
  outPort: Port.ANY,
  outGroup: Group.ANY,
  cookie: 0n,
  cookieMask: 0n,
  match: Match.ALL,
};

/** By default, adds to table 0 a permanent rule that drops everything. */
export function flowMod(fields: Partial<FlowMod> = {}): FlowMod {
  return {
    type: 'flowMod',
    xid: 0,
    command: FlowCommand.ADD,
    tableId: 0,
    priority: DEFAULT_PRIORITY,
    match: Match.ALL,
    cookie: 0n,
    cookieMask: 0n,
    idleTimeout: 0,
    hardTimeout: 0,
    bufferId: NO_BUFFER,
    outPort: Port.ANY,
    outGroup: Group.ANY,
    flags: 0,
    instructions: {},
    ...fields,
  };
}

/** By default, an unbuffered packet that comes from the controller. */
export function packetOut(fields: Partial<PacketOut> = {}): PacketOut {
  return {
    type: 'packetOut',
    xid: 0,
    bufferId: NO_BUFFER,
    inPort: Port.CONTROLLER,
    actions: [],
    data: NO_DATA,
    ...fields,
  };
}
