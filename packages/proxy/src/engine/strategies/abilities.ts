import {
  ActionType10,
  ActionType13,
  FIELD_LIST,
  InstructionType,
  OF10,
  oxmField,
  TablePropertyType,
} from '@flowprism/openflow';
import type { Action, FieldName, Instructions, TableFeatures } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { SwitchFacts } from '../datapath/facts.ts';

const { INSTRUCTIONS, NEXT_TABLES, APPLY_ACTIONS, WRITE_ACTIONS, APPLY_SETFIELD, WRITE_SETFIELD } =
  TablePropertyType;

/** Each action of 1.0, by the type or the field of the actions that become it. */
const IN_10: readonly (readonly [bit: number, ...names: (Action['type'] | FieldName)[]])[] = [
  [ActionType10.OUTPUT, 'output'],
  [ActionType10.SET_VLAN_VID, 'vlan_vid', 'setVlanVid', 'pushVlan'],
  [ActionType10.SET_VLAN_PCP, 'vlan_pcp', 'setVlanPcp'],
  [ActionType10.STRIP_VLAN, 'popVlan'],
  [ActionType10.SET_DL_SRC, 'eth_src'],
  [ActionType10.SET_DL_DST, 'eth_dst'],
  [ActionType10.SET_NW_SRC, 'ipv4_src'],
  [ActionType10.SET_NW_DST, 'ipv4_dst'],
  [ActionType10.SET_NW_TOS, 'ip_dscp'],
  [ActionType10.SET_TP_SRC, 'tcp_src', 'udp_src', 'setTpSrc'],
  [ActionType10.SET_TP_DST, 'tcp_dst', 'udp_dst', 'setTpDst'],
  [ActionType10.ENQUEUE, 'setQueue', 'enqueue'],
];

/** An action by its type, and a set-field action by its field. */
export type ActionName = Action['type'] | FieldName;

/** The ids of one property of a table; undefined where the switch does not say. */
export function propertyOf(table: TableFeatures | undefined, type: number): readonly number[] | undefined {
  return table?.properties.find((property) => property.type === type)?.ids;
}

/** What the entries of one table can do, as the switch says. Where it says nothing, it is left to refuse for itself. */
export class Abilities {
  /** Whether an entry can output a packet. */
  readonly forwards: boolean;
  readonly #table: TableFeatures | undefined;
  readonly #applied: ReadonlySet<string> | undefined;
  readonly #written: ReadonlySet<string> | undefined;

  constructor({ version, features }: SwitchFacts, table: TableFeatures | undefined) {
    this.#table = table;
    this.#applied =
      version === OF10 ? namesIn10(features.actions) : namesIn(table, APPLY_ACTIONS, APPLY_SETFIELD);
    this.#written = namesIn(table, WRITE_ACTIONS, WRITE_SETFIELD);
    this.forwards = this.has('apply') && this.applies('output');
  }

  has(instruction: keyof Instructions): boolean {
    return propertyOf(this.#table, INSTRUCTIONS)?.includes(InstructionType[instruction]) ?? true;
  }

  leadsTo(tableId: number): boolean {
    return this.has('goto') && (propertyOf(this.#table, NEXT_TABLES)?.includes(tableId) ?? true);
  }

  applies(name: ActionName): boolean {
    return this.#applied?.has(name) ?? true;
  }

  /** The bitmap of a 1.0 features reply. A guest's enqueue becomes an output, so it needs no queues. */
  get actions10(): number {
    const offered = IN_10.filter(([bit, name]) => bit === ActionType10.ENQUEUE || this.applies(name!));
    return offered.reduce((bits, [bit]) => bits | (1 << bit), 0);
  }

  /** Throws for what the table cannot do, of instructions that are in the switch's version and with its ids. */
  check(instructions: Instructions): void {
    const { apply, write, goto } = instructions;
    if (goto !== undefined && !this.leadsTo(goto))
      throw new Refusal('badInstruction.badTableId', 'on this switch, that table does not lead there');
    for (const name in instructions) {
      const instruction = name as keyof Instructions;
      if (instructions[instruction] === undefined || this.has(instruction)) continue;
      throw new Refusal('badInstruction.unsupInst', `the switch's table has no ${name} instruction`);
    }
    if (apply) checkActions(apply, this.#applied);
    if (write) checkActions(write, this.#written);
  }
}

function checkActions(actions: readonly Action[], known: ReadonlySet<string> | undefined): void {
  for (const action of known ? actions : []) {
    if (action.type === 'setField' && !known!.has(action.field))
      throw new Refusal('badAction.badSetType', `the switch's table cannot set ${action.field}`);
    if (action.type !== 'setField' && !known!.has(action.type))
      throw new Refusal('badAction.badType', `the switch's table has no ${action.type} action`);
  }
}

/** No switch lacks every action, so an empty bitmap says nothing. */
function namesIn10(bitmap: number): Set<string> | undefined {
  if (bitmap === 0) return undefined;
  return new Set(IN_10.flatMap(([bit, ...names]) => (bitmap & (1 << bit) ? names : [])));
}

function namesIn(
  table: TableFeatures | undefined,
  actions: number,
  setFields: number,
): Set<string> | undefined {
  const types = propertyOf(table, actions);
  if (!types) return undefined;
  const anyField = types.includes(ActionType13.setField) ? FIELD_LIST : [];
  const fields = propertyOf(table, setFields)?.flatMap((header) => oxmField(header) ?? []) ?? anyField;
  const names = Object.entries(ActionType13).flatMap(([name, type]) => (types.includes(type) ? [name] : []));
  return new Set([...names, ...fields.map(({ name }) => name)]);
}
