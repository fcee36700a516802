import type { Policy } from '@flowprism/policy';

/** Where the policy comes from. */
export interface PolicySource {
  /** The last good policy. */
  readonly policy: Policy;
  /** What is wrong with the present files, a line each. Empty when they are what `policy` says. */
  readonly faults: readonly string[];
  /** `changed` is called after each attempt to load, good or bad. */
  watch(changed: () => void): void;
  /** Loads now. */
  reload(): void;
  close(): void;
}
