/** Turns a slice's groups into the switch's. */
import { Group, GroupType, Match, output, Port } from '@flowprism/openflow';
import type { Action, Bucket, GroupDesc, GroupMod } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import { floodGroupId } from '../tables/group-ids.ts';
import type { Held } from '../tables/id-table.ts';
import { Confinement, confineSet, rewrites } from './confine.ts';
import type { ActionContext, OnViolation } from './confine.ts';
import { effective } from './program.ts';

/** As the switch should hold them, each after those that it refers to. */
export function groupsOnSwitch(context: ActionContext): GroupDesc[] {
  const { floodGroups, flood, all, id } = context.policy;
  const bucket = (port: number) => ({
    weight: 0,
    watchPort: Port.ANY,
    watchGroup: Group.ANY,
    actions: [output(port, 0)],
  });
  const floods = [Port.FLOOD, Port.ALL].map((kind) => ({
    groupType: GroupType.ALL,
    groupId: floodGroupId(id, kind),
    buckets: (kind === Port.FLOOD ? flood : all).map(bucket),
  }));
  const own = context.groups.reachable();
  return [...(floodGroups ? floods : []), ...own.map((held) => translateGroup(context, held, 'omit'))];
}

export function translateGroup(
  context: ActionContext,
  { mod, switchId }: Held<GroupMod>,
  onViolation: OnViolation,
): GroupDesc {
  const { ports, muted, slice, floodGroups } = context.policy;
  const spreads = spreadsFloods(mod) && !floodGroups;
  const buckets = mod.buckets.flatMap((bucket): Bucket[] => {
    const { watchPort } = bucket;
    const watchGroup =
      bucket.watchGroup === Group.ANY ? Group.ANY : context.groups.get(bucket.watchGroup)?.switchId;
    const watchable = watchGroup !== undefined && (watchPort === Port.ANY || ports.has(watchPort));
    if (!watchable && onViolation === 'refuse') {
      throw new Refusal(
        'groupModFailed.badWatch',
        "a bucket watches what is not the slice's",
        slice.lines.topology,
      );
    }
    const listed = effective(bucket.actions);
    const floods = spreads && floodIn(listed);
    const { actions } = floods
      ? new Confinement(context, Match.ALL, 'rule', onViolation).add(listed)
      : confineSet(context, listed, onViolation);
    // A port that is down for this slice alone still looks live to the switch.
    const dead = !watchable || (mod.groupType === GroupType.FAST_FAILOVER && muted.includes(watchPort));
    if (dead) return [];
    const weight = spreads ? 0 : bucket.weight;
    if (!floods) return [{ ...bucket, weight, watchGroup, actions }];
    const outputs = actions.filter(({ type }) => type === 'output');
    return outputs.map((each) => ({
      ...bucket,
      weight,
      watchGroup,
      actions: [...actions.filter(rewrites), each],
    }));
  });
  return { groupType: spreads ? GroupType.ALL : mod.groupType, groupId: switchId, buckets };
}

/** Where no group stands for FLOOD, a bucket that floods becomes one bucket for each port. */
function spreadsFloods({ groupType, buckets }: GroupMod): boolean {
  const replicates =
    groupType === GroupType.ALL || (buckets.length === 1 && groupType !== GroupType.FAST_FAILOVER);
  return replicates && buckets.some(({ actions }) => floodIn(actions));
}

function floodIn(actions: readonly Action[]): boolean {
  return effective(actions).some(
    (a) => a.type === 'output' && (a.port === Port.FLOOD || a.port === Port.ALL),
  );
}
