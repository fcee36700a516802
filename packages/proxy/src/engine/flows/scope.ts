import { Port, PortConfig } from '@flowprism/openflow';
import type { Ownership, PortSet, Slice } from '@flowprism/policy';
import type { SlowFeature } from '../switch-settings.ts';
import type { Meters } from '../resources/meters.ts';
import { Layout } from '../strategies/layout.ts';
import { queueAndMark, receptionOf } from '../strategies/owners.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { FlowDriver } from './flow-driver.ts';

/** All that decides what a slice's rules become on one switch, at one moment. Immutable. */
export interface Scope {
  readonly slice: Slice;
  readonly id: number;
  readonly ownership: Ownership;
  readonly layout: Layout;
  readonly writes: boolean;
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

  /** Plain outputs need no more than a check of their port: in packet-outs, and in rules. */
  readonly swiftPackets: boolean;
  readonly swiftRules: boolean;
  /** Changes when every rule must be worked out again, and when the elaborate ones must. */
  readonly basics: string;
  readonly details: string;
}

export function scopeOf(virtual: VirtualSwitch, driver: FlowDriver, meters: Meters): Scope {
  const { share, datapath, id } = virtual;
  const { slice, ports, vlansDiffer, writes } = share;
  const { ownership, settings } = datapath;
  const layout = Layout.of(ownership);
  const flat = driver.strategy.name === 'flat';
  const existing = [...datapath.ports.keys()];

  const restricted = (bits: number) =>
    [...virtual.ports.restrictions].filter(([, config]) => config & bits).map(([port]) => port);
  const muted = restricted(PortConfig.PORT_DOWN | PortConfig.NO_FWD);
  const { deaf, bpdusApart } = receptionOf(virtual.ports.restrictions);
  const open = [...virtual.ports.visible.values()].filter(({ port }) => !muted.includes(port));
  const all = open.map(({ port }) => port).filter((port) => port <= Port.MAX || port === Port.LOCAL);
  const flood = all.filter((port) => !(virtual.ports.visible.get(port)!.config & PortConfig.NO_FLOOD));
  const floodGroups = writes && !vlansDiffer && driver.groupIds.sparesFloodGroups;

  const last = ownership.entries.at(-1);
  const normal =
    last?.owner?.name === slice.name && last.cube.span === 0 && last.ports.isAll && muted.length === 0;
  const { bandwidth } = slice.limits;
  const { queue, mark } = queueAndMark(slice, id, { strategy: driver.strategy, settings });
  const marks = [...ownership.shares.values()].flatMap((other) => other.slice.limits.bandwidth?.dscp ?? []);
  const foreignMarks = marks.filter((other) => other !== bandwidth?.dscp);
  const { rateMeter, newFlowMeter } = meters.provide(share);
  const confined = slice.rewrites === 'inside';
  const { slowPath } = settings;
  const swiftPackets = writes && !vlansDiffer && queue === undefined && mark === undefined;
  const perRule = flat
    ? [queue, mark, rateMeter, deaf, bpdusApart, layout.bandSize, layout.followsPorts && existing]
    : [];

  return {
    slice,
    ...{ id, ownership, layout, writes, confined, vlansDiffer, normal },
    ...{ ports, existing, flood, all, floodGroups, muted, deaf, bpdusApart },
    ...{ queue, mark, foreignMarks, rateMeter, newFlowMeter, slowPath, swiftPackets },
    swiftRules:
      slowPath.length === 0 && (flat ? swiftPackets && rateMeter === undefined : writes && !vlansDiffer),
    basics: JSON.stringify([ports.toString(), muted, vlansDiffer, slowPath, floodGroups, perRule]),
    details: JSON.stringify([flood, all, confined, normal, foreignMarks, newFlowMeter, queue]),
  };
}
