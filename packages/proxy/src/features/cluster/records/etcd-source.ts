import { FaultError, formatFault } from '@flowprism/policy';
import type { Policy } from '@flowprism/policy';
import type { PolicySource } from '../../../runtime/policy/source.ts';
import type { Membership } from '../membership.ts';
import { Keys } from './keys.ts';
import { compileFiles, readPolicyRecord } from './policy-record.ts';
import type { PolicyRecord } from './policy-record.ts';

/** The policy of a cluster. */
export class EtcdSource implements PolicySource {
  policy: Policy;
  faults: readonly string[] = [];
  /** What `policy` was compiled from. */
  record: PolicyRecord;
  readonly #membership: Membership;
  #changed = () => {};

  constructor(membership: Membership) {
    const { mirror } = membership;
    this.#membership = membership;
    this.record = readPolicyRecord(mirror.get(Keys.POLICY)?.value);
    this.policy = compileFiles(this.record.files);
    mirror.follow(Keys.POLICY, () => this.reload());
  }

  /** Nobody has stored a policy, not even an empty one, and this node has none from before. */
  get blank(): boolean {
    return this.record.files.size === 0 && !this.#membership.mirror.get(Keys.POLICY);
  }

  /** False while etcd holds a policy that this node cannot read, as when a newer release wrote it. */
  get current(): boolean {
    return this.faults.length === 0 || !this.#membership.mirror.get(Keys.POLICY);
  }

  watch(changed: () => void): void {
    this.#changed = changed;
  }

  reload(): void {
    try {
      const entry = this.#membership.mirror.get(Keys.POLICY);
      // No node deletes the key. Taking its loss for an empty policy would empty every switch.
      if (!entry && this.record.files.size > 0)
        throw new Error('etcd has lost the policy; store it again with flowprism apply');
      const record = readPolicyRecord(entry?.value);
      this.policy = compileFiles(record.files, this.policy);
      this.record = record;
      this.faults = [];
    } catch (error) {
      this.faults = error instanceof FaultError ? error.faults.map(formatFault) : [(error as Error).message];
    }
    this.#changed();
  }

  close(): void {
    this.#changed = () => {};
  }
}
