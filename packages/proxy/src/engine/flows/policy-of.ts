import { Port, PortConfig } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import type { Layout } from '../strategies/layout.ts';
import { queueAndMark, receptionOf } from '../strategies/own/owners.ts';
import { Reach } from '../strategies/reach.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import type { GroupIds } from '../tables/group-ids.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { Meters } from './meters.ts';

export function policyOf(
  virtual: VirtualSwitch,
  strategy: Strategy,
  layout: Layout,
  groupIds: GroupIds,
  meters: Meters,
): SlicePolicy {
  const { share, datapath, id } = virtual;
  const { slice, ports, vlansDiffer, writes } = share;
  const { ownership, settings } = datapath;
  const flat = strategy.name === 'flat';
  const existing = [...datapath.ports.keys()];

  const restricted = (bits: number) =>
    [...virtual.ports.restrictions].filter(([, config]) => config & bits).map(([port]) => port);
  const muted = restricted(PortConfig.PORT_DOWN | PortConfig.NO_FWD);
  const { deaf, bpdusApart } = receptionOf(virtual.ports.restrictions);
  const open = [...virtual.ports.visible.values()].filter(({ port }) => !muted.includes(port));
  const all = open.map(({ port }) => port).filter((port) => port <= Port.MAX || port === Port.LOCAL);
  const flood = all.filter((port) => !(virtual.ports.visible.get(port)!.config & PortConfig.NO_FLOOD));
  const floodGroups =
    writes &&
    !vlansDiffer &&
    groupIds.spareFloodGroups(datapath.writers) &&
    strategy.table(0).abilities.applies('group');

  const last = ownership.size > 0 ? ownership.entry(ownership.size - 1) : undefined;
  const normal =
    last?.owner?.name === slice.name && last.cube.span === 0 && last.ports.isAll && muted.length === 0;
  const { bandwidth } = slice.limits;
  const { queue, mark } = queueAndMark(slice, id, { strategy, settings });
  const marks = [...ownership.shares.values()].flatMap((other) => other.slice.limits.bandwidth?.dscp ?? []);
  const foreignMarks = marks.filter((other) => other !== bandwidth?.dscp);
  const { rateMeter, newFlowMeter } = meters.provide(share);
  const confined = slice.rewrites === 'inside';
  const { slowPath } = settings;
  const perRule = flat
    ? [queue, mark, rateMeter, deaf, bpdusApart, layout.bandSize, layout.followsPorts && existing]
    : [];

  return {
    slice,
    reach: new Reach(layout, slice, existing),
    quota: Math.min(slice.limits.flows ?? Infinity, LIMITS.rules),
    ...{ id, ownership, layout, writes, confined, vlansDiffer, normal },
    ...{ ports, existing, flood, all, floodGroups, muted, deaf, bpdusApart },
    ...{ queue, mark, foreignMarks, rateMeter, newFlowMeter, slowPath },
    basics: JSON.stringify([ports.toString(), muted, vlansDiffer, slowPath, floodGroups, perRule]),
    details: JSON.stringify([flood, all, confined, normal, foreignMarks, newFlowMeter, queue]),
  };
}
