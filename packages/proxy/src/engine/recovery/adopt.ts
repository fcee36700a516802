/** Reads a slice's rules and groups back from the switch, for when the journal does not have them. */
import { encode, FlowFlag, flowMod, FlowModView, Group, ModCommand, output, Port } from '@flowprism/openflow';
import type { Action, FlowStats, GroupDesc, Instructions, MeterConfig } from '@flowprism/openflow';
import type { SliceTables } from '../flows/slice-tables.ts';
import { attempt } from '../refusal.ts';
import { floodGroupId, GROUP_BLOCK } from '../tables/group-ids.ts';
import { bandFloor } from '../strategies/flat.ts';
import { Priorities } from '../tables/priorities.ts';
import { actionsOf, EXACT_RANK, isToController, MISS_RANK, rankOf } from '../tables/rule.ts';
import { viewOf } from '../wire/batch.ts';
import { forEach } from '../work.ts';
import type { Work } from '../work.ts';

/** The size of the bands on a switch that was laid out with at least sixteen of them. */
const NARROW_BAND = 4095;

/** Takes the groups that these entries lead to, and with `all` every other that has the slice's id in its own. */
export function adoptGroups(
  tables: SliceTables,
  found: readonly GroupDesc[],
  flows: readonly FlowStats[],
  all: boolean,
): void {
  const { groups, policy, shared } = tables;
  const used = usedGroups(found, flows);
  for (const { groupId: switchId, groupType, buckets, opaque } of found) {
    const groupId = switchId % GROUP_BLOCK;
    const named = Math.floor(switchId / GROUP_BLOCK) === policy.id && floodOf(tables, switchId) === undefined;
    const unclaimed = shared.groupIds.scarce && !shared.groupIds.isOurs(switchId);
    const ours = used.has(switchId) ? named || unclaimed : named && all;
    if (!ours || opaque || groups.guestId(switchId) !== undefined || groups.get(groupId)) continue;
    const written = buckets.map((bucket) => ({
      ...bucket,
      watchGroup: bucket.watchGroup === Group.ANY ? Group.ANY : guestGroup(tables, bucket.watchGroup),
      actions: asWritten(tables, bucket.actions),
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

/** Gives how many entries became rules. On flat, each piece becomes a rule of its own. */
export function* adoptRules(
  tables: SliceTables,
  flows: readonly FlowStats[],
  meters: readonly MeterConfig[],
): Work<number> {
  const { rules, strategy, policy } = tables;
  // Adopting a rule may move ranks, but not the entries that are still to be read.
  const found = new Priorities(strategy.slots(policy.layout), new Map());
  for (const [rank, slot] of flows.length > 0 ? rules.journal.notes<number>('slot').entries() : [])
    if (rules.priorities.get(rank)) found.open(rank, slot);
  let adopted = 0;
  yield* forEach(flows, (flow) => attempt(() => adoptRule(tables, found, flow, meters)) && adopted++);
  return adopted;
}

function adoptRule(
  tables: SliceTables,
  found: Priorities,
  flow: FlowStats,
  meters: readonly MeterConfig[],
): boolean {
  const { rules, strategy, flat, policy, datapath } = tables;
  const origin = strategy.origin(flat ? inPresentBands(tables, flow) : flow, policy.layout)!;
  const rank = origin.slot === undefined ? MISS_RANK : found.rankAt(origin.slot);
  if (flow.opaque || (rules.priorities.full && !rules.priorities.get(rank))) return false;
  const { apply, write, goto } = flow.instructions;
  const instructions: Instructions = {
    ...flow.instructions,
    meter: adoptMeter(tables, flow, meters),
    apply: apply && asWritten(tables, apply),
    write: write && asWritten(tables, write),
    goto: goto === undefined ? undefined : strategy.guestTable(goto),
  };
  const mod = flowMod({
    tableId: origin.tableId,
    priority: Math.min(Math.max(0, rank - 1), 0xffff),
    exact: rank === EXACT_RANK,
    match: origin.match,
    cookie: flat ? 0n : flow.cookie,
    idleTimeout: flow.idleTimeout,
    hardTimeout: flow.hardTimeout,
    flags: flat ? flow.flags & ~FlowFlag.SEND_FLOW_REM : flow.flags,
    instructions,
  });
  const written = new FlowModView().read(viewOf(encode(datapath.facts.version, mod)), 0);
  tables.flows.plan(written, tables.compiler.stored(written));
  rules.priorities.open(rankOf(written), origin.slot);
  const installedAt = datapath.now - 1000 * flow.durationSec - flow.durationNsec / 1e6;
  tables.restore(written, { id: rules.store.freshId(), generation: rules.nextGeneration(), installedAt });
  return true;
}

/** An entry's match tells its level. If that level's narrow band has it, it is read as if in the wider one. */
function inPresentBands({ policy: { layout } }: SliceTables, flow: FlowStats): FlowStats {
  const level = layout.levels[layout.ownership.covering(flow.match)?.index ?? -1] ?? 0;
  const offset = flow.priority - bandFloor(NARROW_BAND, level);
  const narrow = layout.bandSize > NARROW_BAND && offset >= 0 && offset < NARROW_BAND;
  return narrow ? { ...flow, priority: bandFloor(layout.bandSize, level) + offset } : flow;
}

/** The guest's id for the meter is lost with the journal, so it gets the switch's. */
function adoptMeter(tables: SliceTables, flow: FlowStats, found: readonly MeterConfig[]): number | undefined {
  const { meters, policy, flat } = tables;
  const config = found.find(({ meterId }) => meterId === flow.instructions.meter);
  if (!config) return undefined;
  const known = meters.guestId(config.meterId);
  if (known !== undefined) return known;
  const loadsCpu = actionsOf(flow).some(isToController);
  const proxys = (loadsCpu && policy.newFlowMeter !== undefined) || (flat && policy.rateMeter !== undefined);
  if (proxys || meters.get(config.meterId)) return undefined;
  const mod = { ...config, type: 'meterMod', xid: 0, command: ModCommand.ADD } as const;
  meters.set(config.meterId, { switchId: config.meterId, mod });
  return config.meterId;
}

function asWritten(tables: SliceTables, actions: readonly Action[]): Action[] {
  return actions.flatMap((action): Action[] => {
    if (action.type === 'setQueue') return [];
    if (action.type === 'enqueue') return [output(action.port, 0)];
    if (action.type !== 'group') return [action];
    const flood = floodOf(tables, action.groupId);
    return [flood ? output(flood, 0) : { type: 'group', groupId: guestGroup(tables, action.groupId) }];
  });
}

function guestGroup({ groups }: SliceTables, switchId: number): number {
  return groups.guestId(switchId) ?? switchId % GROUP_BLOCK;
}

function floodOf({ policy }: SliceTables, switchId: number): number | undefined {
  return [Port.FLOOD, Port.ALL].find((kind) => floodGroupId(policy.id, kind) === switchId);
}
