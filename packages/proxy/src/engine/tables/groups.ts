import { Group, GroupType } from '@flowprism/openflow';
import type { GroupDesc, GroupMod } from '@flowprism/openflow';
import { IdTable } from './id-table.ts';
import type { Held } from './id-table.ts';
import { isToController } from './rule.ts';

/** A slice's groups, as its guests wrote them. */
export class Groups extends IdTable<GroupMod> {
  /** Whether the group, or one that it leads to, passes `test`. */
  leadsTo(groupId: number, test: (group: GroupDesc) => boolean): boolean {
    return this.reachable([groupId]).some(({ mod }) => test(mod));
  }

  reachesController(groupId: number): boolean {
    return this.leadsTo(groupId, ({ buckets }) =>
      buckets.some(({ actions }) => actions.some(isToController)),
    );
  }

  /** See `ActionSets`. */
  recirculates(groupId: number): boolean {
    return this.leadsTo(
      groupId,
      ({ groupType, buckets }) =>
        groupType === GroupType.SELECT ||
        buckets.some(({ actions }) => actions.some(({ type }) => type === 'popMpls')),
    );
  }

  /** These groups and all that they lead to, each after those that it refers to. */
  reachable(ids: readonly number[] = this.all().map(({ mod }) => mod.groupId)): Held<GroupMod>[] {
    const seen = new Set<number>();
    const ordered: Held<GroupMod>[] = [];
    const stack = ids.map((id) => ({ id, expanded: false })).reverse();
    for (let top; (top = stack.pop());) {
      const held = this.get(top.id);
      if (held && top.expanded) ordered.push(held);
      if (!held || seen.has(top.id)) continue;
      seen.add(top.id);
      stack.push(
        { id: top.id, expanded: true },
        ...references(held.mod).map((id) => ({ id, expanded: false })),
      );
    }
    return ordered;
  }
}

export function references({ buckets }: GroupMod): number[] {
  return buckets.flatMap(({ actions, watchGroup }) => [
    ...actions.flatMap((action) => (action.type === 'group' ? [action.groupId] : [])),
    ...(watchGroup === Group.ANY ? [] : [watchGroup]),
  ]);
}
