/** Reads a slice's rules and groups back from the switch, for when the journal does not have them. */
import { encode, FlowFlag, flowMod, Group, ModCommand, output, Port } from '@flowprism/openflow';
import type { Action, FlowStats, GroupDesc, Instructions, MeterConfig } from '@flowprism/openflow';
import type { Tenant } from '../flows/tenant.ts';
import { floodGroupId, GROUP_BLOCK } from '../resources/group-ids.ts';
import { bandFloor } from '../strategies/flat.ts';
import { Priorities } from '../tables/priorities.ts';
import { actionsOf, EXACT_RANK, isToController, MISS_RANK } from '../tables/rule.ts';
import { parseRule } from '../tables/rule-book.ts';

/** The size of the bands on a switch that was laid out with at least sixteen of them. */
const NARROW_BAND = 4095;
const asFound = new WeakMap<Tenant, Priorities>();

/** Takes the groups that these entries lead to, and with `all` every other that has the slice's id in its own. */
export function adoptGroups(
  tenant: Tenant,
  found: readonly GroupDesc[],
  flows: readonly FlowStats[],
  all: boolean,
): void {
  const { groups, scope, driver } = tenant;
  const used = usedGroups(found, flows);
  for (const { groupId: switchId, groupType, buckets, opaque } of found) {
    const groupId = switchId % GROUP_BLOCK;
    const named = Math.floor(switchId / GROUP_BLOCK) === scope.id && floodOf(tenant, switchId) === undefined;
    const unclaimed = driver.groupIds.scarce && !driver.groupIds.isOurs(switchId);
    const ours = used.has(switchId) ? named || unclaimed : named && all;
    if (!ours || opaque || groups.guestId(switchId) !== undefined || groups.get(groupId)) continue;
    const written = buckets.map((bucket) => ({
      ...bucket,
      watchGroup: bucket.watchGroup === Group.ANY ? Group.ANY : guestGroup(tenant, bucket.watchGroup),
      actions: asWritten(tenant, bucket.actions),
    }));
    const mod = {
      type: 'groupMod',
      xid: 0,
      command: ModCommand.ADD,
      groupId,
      groupType,
      buckets: written,
    } as const;
    groups.set(groupId, { switchId, mod });
  }
}

function usedGroups(found: readonly GroupDesc[], flows: readonly FlowStats[]): Set<number> {
  const idsIn = (actions: readonly Action[]) =>
    actions.flatMap((each) => (each.type === 'group' ? each.groupId : []));
  const buckets = new Map(found.map((group) => [group.groupId, group.buckets]));
  const used = new Set(flows.flatMap((flow) => idsIn(actionsOf(flow))));
  for (const id of used) {
    for (const { actions, watchGroup } of buckets.get(id) ?? [])
      for (const next of [...idsIn(actions), watchGroup]) used.add(next);
  }
  return used;
}

/** Returns whether the entry became a rule. On flat, each piece becomes a rule of its own. */
export function adoptRule(tenant: Tenant, flow: FlowStats, meters: readonly MeterConfig[]): boolean {
  const { book, driver, scope, datapath } = tenant;
  const origin = driver.strategy.origin(driver.flat ? inPresentBands(tenant, flow) : flow, scope.layout)!;
  const found = prioritiesAsFound(tenant);
  const rank = origin.slot === undefined ? MISS_RANK : found.rankAt(origin.slot);
  if (flow.opaque || (book.priorities.full && !book.priorities.get(rank))) return false;
  const { apply, write, goto } = flow.instructions;
  const instructions: Instructions = {
    ...flow.instructions,
    meter: adoptMeter(tenant, flow, meters),
    apply: apply && asWritten(tenant, apply),
    write: write && asWritten(tenant, write),
    goto: goto === undefined ? undefined : driver.strategy.guestTable(goto),
  };
  const mod = flowMod({
    tableId: origin.tableId,
    priority: Math.min(Math.max(0, rank - 1), 0xffff),
    exact: rank === EXACT_RANK,
    match: origin.match,
    cookie: driver.flat ? 0n : flow.cookie,
    idleTimeout: flow.idleTimeout,
    hardTimeout: flow.hardTimeout,
    flags: driver.flat ? flow.flags & ~FlowFlag.SEND_FLOW_REM : flow.flags,
    instructions,
  });
  const written = parseRule(encode(datapath.facts.version, mod));
  book.program(written);
  const places = driver.strategy.places(scope, written);
  book.priorities.open(written.rank, origin.slot);
  const installedAt = datapath.now - 1000 * flow.durationSec - flow.durationNsec / 1e6;
  book.put(written, places, { id: book.store.freshId(), generation: book.nextGeneration(), installedAt });
  return true;
}

/** An entry's match tells its level. If that level's narrow band has it, it is read as if in the wider one. */
function inPresentBands({ scope: { layout } }: Tenant, flow: FlowStats): FlowStats {
  const level = layout.levels[layout.ownership.covering(flow.match)?.index ?? -1] ?? 0;
  const offset = flow.priority - bandFloor(NARROW_BAND, level);
  const narrow = layout.bandSize > NARROW_BAND && offset >= 0 && offset < NARROW_BAND;
  return narrow ? { ...flow, priority: bandFloor(layout.bandSize, level) + offset } : flow;
}

/** The slots as they were before any rule was adopted. Adopting one may move ranks, but not the entries still to be read. */
function prioritiesAsFound(tenant: Tenant): Priorities {
  const { book, driver, scope } = tenant;
  let priorities = asFound.get(tenant);
  if (priorities) return priorities;
  priorities = new Priorities(driver.strategy.slots(scope.layout), new Map());
  for (const [rank, slot] of book.journal.notes<number>('slot').entries())
    if (book.priorities.get(rank)) priorities.open(rank, slot);
  asFound.set(tenant, priorities);
  return priorities;
}

/** The guest's id for the meter is lost with the journal, so it gets the switch's. */
function adoptMeter(tenant: Tenant, flow: FlowStats, found: readonly MeterConfig[]): number | undefined {
  const { meters, scope, driver } = tenant;
  const config = found.find(({ meterId }) => meterId === flow.instructions.meter);
  if (!config) return undefined;
  const known = meters.guestId(config.meterId);
  if (known !== undefined) return known;
  const loadsCpu = actionsOf(flow).some(isToController);
  const proxys =
    (loadsCpu && scope.newFlowMeter !== undefined) || (driver.flat && scope.rateMeter !== undefined);
  if (proxys || meters.get(config.meterId)) return undefined;
  const mod = { ...config, type: 'meterMod', xid: 0, command: ModCommand.ADD } as const;
  meters.set(config.meterId, { switchId: config.meterId, mod });
  return config.meterId;
}

function asWritten(tenant: Tenant, actions: readonly Action[]): Action[] {
  return actions.flatMap((action): Action[] => {
    if (action.type === 'setQueue') return [];
    if (action.type === 'enqueue') return [output(action.port, 0)];
    if (action.type !== 'group') return [action];
    const flood = floodOf(tenant, action.groupId);
    return [flood ? output(flood, 0) : { type: 'group', groupId: guestGroup(tenant, action.groupId) }];
  });
}

function guestGroup({ groups }: Tenant, switchId: number): number {
  return groups.guestId(switchId) ?? switchId % GROUP_BLOCK;
}

function floodOf({ scope }: Tenant, switchId: number): number | undefined {
  return [Port.FLOOD, Port.ALL].find((kind) => floodGroupId(scope.id, kind) === switchId);
}
