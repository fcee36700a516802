/** The FlowVisor API's changes to the slice files. They run on the policy thread. */
import type { Caller } from '../../admin/access/token-store.ts';
import type { SliceData } from '../../admin/documents/document.ts';
import { editable } from '../../admin/documents/draft.ts';
import type { Change } from '../../admin/documents/draft.ts';
import { defineEdit } from '../../admin/documents/edit.ts';
import type { Edit } from '../../admin/documents/edit.ts';
import { FlowVisorError } from './import/values.ts';
import { SliceSet } from './slice-set.ts';

export interface Client {
  readonly caller: Caller;
  /** For what is accepted, so that scripts go on, but does not have FlowVisor's effect. */
  warn(message: string): void;
}

/** Gives its warnings. */
export type SetChange<Input> = Edit<{ readonly input: Input; readonly caller: Caller }, string[]>;

export const MAX_WARNINGS = 20;

/** By ETag, as JSON: a script makes call after call, and each would parse every file. */
let parsed = new Map<string, string>();

/** Of the warnings about rules, only those with an `at` are passed on. */
export function defineChange<Input>(
  name: string,
  change: (slices: SliceSet, input: Input, client: Client) => void,
): SetChange<Input> {
  return defineEdit(
    `flowvisor ${name}`,
    (draft, { input, caller }) => {
      const known = parsed;
      const before = new Map<string, string>();
      parsed = new Map();
      for (const [slice, document] of draft.present) {
        const { etag } = document;
        parsed.set(etag, known.get(etag) ?? JSON.stringify(editable(document)));
        before.set(slice, parsed.get(etag)!);
      }
      const slices = new SliceSet(
        new Map(Array.from(before, ([slice, json]) => [slice, JSON.parse(json) as SliceData])),
      );
      const warnings = new Set<string>();
      change(slices, input, { caller, warn: (message) => void warnings.add(message) });
      for (const { at, message } of slices.settle()) if (at) warnings.add(message);
      draft.apply(
        [...new Set([...before.keys(), ...slices.files.keys()])].flatMap((slice): Change[] => {
          const content = slices.files.get(slice) ?? null;
          return JSON.stringify(content) === before.get(slice) ? [] : [{ name: slice, content }];
        }),
      );
      return [...warnings].slice(0, MAX_WARNINGS);
    },
    [FlowVisorError],
  );
}
