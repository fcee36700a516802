/** What the API shows of the running network. Its answers are plain JSON, so that a cluster can merge its nodes'. */
import type { Dpid, SourceFile } from '@flowprism/policy';
import type { Shortfall } from '../../engine/virtual/driver.ts';
import type { Alarm } from '../../engine/datapath/events.ts';

export const MAX_LOSSES = 1_000;

export interface NetworkView {
  /** The lists of several nodes merge by being joined. */
  switches(filter?: { dpid?: Dpid }): Promise<SwitchView[]>;
  usage(filter: { slice?: string; dpid?: Dpid }): Promise<UsageView[]>;
  /** At most `limit` from each node. */
  flows(filter: FlowQuery): Promise<FlowView[]>;
  links(): Promise<LinkView[]>;
  /** The rules that would lose all their packets, or some, if these were the slice files. */
  losses(files: readonly SourceFile[]): Promise<Loss[]>;
  alarms(): Promise<Alarm[]>;
  /** Simulated failures. Each node is told of all, and lists the same. */
  failures(): Promise<FailureView[]>;
  fail(failure: FailureView): Promise<void>;
  mend(failure: FailureView): Promise<void>;
  /** Has a slice's `trace` events published. Returns what stops that. */
  trace(slice: string): () => void;
}

export interface PortView {
  readonly port: number;
  readonly name: string;
  readonly mac: string;
  readonly up: boolean;
}

export interface SwitchView {
  readonly dpid: Dpid;
  /** In a cluster, the node that serves it. */
  readonly node?: string;
  readonly peer: string;
  readonly connected_at: string;
  readonly version: string;
  readonly strategy: string;
  readonly strategy_reason: string;
  readonly description?: Readonly<Record<string, string>>;
  readonly ports: readonly PortView[];
  readonly slices: readonly string[];
  readonly shortfalls: readonly Shortfall[];
}

/** One slice on one switch. */
export interface UsageView {
  readonly slice: string;
  readonly dpid: Dpid;
  readonly flows: number;
  readonly rules: number;
  readonly groups: number;
  readonly meters: number;
  /** Counted since the switch connected. */
  readonly messages: number;
  readonly messages_delayed: number;
  readonly packet_ins: number;
  readonly packet_ins_dropped: number;
  readonly refusals: number;
  readonly limits: Readonly<Record<string, number>>;
  readonly guests: readonly { peer: string; version: string; management: boolean }[];
}

export interface FlowQuery {
  readonly slice?: string;
  readonly dpid?: Dpid;
  readonly limit: number;
}

export interface EntryView {
  readonly table: number;
  readonly priority: number;
  readonly cookie: string;
  readonly match: string;
  readonly actions: string;
}

/** A rule as the guest wrote it. Its counters are null when the switch does not answer. */
export interface FlowView extends EntryView {
  readonly slice: string;
  readonly dpid: Dpid;
  readonly idle_timeout: number;
  readonly hard_timeout: number;
  readonly age_seconds: number;
  readonly packets: number | null;
  readonly bytes: number | null;
  /** The entries that stand for it on the switch. */
  readonly installed: readonly EntryView[];
}

export interface LinkEnd {
  readonly dpid: Dpid;
  readonly port: number;
}

/** One direction of a link, as a probe or the hybrid slice found it. */
export interface LinkView {
  readonly from: LinkEnd;
  readonly to: LinkEnd;
}

export interface Loss extends EntryView {
  readonly slice: string;
  readonly dpid: Dpid;
  /** `removed`: it no longer meets its slice's packets. `narrowed`: it keeps some. */
  readonly fate: 'removed' | 'narrowed';
}

/** Without `ports`, the whole switch. */
export interface FailureView {
  readonly slice: string;
  readonly dpid: Dpid;
  readonly ports?: readonly number[];
}
