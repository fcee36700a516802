/** A slice's groups. */
import {
  encode,
  Group,
  GroupType,
  Match,
  ModCommand,
  OF13,
  output,
  Port,
  RemovedReason,
} from '@flowprism/openflow';
import type { Action, Bucket, GroupDesc, GroupMod } from '@flowprism/openflow';
import { Confinement, confineSet, rewrites } from '../actions/confine.ts';
import type { OnViolation } from '../actions/confine.ts';
import { effective } from '../actions/program.ts';
import { Refusal } from '../datapath/events.ts';
import type { Tenant } from '../flows/tenant.ts';
import { LIMITS } from '../limits.ts';
import type { SliceJournal } from '../journal/journal.ts';
import { actionsOf, isToController } from '../tables/rule.ts';
import type { Guest } from '../virtual/guest.ts';
import { floodGroupId } from './group-ids.ts';
import { IdTable } from './id-table.ts';
import type { Held } from './id-table.ts';

const MAX_CHAIN = 32;

export class Groups extends IdTable<GroupMod> {
  /** On flat only the cookie says whose a packet-in is, and by the spec one that a group sends has none. */
  readonly hideSender: boolean;
  readonly #tenant: Tenant;

  constructor(tenant: Tenant, journal: SliceJournal) {
    super(journal.notes('group'));
    this.#tenant = tenant;
    this.hideSender = tenant.driver.flat && !tenant.driver.dialect.generous;
  }

  /** Whether the group, or one that it leads to, passes `test`. */
  leadsTo(groupId: number, test: (group: GroupDesc) => boolean): boolean {
    return this.#reachable([groupId]).some(({ mod }) => test(mod));
  }

  reachesController(groupId: number): boolean {
    return this.leadsTo(groupId, ({ buckets }) =>
      buckets.some(({ actions }) => actions.some(isToController)),
    );
  }

  /** As the switch should hold them, each after those that it refers to. */
  onSwitch(): GroupDesc[] {
    const { floodGroups, flood, all, id } = this.#tenant.scope;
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
    const own = this.#reachable(this.all().map(({ mod }) => mod.groupId));
    return [...(floodGroups ? floods : []), ...own.map((held) => this.#translate(held, 'omit'))];
  }

  modify(guest: Guest, mod: GroupMod, raw: Buffer): void {
    if (mod.command === ModCommand.DELETE) return this.#delete(mod.groupId);
    const tenant = this.#tenant;
    const { groupId } = mod;
    const old = this.get(groupId);
    this.#check(mod, old);
    const held = { switchId: old?.switchId ?? tenant.driver.groupIds.allocate(tenant, groupId), mod };
    const message = { ...mod, ...this.#translate(held, 'refuse') };
    encode(OF13, message);

    const before = old && this.#effects(groupId);
    this.set(groupId, held);
    const changed = before !== undefined && before !== this.#effects(groupId);
    const refusal = changed ? (tenant.actionSets.checkGroups() ?? this.#checkUsers(groupId)) : undefined;
    if (refusal) {
      this.set(groupId, old);
      throw refusal;
    }
    const { lane } = tenant.virtual;
    const xid = lane.open((kind) => {
      tenant.virtual.rejected(guest, kind, raw);
      if (this.get(groupId) !== held) return;
      this.set(groupId, old);
      if (changed && tenant.driver.serves(tenant)) tenant.refresh();
    });
    tenant.datapath.outbox.send({ ...message, xid });
    if (!changed) return;
    tenant.refresh();
    // Later rules are checked against the new group, which the switch may yet refuse.
    lane.pauseUntilConfirmed();
  }

  removeAll(): void {
    this.#remove(this.#reachable(this.all().map(({ mod }) => mod.groupId)).reverse());
  }

  /** All that the rules which use a group depend on. */
  #effects(groupId: number): string {
    return `${this.reachesController(groupId)} ${this.#tenant.actionSets.groupRecirculates(groupId)}`;
  }

  /** A group may come to send to the controller only if no rule or group brings it packets that have left the slice. */
  #checkUsers(groupId: number): Refusal | undefined {
    const tenant = this.#tenant;
    if (!this.hideSender || tenant.scope.confined || !this.reachesController(groupId)) return undefined;
    const leadsThere = (action: Action) =>
      action.type === 'group' && this.leadsTo(action.groupId, (group) => group.groupId === groupId);
    const users = [
      ...tenant.book.all().map(({ mod }) => ({ match: mod.match, actions: actionsOf(mod) })),
      ...this.all().flatMap(({ mod }) =>
        mod.buckets.map(({ actions }) => ({ match: Match.ALL, actions: effective(actions) })),
      ),
    ];
    const kept = ({ match, actions }: (typeof users)[number]) => {
      const listed = actions.filter((action) => rewrites(action) || leadsThere(action));
      return new Confinement(tenant, match, 'rule', 'omit').add(listed).actions.length === listed.length;
    };
    if (users.filter(({ actions }) => actions.some(leadsThere)).every(kept)) return undefined;
    const reason = `a rule or group rewrites packets out of the flowspace before group ${groupId}, so that one cannot send to the controller`;
    return new Refusal('groupModFailed.eperm', reason, tenant.scope.slice.lines.rewrites);
  }

  #check(mod: GroupMod, old: Held<GroupMod> | undefined): void {
    const { scope, datapath } = this.#tenant;
    const { groupId, command } = mod;
    const quota = Math.min(scope.slice.limits.groups ?? Infinity, LIMITS.groups);
    if (!scope.writes)
      throw new Refusal('groupModFailed.eperm', 'the slice is read-only', scope.slice.lines.flowspace);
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
    if (!old && this.size >= quota) {
      throw new Refusal(
        'groupModFailed.outOfGroups',
        `the slice has all its ${quota} groups (limits.groups)`,
        scope.slice.lines.groups,
      );
    }
    const chained = this.#reachable(references(mod));
    if (references(mod).includes(groupId) || chained.some((held) => held.mod.groupId === groupId)) {
      throw new Refusal('groupModFailed.loop', `group ${groupId} would lead to itself`);
    }
    if (chained.filter((held) => references(held.mod).length > 0).length >= MAX_CHAIN) {
      throw new Refusal(
        'groupModFailed.chainingUnsupported',
        `a group may lead to ${MAX_CHAIN} that chain on`,
      );
    }
  }

  #delete(groupId: number): void {
    // Open vSwitch aborts when it deletes a group that an entry uses twice, so the books must know of every entry.
    if (this.size > 0) this.#tenant.virtual.awaitConfirmation();
    if (groupId === Group.ALL) return this.removeAll();
    const held = this.get(groupId);
    if (this.all().some(({ mod }) => references(mod).includes(groupId))) {
      throw new Refusal('groupModFailed.chainedGroup', `another group leads to group ${groupId}`);
    }
    if (held) this.#remove([held]);
  }

  #remove(doomed: readonly Held<GroupMod>[]): void {
    const { book, datapath, virtual } = this.#tenant;
    if (doomed.length === 0) return;
    const ids = new Set(doomed.map(({ mod }) => mod.groupId));
    const users = book
      .all()
      .filter(({ mod }) => actionsOf(mod).some((a) => a.type === 'group' && ids.has(a.groupId)));
    this.#tenant.remove(users, RemovedReason.GROUP_DELETE);
    const xid = virtual.lane.open();
    for (const { mod, switchId } of doomed) {
      this.set(mod.groupId, undefined);
      datapath.outbox.send({ ...mod, xid, command: ModCommand.DELETE, groupId: switchId, buckets: [] });
    }
    // Another slice may get the id next.
    if (this.#tenant.driver.groupIds.scarce) virtual.lane.barrier();
  }

  #translate({ mod, switchId }: Held<GroupMod>, onViolation: OnViolation): GroupDesc {
    const { ports, muted, slice } = this.#tenant.scope;
    const spreads = this.#spreadsFloods(mod);
    const buckets = mod.buckets.flatMap((bucket): Bucket[] => {
      const { watchPort } = bucket;
      const watchGroup = bucket.watchGroup === Group.ANY ? Group.ANY : this.get(bucket.watchGroup)?.switchId;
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
        ? new Confinement(this.#tenant, Match.ALL, 'rule', onViolation).add(listed)
        : confineSet(this.#tenant, listed, onViolation);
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

  /** These groups and all that they lead to, each after those that it refers to. */
  #reachable(ids: readonly number[]): Held<GroupMod>[] {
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

  /** Where no group stands for FLOOD, a bucket that floods becomes one bucket for each port. */
  #spreadsFloods({ groupType, buckets }: GroupMod): boolean {
    const replicates =
      groupType === GroupType.ALL || (buckets.length === 1 && groupType !== GroupType.FAST_FAILOVER);
    return replicates && !this.#tenant.scope.floodGroups && buckets.some(({ actions }) => floodIn(actions));
  }
}

function floodIn(actions: readonly Action[]): boolean {
  return effective(actions).some(
    (a) => a.type === 'output' && (a.port === Port.FLOOD || a.port === Port.ALL),
  );
}

function references({ buckets }: GroupMod): number[] {
  return buckets.flatMap(({ actions, watchGroup }) => [
    ...actions.flatMap((action) => (action.type === 'group' ? [action.groupId] : [])),
    ...(watchGroup === Group.ANY ? [] : [watchGroup]),
  ]);
}
