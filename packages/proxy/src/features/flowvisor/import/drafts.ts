import { excerpt, isSliceName } from '@flowprism/policy';
import type { Location } from '@flowprism/policy';
import { Document, isMap, isSeq, visit } from 'yaml';
import type { Warning } from './model.ts';

/** A slice file that is yet to be written. */
export interface Draft {
  /** Safe as a file's name. */
  readonly name: string;
  /** What the slice was called where it came from. */
  readonly formerName: string;
  /** In the shape of the file. */
  readonly document: Record<string, unknown>;
}

export interface Conversion {
  readonly drafts: Draft[];
  readonly warnings: Warning[];
}

/** By former name, a name that a slice may have. Those that are already fit keep theirs. */
export function safeNames(
  slices: readonly { name: string; at?: Location | undefined }[],
  warnings: Warning[],
) {
  const names = new Map<string, string>();
  const taken = new Set<string>();
  const fitFirst = slices.toSorted((a, b) => Number(isSliceName(b.name)) - Number(isSliceName(a.name)));
  for (const { name: former, at } of fitFirst) {
    const tidy = former.replace(/[^\w.-]+/g, '-').replace(/^[_.-]+/, '');
    const stem = tidy.slice(0, 58) || 'slice';
    let name = isSliceName(former) ? former : stem;
    for (let n = 2; taken.has(name.toLowerCase()); n++) name = `${stem}-${n}`;
    taken.add(name.toLowerCase());
    names.set(former, name);
    if (name !== former)
      warnings.push({ at, message: `slice ${excerpt(former)} is renamed ${name}, to suit a file` });
  }
  return names;
}

/** Of limits that differ between switches, the lowest: a slice has one for all. Negative means none. */
export function lowestLimit(what: string, limits: readonly number[], warn: (message: string) => void) {
  const given = limits.filter((limit) => limit >= 0);
  const lowest = given.length > 0 ? given.reduce((a, b) => Math.min(a, b)) : undefined;
  if (given.length > 0 && limits.some((limit) => limit !== lowest)) {
    warn(`its ${what} differs between switches; the lowest, ${lowest}, now holds on each`);
  }
  return lowest;
}

/** One line for each match, as a person would write it. */
export function sliceText({ document }: Draft): string {
  const yaml = new Document(document, { aliasDuplicateObjects: false });
  visit(yaml, {
    Pair(_, { key, value }) {
      const inline = ['allow', 'deny', 'read-only', 'ports', 'flowvisor'].includes(String(key));
      if (inline && (isMap(value) || isSeq(value))) value.flow = true;
    },
  });
  return yaml.toString({ lineWidth: 0 });
}
