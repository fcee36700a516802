import {
  ALL_TABLES,
  encode,
  Group,
  GroupType,
  Match,
  ModCommand,
  OF13,
  RemovedReason,
} from '@flowprism/openflow';
import type { Action, GroupMod } from '@flowprism/openflow';
import { translateGroup } from '../actions/buckets.ts';
import { Confinement, groupsHideSender, rewrites } from '../actions/confine.ts';
import { effective } from '../actions/program.ts';
import { refresh } from '../flows/reapply.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { Refusal } from '../refusal.ts';
import { references } from '../tables/groups.ts';
import type { Held } from '../tables/id-table.ts';
import { actionsOf } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import { Selection } from '../tables/selection.ts';
import type { Guest } from '../virtual/guest.ts';
import type { Work } from '../work.ts';

const MAX_CHAIN = 32;

export function* onGroupMod(tables: SliceTables, guest: Guest, mod: GroupMod, raw: Buffer): Work {
  const { groups, virtual, datapath } = tables;
  const { groupId } = mod;
  if (mod.command === ModCommand.DELETE) return yield* deleteGroups(tables, groupId);
  const effects = () =>
    `${groups.reachesController(groupId)} ${!tables.flat && groups.recirculates(groupId)}`;
  const users: User[] = groups.get(groupId) ? yield* ruleUsers(tables) : [];
  const old = groups.get(groupId);
  check(tables, mod, old);
  const held = {
    switchId: old?.switchId ?? tables.shared.groupIds.allocate(virtual.id, groups, groupId),
    mod,
  };
  const message = { ...mod, ...translateGroup(tables, held, 'refuse') };
  encode(OF13, message);

  const before = old && effects();
  groups.set(groupId, held);
  const changed = before !== undefined && before !== effects();
  const aborts = changed && datapath.settings.abortGuard ? tables.actionSets.checkGroups(groups) : undefined;
  const refusal = aborts ?? (changed ? checkUsers(tables, groupId, users) : undefined);
  if (refusal) {
    groups.set(groupId, old);
    throw refusal;
  }
  const xid = virtual.transactions.open((kind) => {
    guest.rejected(kind, raw);
    if (groups.get(groupId) !== held) return;
    groups.set(groupId, old);
    if (changed) refresh(tables);
  });
  datapath.outbox.send({ ...message, xid });
  if (!changed) return;
  yield* refresh(tables);
  // Later rules are checked against the new group, which the switch may yet refuse.
  yield* virtual.confirmed();
}

export function* deleteGroups(tables: SliceTables, groupId: number): Work {
  const { groups, virtual, datapath, rules } = tables;
  // Open vSwitch aborts when it deletes a group that an entry uses twice, so the proxy must know of every entry.
  if (groups.size > 0) yield* virtual.confirmed();
  if (groups.all().some(({ mod }) => references(mod).includes(groupId)))
    throw new Refusal('groupModFailed.chainedGroup', `another group leads to group ${groupId}`);
  const doomed = groupId === Group.ALL ? groups.reachable().reverse() : [groups.get(groupId) ?? []].flat();
  if (doomed.length === 0) return;
  const named = (action: Action) =>
    action.type === 'group' && (groupId === Group.ALL || action.groupId === groupId);
  const uses = (ref: number) =>
    !!(rules.store.traits(ref) & Trait.ELABORATE) && actionsOf(rules.read(ref).mod).some(named);
  yield* tables.flows.removeAll(new Selection().in(ALL_TABLES, Match.ALL), RemovedReason.GROUP_DELETE, uses);
  const xid = virtual.transactions.open();
  for (const { mod, switchId } of doomed) {
    groups.set(mod.groupId, undefined);
    datapath.outbox.send({ ...mod, xid, command: ModCommand.DELETE, groupId: switchId, buckets: [] });
  }
  // Another slice may get the id next.
  if (tables.shared.groupIds.scarce) virtual.transactions.barrier();
}

interface User {
  readonly match: Match;
  readonly actions: readonly Action[];
}

/** The rules that `checkUsers` may have to look at. */
function* ruleUsers({ strategy, policy, rules }: SliceTables): Work<User[]> {
  const users: User[] = [];
  if (!groupsHideSender(strategy) || policy.confined || rules.elaborate === 0) return users;
  yield* rules.store.scan((ref) => {
    const mod = rules.store.traits(ref) & Trait.ELABORATE ? rules.read(ref).mod : undefined;
    if (mod && actionsOf(mod).some(rewrites)) users.push({ match: mod.match, actions: actionsOf(mod) });
  });
  return users;
}

/** A group may come to send to the controller only if no rule or group brings it packets that have left the slice. */
function checkUsers(tables: SliceTables, groupId: number, rules: readonly User[]): Refusal | undefined {
  const { groups, policy, strategy } = tables;
  if (!groupsHideSender(strategy) || policy.confined || !groups.reachesController(groupId)) return undefined;
  const leadsThere = (action: Action) =>
    action.type === 'group' && groups.leadsTo(action.groupId, (group) => group.groupId === groupId);
  const buckets = groups.all().flatMap(({ mod }) => mod.buckets);
  const users = [
    ...rules,
    ...buckets.map(({ actions }) => ({ match: Match.ALL, actions: effective(actions) })),
  ];
  const kept = ({ match, actions }: User) => {
    const listed = actions.filter((action) => rewrites(action) || leadsThere(action));
    return new Confinement(tables, match, 'rule', 'omit').add(listed).actions.length === listed.length;
  };
  if (users.filter(({ actions }) => actions.some(leadsThere)).every(kept)) return undefined;
  const reason = `a rule or group rewrites packets out of the flowspace before group ${groupId}, so that one cannot send to the controller`;
  return new Refusal('groupModFailed.eperm', reason, policy.slice.lines.rewrites);
}

function check(
  { policy, datapath, groups }: SliceTables,
  mod: GroupMod,
  old: Held<GroupMod> | undefined,
): void {
  const { groupId, command } = mod;
  const quota = Math.min(policy.slice.limits.groups ?? Infinity, LIMITS.groups);
  if (!policy.writes)
    throw new Refusal('groupModFailed.eperm', 'the slice is read-only', policy.slice.lines.flowspace);
  if (command > ModCommand.DELETE)
    throw new Refusal('groupModFailed.badCommand', `there is no command ${command}`);
  if (datapath.facts.version !== OF13) {
    throw new Refusal('groupModFailed.outOfGroups', 'an OpenFlow 1.0 switch has no groups');
  }
  const offered = datapath.facts.groups?.types ?? -1;
  if (mod.groupType <= GroupType.FAST_FAILOVER && !(offered & (1 << mod.groupType)))
    throw new Refusal('groupModFailed.badType', 'the switch has no groups of that type');
  if (groupId > Group.MAX) throw new Refusal('groupModFailed.invalidGroup', 'the group id is reserved');
  if (command === ModCommand.ADD && old)
    throw new Refusal('groupModFailed.groupExists', `group ${groupId} exists`);
  if (command === ModCommand.MODIFY && !old) {
    throw new Refusal('groupModFailed.unknownGroup', `there is no group ${groupId}`);
  }
  if (!old && groups.size >= quota) {
    throw new Refusal(
      'groupModFailed.outOfGroups',
      `the slice has all its ${quota} groups (limits.groups)`,
      policy.slice.lines.groups,
    );
  }
  const chained = groups.reachable(references(mod));
  if (references(mod).includes(groupId) || chained.some((held) => held.mod.groupId === groupId)) {
    throw new Refusal('groupModFailed.loop', `group ${groupId} would lead to itself`);
  }
  if (chained.filter((held) => references(held.mod).length > 0).length >= MAX_CHAIN) {
    throw new Refusal('groupModFailed.chainingUnsupported', `a group may lead to ${MAX_CHAIN} that chain on`);
  }
}
