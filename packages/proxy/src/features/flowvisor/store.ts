import type { Policy } from '@flowprism/policy';
import type { Services } from '../../admin/api.ts';
import { editable } from '../../admin/documents/documents.ts';
import type { Change, SliceData } from '../../admin/documents/documents.ts';
import { inApiTurns, UNMETERED } from '../../admin/turns.ts';
import type { Warning } from './import/model.ts';
import { flowVisorRules, SliceSet } from './slice-set.ts';

/** Reads the policy in force, and changes the slice files. It keeps nothing of its own. */
export class FlowVisorStore {
  private readonly views = new WeakMap<Policy, Promise<SliceSet>>();
  /** By ETag, as JSON: a script makes call after call, and each would parse every file. */
  private parsed = new Map<string, string>();

  constructor(private readonly services: Services) {}

  /** Without the rules, which take long to read. Not to be changed. */
  read(): SliceSet {
    return new SliceSet(
      new Map(this.services.proxy.policy.slices.map(({ name, document }) => [name, document])),
      [],
    );
  }

  /** Not to be changed. */
  readWithRules(): Promise<SliceSet> {
    const { policy } = this.services.proxy;
    if (!this.views.has(policy)) {
      const { files } = this.read();
      this.views.set(
        policy,
        inApiTurns(flowVisorRules(files), UNMETERED).then((rules) => new SliceSet(files, rules)),
      );
    }
    return this.views.get(policy)!;
  }

  /** All or nothing, and in force on return. `edit` runs again if someone else wrote first. */
  async change(edit: (slices: SliceSet) => void): Promise<Warning[]> {
    let warnings: Warning[] = [];
    await this.services.documents.write((present) => {
      const parsed = new Map<string, string>();
      const before = new Map<string, string>();
      for (const [name, document] of present) {
        const { etag } = document;
        parsed.set(etag, this.parsed.get(etag) ?? JSON.stringify(editable(document)));
        before.set(name, parsed.get(etag)!);
      }
      this.parsed = parsed;
      const slices = new SliceSet(
        new Map(Array.from(before, ([name, json]) => [name, JSON.parse(json) as SliceData])),
      );
      edit(slices);
      warnings = slices.settle();
      return [...new Set([...before.keys(), ...slices.files.keys()])].flatMap((name): Change[] => {
        const content = slices.files.get(name) ?? null;
        return JSON.stringify(content) === before.get(name) ? [] : [{ name, content }];
      });
    });
    return warnings;
  }
}
