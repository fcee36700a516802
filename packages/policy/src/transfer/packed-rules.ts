/** A slice's rules in a few typed arrays, and objects that read them from there when asked. */
import { Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { PortSet } from '../flowspace/port-set.ts';
import type { PortRanges } from '../flowspace/port-set.ts';
import { deepFreeze } from '../slices/checked-document.ts';
import { ACTIONS } from '../slices/schema.ts';
import type { Dpid, FlowspaceRule, Location } from '../slices/slice.ts';
import { listInSteps } from '../steps.ts';
import type { Steps } from '../steps.ts';
import { asBuffer } from './parcel.ts';

/** The columns of a rule's row. The last three are where its cubes, its JSON and its name start. */
const [ACTION, PRIORITY, LINE, COLUMN, PORTS, SWITCH, NAMED, CUBES, WRITTEN, NAME, WIDTH] = [
  0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10,
];

export interface PackedRules {
  /** A row for each rule, and one more for where the last ends. */
  readonly rows: Int32Array;
  /** For each cube, the number of its words that are not wild, and for each of those: word, value, mask. */
  readonly cubes: Int32Array;
  readonly text: Uint8Array;
  readonly portSets: readonly PortRanges[];
  readonly switches: readonly Dpid[];
}

export function packRules(rules: readonly FlowspaceRule[]): PackedRules {
  const rows = new Int32Array(WIDTH * (rules.length + 1));
  const [cubes, texts]: [number[], string[]] = [[], []];
  const [portSets, switches] = [new Map<string, number>(), new Map<string, number>()];
  const ranges: PortRanges[] = [];
  const numberIn = (known: Map<string, number>, key: string) =>
    known.get(key) ?? known.set(key, known.size).size - 1;
  let [at, bytes] = [0, 0];
  for (const rule of rules) {
    const [written, name] = [JSON.stringify(rule.written), rule.name ?? ''];
    rows[at + ACTION] = ACTIONS.indexOf(rule.action);
    rows[at + PRIORITY] = rule.priority;
    rows[at + LINE] = rule.at.line;
    rows[at + COLUMN] = rule.at.column;
    ranges[(rows[at + PORTS] = numberIn(portSets, rule.ports.toString()))] ??= rule.ports.ranges();
    rows[at + SWITCH] = rule.switch === undefined ? -1 : numberIn(switches, rule.switch);
    rows[at + NAMED] = Number(rule.name !== undefined);
    rows[at + CUBES] = cubes.length;
    rows[at + WRITTEN] = bytes;
    rows[at + NAME] = bytes += Buffer.byteLength(written);
    bytes += Buffer.byteLength(name);
    texts.push(written, name);
    for (const cube of rule.cubes) {
      const head = cubes.push(0) - 1;
      for (let word = 0; word < cube.span; word++) {
        if (cube.maskAt(word) !== 0) cubes.push(word, cube.valueAt(word), cube.maskAt(word));
      }
      cubes[head] = (cubes.length - head - 1) / 3;
    }
    at += WIDTH;
  }
  rows[at + CUBES] = cubes.length;
  rows[at + WRITTEN] = bytes;
  const text = Buffer.from(texts.join(''));
  return { rows, cubes: new Int32Array(cubes), text, portSets: ranges, switches: [...switches.keys()] };
}

export function unpackRules(file: string, packed: PackedRules): Steps<FlowspaceRule[]> {
  const portSets = packed.portSets.map((ranges) => PortSet.ofRanges(ranges));
  const table = { ...packed, file, text: asBuffer(packed.text), portSets };
  return listInSteps(packed.rows.length / WIDTH - 1, (index) => new PackedRule(table, WIDTH * index));
}

/** Whether one of the rule's cubes holds the packet. It makes no objects of a packed rule's cubes. */
export function hasHeaders(rule: FlowspaceRule, key: PacketKey): boolean {
  return rule instanceof PackedRule ? rule.holds(key) : rule.cubes.some((cube) => cube.matches(key));
}

interface Table extends Omit<PackedRules, 'portSets'> {
  readonly file: string;
  readonly text: Buffer;
  readonly portSets: readonly PortSet[];
}

class PackedRule implements FlowspaceRule {
  readonly #table: Table;
  readonly #row: number;
  #cubes: Match[] | undefined;

  constructor(table: Table, row: number) {
    this.#table = table;
    this.#row = row;
  }

  get action(): FlowspaceRule['action'] {
    return ACTIONS[this.#cell(ACTION)]!;
  }

  get priority(): number {
    return this.#cell(PRIORITY);
  }

  get at(): Location {
    return { file: this.#table.file, line: this.#cell(LINE), column: this.#cell(COLUMN) };
  }

  get ports(): PortSet {
    return this.#table.portSets[this.#cell(PORTS)]!;
  }

  get switch(): Dpid | undefined {
    return this.#cell(SWITCH) < 0 ? undefined : this.#table.switches[this.#cell(SWITCH)];
  }

  get name(): string | undefined {
    return this.#cell(NAMED) ? this.#text(NAME, WIDTH + WRITTEN) : undefined;
  }

  get written(): FlowspaceRule['written'] {
    return deepFreeze(JSON.parse(this.#text(WRITTEN, NAME)) as FlowspaceRule['written']);
  }

  get cubes(): readonly Match[] {
    if (this.#cubes) return this.#cubes;
    const { cubes } = this.#table;
    this.#cubes = [];
    for (let at = this.#cell(CUBES), end = this.#cell(WIDTH + CUBES); at < end;) {
      const cube = new Match();
      for (let left = cubes[at++]!; left > 0; left--, at += 3)
        cube.put(cubes[at]!, cubes[at + 1]!, cubes[at + 2]!);
      this.#cubes.push(cube);
    }
    return this.#cubes;
  }

  holds(key: PacketKey): boolean {
    const { cubes } = this.#table;
    for (let at = this.#cell(CUBES), end = this.#cell(WIDTH + CUBES); at < end;) {
      const next = at + 1 + 3 * cubes[at]!;
      for (at++; at < next && (key[cubes[at]!]! & cubes[at + 2]!) === cubes[at + 1];) at += 3;
      if (at === next) return true;
      at = next;
    }
    return false;
  }

  #cell(column: number): number {
    return this.#table.rows[this.#row + column]!;
  }

  #text(from: number, to: number): string {
    return this.#table.text.toString('utf8', this.#cell(from), this.#cell(to));
  }
}
