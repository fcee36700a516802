import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import type { Dpid } from '@flowprism/policy';
import type { Flusher } from '../connections/flusher.ts';
import type { Assignment } from '../../engine/datapath/datapath.ts';
import type { DeviceKind } from '../../engine/dispatch/sliced-datapath.ts';
import type { ProxyEvent } from '../../engine/datapath/events.ts';
import type { Warnings } from '../../engine/warnings.ts';
import type { Logger } from '../log.ts';
import type { StateStore } from '../state/store.ts';
import type { Alarms } from './alarms.ts';
import type { Companion } from './companion.ts';

/** What a session needs of the proxy around it. */
export interface SessionContext {
  readonly log: Logger;
  readonly warnings: Warnings;
  readonly alarms: Alarms;
  /** Switches that were taken to ignore requests and were only slow. That guess is not made twice. */
  readonly answeredLate: Set<Dpid>;
  readonly flusher: Flusher;
  readonly store: StateStore;
  readonly kinds: readonly DeviceKind[];
  /** For `ssl:` controllers. */
  readonly guestTls: ConnectionOptions;
  assignment(dpid: Dpid): Assignment;
  report(event: ProxyEvent): void;
  traced(slice: string): boolean;
  /** Takes the controller's end of a connection to a slice's in-process controller. */
  attachInProcess(slice: string, stream: Duplex): void;
  /** New ones, for one session. */
  companions(): readonly Companion[];
}
