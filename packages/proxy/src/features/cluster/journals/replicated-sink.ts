import type { Dpid } from '@flowprism/policy';
import type { JournalSink } from '../../../engine/journal/journal.ts';
import type { Link } from '../peers/link.ts';
import type { Copy } from './copy.ts';
import type { Position } from './position.ts';

export const Topic = {
  REPLACE: 'journal.replace',
  APPEND: 'journal.append',
  END: 'journal.end',
  POSITION: 'journal.position',
  FETCH: 'journal.fetch',
} as const;

export type Stamp = readonly [dpid: Dpid, position: Position];

export interface SinkParts {
  readonly node: string;
  readonly dpid: Dpid;
  readonly term: number;
  readonly copy: Copy;
  /** The links to the other nodes that the switch is connected to. */
  standbys(): Link[];
  closed(): void;
}

/** The journal of a switch that this node serves: each batch goes to the standby nodes and to the disk, unacknowledged. */
export class ReplicatedSink implements JournalSink {
  readonly complete: boolean;
  readonly #parts: SinkParts;
  #stored: Buffer[];
  /** The links that got the last snapshot, and all since. */
  #followers: Link[] = [];
  #sequence = 0;
  #behind = false;
  #closed = false;

  constructor(parts: SinkParts, records: Buffer, complete: boolean) {
    this.#parts = parts;
    this.#stored = [records];
    this.complete = complete;
  }

  get wantsSnapshot(): boolean {
    return this.#behind || this.#parts.copy.wantsSnapshot;
  }

  /** How many other nodes are being sent this journal. */
  get followers(): number {
    return this.#followers.length;
  }

  takeStored(): readonly Buffer[] {
    const stored = this.#stored;
    this.#stored = [];
    return stored;
  }

  /** Call it when the standby nodes or the links to them may have changed. */
  review(): void {
    const standbys = this.#parts.standbys();
    this.#keep(standbys);
    this.#behind = standbys.length > this.#followers.length;
  }

  /** Until recovery ends with the first `replace`, the old copies stand. */
  append(batch: Buffer): void {
    if (this.#sequence === 0 || this.#closed) return;
    this.#parts.copy.append(this.#send(Topic.APPEND, batch), batch);
  }

  replace(batch: Buffer): void {
    if (this.#closed) return;
    const standbys = this.#parts.standbys();
    this.#keep(standbys);
    this.#followers = standbys;
    this.#behind = false;
    this.#parts.copy.replace(this.#parts.node, this.#send(Topic.REPLACE, batch), batch);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#keep([]);
    this.#parts.closed();
  }

  #keep(links: readonly Link[]): void {
    for (const link of this.#followers) if (!links.includes(link)) link.notify(Topic.END, this.#parts.dpid);
    this.#followers = this.#followers.filter((link) => links.includes(link));
  }

  #send(topic: string, batch: Buffer): Position {
    const stamp: Stamp = [this.#parts.dpid, [this.#parts.term, ++this.#sequence]];
    for (const link of this.#followers) link.notify(topic, stamp, batch);
    return stamp[1];
  }
}
