/**
 * A list of opted-in addresses can run to thousands, and one more should not cost a parse of them all. So
 * runs of simple values are lifted out of a rule's text, and a marker goes through the YAML parser in their
 * place. Only if each marker comes back as an item of a list in the match was the run what it seemed.
 */
import { isMapping, typedPlain } from '../files/yaml-syntax.ts';

const MIN_RUN = 32;
const MARKER = 'lifted_run_';
const VALUE = String.raw`(\w(?:[\w.:/-]{0,100}\w)?|"[\w.:/-]{1,100}"|'[\w.:/-]{1,100}')`;
/** Each gives what leads the value, the value, and what follows it. */
const ITEMS = [
  new RegExp(String.raw`^( +- )${VALUE}(?: +#.*)?(\n)`, 'gm'),
  new RegExp(String.raw`(?=[\w"'])(?<=[[,][ \n]*)()${VALUE}(,[ \n]*)`, 'g'),
];

export interface Lifted {
  readonly text: string;
  readonly runs: ReadonlyMap<unknown, unknown[]>;
}

/** Undefined when the text has no long run. */
export function liftRuns(text: string): Lifted | undefined {
  if (text.length < 8 * MIN_RUN || text.includes(MARKER)) return undefined;
  const runs = new Map<string, unknown[]>();
  for (const item of ITEMS) {
    let result = '';
    let copied = 0;
    let run = { start: 0, end: -1, lead: '', values: [] as unknown[], gaps: new Set<string>(), lastGap: '' };
    const close = () => {
      if (run.values.length < MIN_RUN) return;
      result += text.slice(copied, run.start);
      // A marker for each kind of gap, so that the parser still judges all the indentation.
      for (const [i, gap] of [...run.gaps, run.lastGap].entries()) {
        const marker = MARKER + runs.size;
        runs.set(marker, i === 0 ? run.values : []);
        result += run.lead + marker + gap;
      }
      copied = run.end;
    };
    for (let found = item.exec(text); found; found = item.exec(text)) {
      const lead = found[1]!;
      const value = found[2]!;
      if (found.index !== run.end || lead !== run.lead) {
        close();
        run = { start: found.index, end: -1, lead, values: [], gaps: new Set(), lastGap: '' };
      }
      run.end = item.lastIndex;
      run.gaps.add((run.lastGap = found[3]!));
      run.values.push(value[0] === '"' || value[0] === "'" ? value.slice(1, -1) : typedPlain(value));
    }
    close();
    text = result + text.slice(copied);
  }
  return runs.size > 0 ? { text, runs } : undefined;
}

function append(list: unknown[], items: readonly unknown[]): unknown[] {
  for (const item of items) list.push(item);
  return list;
}

/** Puts the runs back into the parsed rule. False if one has no place in its match. */
export function restoreRuns(rule: unknown, { runs }: Lifted): boolean {
  let restored = 0;
  for (const match of isMapping(rule) ? Object.values(rule).filter(isMapping) : []) {
    for (const [field, list] of Object.entries(match)) {
      if (!Array.isArray(list)) continue;
      restored += list.filter((item) => runs.has(item)).length;
      match[field] = list.reduce<unknown[]>((all, item) => append(all, runs.get(item) ?? [item]), []);
    }
  }
  return restored === runs.size;
}
