import type { Ownership, PortSet, Slice } from '@flowprism/policy';
import type { SlowFeature } from '../switch-settings.ts';
import type { Layout } from './layout.ts';
import type { Reach } from './reach.ts';

/** All that decides what a slice's rules become on one switch, at one moment. Immutable. */
export interface SlicePolicy {
  readonly slice: Slice;
  readonly id: number;
  readonly ownership: Ownership;
  readonly layout: Layout;
  readonly reach: Reach;
  readonly writes: boolean;
  /** How many entries it may have on the switch. */
  readonly quota: number;
  /** Rewrites must stay inside the flowspace. */
  readonly confined: boolean;
  readonly vlansDiffer: boolean;
  /** It may output to NORMAL, whose learning table is one for the whole switch. */
  readonly normal: boolean;

  readonly ports: PortSet;
  /** Every port of the switch. */
  readonly existing: readonly number[];
  /** What FLOOD and ALL stand for, and whether a group does so. */
  readonly flood: readonly number[];
  readonly all: readonly number[];
  readonly floodGroups: boolean;
  /** Ports that, for this slice, send nothing, and receive nothing. */
  readonly muted: readonly number[];
  readonly deaf: readonly number[];
  /** Ports where BPDUs are the exception: deaf ones that take them, and others that do not. */
  readonly bpdusApart: readonly number[];

  readonly queue: number | undefined;
  readonly mark: number | undefined;
  readonly foreignMarks: readonly number[];
  readonly rateMeter: number | undefined;
  readonly newFlowMeter: number | undefined;
  readonly slowPath: readonly SlowFeature[];

  /** Changes when every rule must be worked out again, and when the elaborate ones must. */
  readonly basics: string;
  readonly details: string;
}
