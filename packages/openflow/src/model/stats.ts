/** The bodies of statistics (multipart) messages, and the structures that they share with other messages. */
import type { Match } from '../match/match.ts';
import type { Action, Instructions } from './actions.ts';

/** What names a rule within a switch. */
export interface FlowIdentity {
  readonly tableId: number;
  readonly priority: number;
  readonly match: Match;
  /** 1.0 only: the match has no wildcard bit on the wire, so it outranks every other rule. */
  readonly exact?: boolean;
  /** 1.0 only: the high bytes of ICMP's type and code on the wire. They match nothing, but are read back. */
  readonly icmpExcess?: number;
  /** From a switch only: the model cannot hold all of this rule, so `match` or its instructions lack parts. */
  readonly opaque?: true;
}

export interface PortDesc {
  readonly port: number;
  readonly mac: number;
  readonly name: string;
  readonly config: number;
  readonly state: number;
  readonly current: number;
  readonly advertised: number;
  readonly supported: number;
  readonly peer: number;
  /** In kbit/s. From 1.0 they follow from the feature bits. */
  readonly currentSpeed: number;
  readonly maxSpeed: number;
}

export interface Bucket {
  readonly weight: number;
  readonly watchPort: number;
  readonly watchGroup: number;
  readonly actions: readonly Action[];
}

export type MeterBand =
  | { readonly type: 'drop'; readonly rate: number; readonly burst: number }
  | {
      readonly type: 'dscpRemark';
      readonly rate: number;
      readonly burst: number;
      readonly precedence: number;
    };

export interface Counts {
  readonly packets: bigint;
  readonly bytes: bigint;
}

export interface Duration {
  readonly durationSec: number;
  readonly durationNsec: number;
}

export interface Description {
  readonly manufacturer: string;
  readonly hardware: string;
  readonly software: string;
  readonly serial: string;
  readonly datapath: string;
}

export interface FlowStats extends FlowIdentity, Counts, Duration {
  readonly idleTimeout: number;
  readonly hardTimeout: number;
  readonly flags: number;
  readonly cookie: bigint;
  readonly instructions: Instructions;
}

export interface TableStats {
  readonly tableId: number;
  readonly active: number;
  readonly lookups: bigint;
  readonly matched: bigint;
  /** 1.0 only. */
  readonly name?: string;
  readonly wildcards?: number;
  readonly maxEntries?: number;
}

export interface PortStats extends Duration {
  readonly port: number;
  readonly rxPackets: bigint;
  readonly txPackets: bigint;
  readonly rxBytes: bigint;
  readonly txBytes: bigint;
  readonly rxDropped: bigint;
  readonly txDropped: bigint;
  readonly rxErrors: bigint;
  readonly txErrors: bigint;
  readonly rxFrameErrors: bigint;
  readonly rxOverruns: bigint;
  readonly rxCrcErrors: bigint;
  readonly collisions: bigint;
}

export interface QueueStats extends Counts, Duration {
  readonly port: number;
  readonly queueId: number;
  readonly errors: bigint;
}

export interface GroupStats extends Counts, Duration {
  readonly groupId: number;
  readonly references: number;
  readonly buckets: readonly Counts[];
}

export interface GroupDesc {
  readonly groupType: number;
  readonly groupId: number;
  readonly buckets: readonly Bucket[];
  /** The model cannot hold the group's actions, so `buckets` is empty. */
  readonly opaque?: true;
}

export interface GroupFeatures {
  readonly types: number;
  readonly capabilities: number;
  /** One number for each group type. */
  readonly maxGroups: readonly number[];
  readonly actions: readonly number[];
}

export interface MeterStats extends Counts, Duration {
  readonly meterId: number;
  readonly flows: number;
  readonly bands: readonly Counts[];
}

export interface MeterConfig {
  readonly flags: number;
  readonly meterId: number;
  readonly bands: readonly MeterBand[];
}

export interface MeterFeatures {
  readonly maxMeters: number;
  readonly bandTypes: number;
  readonly capabilities: number;
  readonly maxBands: number;
  readonly maxColors: number;
}

/**
 * A property of a table, by its OFPTFPT number. `ids` are instruction types, table ids, action types
 * or 32-bit OXM headers, as the number says. Experimenter ids and properties are left out.
 */
export interface TableProperty {
  readonly type: number;
  readonly ids: readonly number[];
}

export interface TableFeatures {
  readonly tableId: number;
  readonly name: string;
  readonly metadataMatch: bigint;
  readonly metadataWrite: bigint;
  readonly config: number;
  readonly maxEntries: number;
  readonly properties: readonly TableProperty[];
}

export interface FlowFilter {
  readonly tableId: number;
  readonly outPort: number;
  readonly outGroup: number;
  readonly cookie: bigint;
  readonly cookieMask: bigint;
  readonly match: Match;
}

interface ExperimenterStats {
  readonly kind: 'experimenter';
  readonly experimenter: number;
  readonly data: Buffer;
}

export type StatsRequestBody =
  | { readonly kind: 'desc' | 'table' | 'groupDesc' | 'groupFeatures' | 'meterFeatures' | 'portDesc' }
  | ({ readonly kind: 'flow' | 'aggregate' } & FlowFilter)
  | { readonly kind: 'port'; readonly port: number }
  | { readonly kind: 'queue'; readonly port: number; readonly queueId: number }
  | { readonly kind: 'group'; readonly groupId: number }
  | { readonly kind: 'meter' | 'meterConfig'; readonly meterId: number }
  | { readonly kind: 'tableFeatures'; readonly entries: readonly TableFeatures[] }
  | ExperimenterStats;

interface List<Kind extends string, Entry> {
  readonly kind: Kind;
  readonly entries: readonly Entry[];
}

export type StatsReplyBody =
  | ({ readonly kind: 'desc' } & Description)
  | ({ readonly kind: 'aggregate'; readonly flows: number } & Counts)
  | ({ readonly kind: 'groupFeatures' } & GroupFeatures)
  | ({ readonly kind: 'meterFeatures' } & MeterFeatures)
  | List<'flow', FlowStats>
  | List<'table', TableStats>
  | List<'port', PortStats>
  | List<'queue', QueueStats>
  | List<'group', GroupStats>
  | List<'groupDesc', GroupDesc>
  | List<'meter', MeterStats>
  | List<'meterConfig', MeterConfig>
  | List<'tableFeatures', TableFeatures>
  | List<'portDesc', PortDesc>
  | ExperimenterStats;

export type StatsKind = StatsReplyBody['kind'];
export type StatsOf<Kind extends StatsKind> = Extract<StatsReplyBody, { kind: Kind }>;
