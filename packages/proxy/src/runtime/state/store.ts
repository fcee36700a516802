import type { Dpid } from '@flowprism/policy';
import type { JournalSink } from '../../engine/journal/journal.ts';

/** What the proxy keeps between runs. */
export interface StateStore {
  /** Signs the tags of discovery probes. */
  readonly secret: Buffer;
  /** The folder of the management sockets. */
  readonly runDir: string;
  /** False while something cannot be written. */
  readonly writable: boolean;
  /** The id of each of these slices, and of others that had one. */
  sliceIds(names: readonly string[]): ReadonlyMap<string, number>;
  openJournal(dpid: Dpid): JournalSink;
  close(): void;
}
