import type { Match } from '@flowprism/openflow';
import type { PortSet } from '../flowspace/port-set.ts';

/** A place in a file that a user wrote. Lines and columns count from 1. */
export interface Location {
  readonly file: string;
  readonly line: number;
  readonly column: number;
}

/** Prints as `file:line:column: message`; the message gives the cause and the remedy. */
export interface Fault extends Location {
  readonly message: string;
}

/** A datapath id as 16 lower-case hexadecimal digits. */
export type Dpid = string;

export type ControllerAddress =
  | { readonly kind: 'tcp' | 'ssl'; readonly host: string; readonly port: number }
  | { readonly kind: 'hybrid' };

export interface FlowspaceRule {
  readonly action: 'allow' | 'deny' | 'read-only';
  /** The headers that it matches, with prerequisites filled in and without `in_port`. */
  readonly cubes: readonly Match[];
  readonly ports: PortSet;
  readonly switch?: Dpid;
  /** Its own, or else the slice's. */
  readonly priority: number;
  readonly name?: string;
  readonly at: Location;
  /** As in the slice's `document`. */
  readonly written: Readonly<Record<string, unknown>>;
}

export type Rate = { readonly percent: number } | { readonly bitsPerSecond: number };

/** Per switch. Absent means unlimited. */
export interface Limits {
  readonly flows?: number;
  readonly groups?: number;
  readonly meters?: number;
  readonly messagesPerSecond?: number;
  readonly newFlowsPerSecond?: number;
  readonly bandwidth?: {
    readonly min?: Rate;
    readonly max?: Rate;
    /** Marks the slice's IP packets, for queues that classify by DSCP. */
    readonly dscp?: number;
  };
}

/** One slice file, checked and frozen. */
export interface Slice {
  readonly name: string;
  readonly contact?: string;
  readonly enabled: boolean;
  readonly controllers: readonly ControllerAddress[];
  readonly priority: number;
  readonly topology: readonly { readonly switch: Dpid | 'all'; readonly ports: PortSet }[];
  readonly flowspace: readonly FlowspaceRule[];
  readonly limits: Limits;
  readonly rewrites: 'inside' | 'anywhere';
  readonly onDisconnect: 'keep' | 'purge';
  /** The file as plain data, with datapath ids as text. Sections that other packages own are read from here. */
  readonly document: Readonly<Record<string, unknown>>;
  readonly at: Location;
  /** Where the settings that refusals cite stand; for an absent one, its nearest parent. */
  readonly lines: Readonly<
    Record<'topology' | 'flowspace' | 'rewrites' | 'flows' | 'groups' | 'meters', Location>
  >;
}
