import type { Datapath } from '../../engine/datapath/datapath.ts';
import type { Shortfall } from '../../engine/datapath/driver.ts';

/** Keeps what OpenFlow cannot set on a switch in step with its slices. It lasts as long as the switch's session. */
export interface Companion {
  readonly shortfalls: readonly Shortfall[];
  /** Called once the switch is ready, and after each change of its slices or settings. */
  follow(datapath: Datapath): void;
  close(): void;
}
