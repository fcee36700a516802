import type { Policy } from '@flowprism/policy';
import type { Services } from '../../admin/api.ts';
import type { SliceData } from '../../admin/documents/documents.ts';
import { documentOf } from '../../admin/documents/in-force.ts';
import { inApiTurns, UNMETERED } from '../../admin/turns.ts';
import type { Work } from '../../engine/work.ts';
import type { Client, SetChange } from './changes.ts';
import { flowVisorRules, SliceSet } from './slice-set.ts';

/** Reads the policy in force, and changes the slice files. It keeps nothing of its own. */
export class FlowVisorStore {
  private readonly views = new WeakMap<Policy, Promise<SliceSet>>();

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
    if (!this.views.has(policy)) this.views.set(policy, inApiTurns(sliceSetOf(policy), UNMETERED));
    return this.views.get(policy)!;
  }

  /** All or nothing, and in force on return. */
  async change<Input>(change: SetChange<Input>, input: Input, { caller, warn }: Client): Promise<void> {
    for (const message of await this.services.documents.write(change, { input, caller }, caller))
      warn(message);
  }
}

function* sliceSetOf({ slices }: Policy): Work<SliceSet> {
  const files = new Map<string, SliceData>();
  for (const slice of slices) files.set(slice.name, yield* documentOf(slice));
  return new SliceSet(files, yield* flowVisorRules(files));
}
