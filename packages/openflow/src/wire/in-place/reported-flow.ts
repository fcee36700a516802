import { Match } from '../../match/match.ts';
import { OF10, OF13, RemovedReason } from '../../model/constants.ts';
import type { Version } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { FlowStats } from '../../model/stats.ts';
import { tolerate } from '../bytes/layout.ts';
import { readMatch10 } from '../fields/match10.ts';
import { match13Length, readReportedMatch13 } from '../fields/match13.ts';
import { cookieOf, instructionsIn, NO_VIEW } from './bytes.ts';

/** Offsets in a flow-removed, and in an entry of a flow statistics reply. `least` is the length with no instructions. */
const REMOVED_10 = { table: -1, match: 8, cookie: 48, priority: 56, age: 60, counts: 72, least: 88 };
const REMOVED_13 = { table: 19, match: 48, cookie: 8, priority: 16, age: 20, counts: 32, least: 56 };
const LISTED_10 = { table: 2, match: 4, cookie: 64, priority: 52, age: 44, counts: 72, least: 88 };
const LISTED_13 = { table: 2, match: 48, cookie: 24, priority: 12, age: 4, counts: 32, least: 56 };

/** A flow entry as a switch reports it, read where it lies. It is filled again for each, and allocates nothing. */
export class ReportedFlow {
  view = NO_VIEW;
  instructionsAt = 0;
  end = 0;
  tableId = 0;
  priority = 0;
  cookieHigh = 0;
  cookieLow = 0;
  /** Of a flow-removed. */
  reason = 0;
  /** Of a listed entry. */
  idleTimeout = 0;
  hardTimeout = 0;
  /** The match has fields that the model lacks. */
  opaque = false;
  readonly match = new Match();
  #version: Version = OF13;
  #offsets = LISTED_13;
  #start = 0;

  /** Whether the flow-removed message at `start` gives a reason other than a timeout. */
  static isOfDelete(version: Version, view: DataView, start: number): boolean {
    const { least, priority } = version === OF10 ? REMOVED_10 : REMOVED_13;
    return (
      view.getUint16(start + 2) >= least && view.getUint8(start + priority + 2) > RemovedReason.HARD_TIMEOUT
    );
  }

  /** Reads the flow-removed message at `start`, or throws. */
  readRemoved(version: Version, view: DataView, start: number): this {
    const offsets = version === OF10 ? REMOVED_10 : REMOVED_13;
    this.#read(version, offsets, view, start, start + view.getUint16(start + 2));
    if (this.instructionsAt !== this.end)
      throw new OpenFlowError('badRequest.badLen', 'the message is too long');
    const reason = view.getUint8(start + offsets.priority + 2);
    this.reason = version === OF10 ? Math.min(reason, RemovedReason.DELETE) : reason;
    return this;
  }

  /** Reads the entry at `start` of a reply that ends at `limit`, or throws. The next one begins at `end`. */
  readListed(version: Version, view: DataView, start: number, limit: number): this {
    const offsets = version === OF10 ? LISTED_10 : LISTED_13;
    const end = start + 2 > limit ? start : start + view.getUint16(start);
    this.#read(version, offsets, view, start, end > limit ? start : end);
    this.idleTimeout = view.getUint16(start + offsets.priority + 2);
    this.hardTimeout = view.getUint16(start + offsets.priority + 4);
    return this;
  }

  get packets(): bigint {
    return this.view.getBigUint64(this.#start + this.#offsets.counts);
  }

  get bytes(): bigint {
    return this.view.getBigUint64(this.#start + this.#offsets.counts + 8);
  }

  /** A listed entry as an object of its own. */
  decode(): FlowStats {
    const { view, tableId, priority, idleTimeout, hardTimeout, packets, bytes } = this;
    const instructions = tolerate(() => instructionsIn(this.#version, view, this.instructionsAt, this.end));
    const flow = {
      tableId,
      priority,
      match: this.match.clone(),
      cookie: cookieOf(this),
      idleTimeout,
      hardTimeout,
      flags: this.#version === OF10 ? 0 : view.getUint16(this.#start + LISTED_13.priority + 6),
      durationSec: view.getUint32(this.#start + this.#offsets.age),
      durationNsec: view.getUint32(this.#start + this.#offsets.age + 4),
      packets,
      bytes,
      instructions: instructions ?? {},
    };
    return this.opaque || !instructions ? { opaque: true, ...flow } : flow;
  }

  #read(version: Version, offsets: typeof LISTED_13, view: DataView, start: number, end: number): void {
    if (end - start < offsets.least)
      throw new OpenFlowError('badRequest.badLen', 'a flow entry is cut short');
    const matchAt = start + offsets.match;
    this.#version = version;
    this.#offsets = offsets;
    this.#start = start;
    this.view = view;
    this.end = end;
    this.tableId = offsets.table < 0 ? 0 : view.getUint8(start + offsets.table);
    this.priority = view.getUint16(start + offsets.priority);
    this.cookieHigh = view.getInt32(start + offsets.cookie);
    this.cookieLow = view.getInt32(start + offsets.cookie + 4);
    this.opaque = version === OF13 && readReportedMatch13(view, matchAt, end, this.match);
    if (version === OF10) readMatch10(view, matchAt, this.match);
    this.instructionsAt = version === OF10 ? start + offsets.least : matchAt + match13Length(view, matchAt);
  }
}
