import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { Shortfall } from '../../engine/virtual/driver.ts';

/** Keeps what OpenFlow cannot set on a switch in step with its slices. It lasts as long as the switch's session. */
export interface Companion {
  readonly shortfalls: readonly Shortfall[];
  /** Called once the switch is ready, and after each change of its slices or settings. */
  follow(datapath: SlicedDatapath): void;
  close(): void;
}
