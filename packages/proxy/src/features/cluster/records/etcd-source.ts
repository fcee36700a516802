import { PolicySource } from '../../../runtime/policy/source.ts';
import type { Membership } from '../membership.ts';
import { Keys } from './keys.ts';
import { LOAD_RECORD } from './record-jobs.ts';
import type { Stored } from './record-jobs.ts';
import type { PolicyRecord } from './policy-record.ts';

/** The policy of a cluster. */
export class EtcdSource extends PolicySource<Stored, PolicyRecord['sliceIds']> {
  /** Those that were stored with `policy`. */
  sliceIds: PolicyRecord['sliceIds'] = new Map();
  readonly #membership: Membership;

  constructor(membership: Membership) {
    super(LOAD_RECORD);
    this.#membership = membership;
    const first = this.place();
    this.loadHere(first);
    membership.mirror.follow(Keys.POLICY, (_, entry) => {
      if (!entry || entry.value !== first.value) void this.load();
    });
  }

  /** Nobody has stored a policy, not even an empty one, and this node has none from before. */
  get blank(): boolean {
    return this.policy.sources.length === 0 && !this.#membership.mirror.get(Keys.POLICY);
  }

  /** False while etcd holds a policy that this node cannot read, as when a newer release wrote it. */
  get current(): boolean {
    return this.faults.length === 0 || !this.#membership.mirror.get(Keys.POLICY);
  }

  protected place(): Stored {
    return {
      value: this.#membership.mirror.get(Keys.POLICY)?.value,
      expected: this.policy.sources.length > 0,
    };
  }

  protected tried(_: Stored, loaded?: { readonly note: PolicyRecord['sliceIds'] }): void {
    if (loaded) this.sliceIds = loaded.note;
  }
}
