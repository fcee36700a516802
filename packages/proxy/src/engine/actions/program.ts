/** Turns a rule's instructions into the switch's. */
import { hasPrerequisites, OF10, Port, WHOLE_PACKET } from '@flowprism/openflow';
import type { Action, FlowMod, Instructions, Match, Version } from '@flowprism/openflow';
import { Refusal } from '../datapath/events.ts';
import type { Scope } from '../flows/scope.ts';
import type { Tenant } from '../flows/tenant.ts';
import { TO_CONTROLLER } from '../strategies/entry.ts';
import { GUEST_METADATA } from '../strategies/pipeline.ts';
import { actionsOf } from '../tables/rule.ts';
import { Confinement, confineSet, rewrites } from './confine.ts';
import type { OnViolation } from './confine.ts';
import { inSetOrder } from './header.ts';
import { needsSlowPath } from './slow-path.ts';
import { convert } from './versions.ts';

export interface Program {
  /** With the switch's ids, and actions still in the guest's version. */
  readonly instructions: Instructions;
  readonly toController: readonly { readonly match: Match; readonly maxLen: number }[];
  /** Its packets go to the proxy, which forwards them. */
  readonly punted: boolean;
  /** It depends on more of the scope than which ports the slice has. */
  readonly elaborate: boolean;
  /** Its traits among those that `ActionSets` keeps apart. */
  readonly hazards: number;
}

export function compile(
  tenant: Tenant,
  mod: Pick<FlowMod, 'instructions' | 'match' | 'tableId'>,
  onViolation: OnViolation,
): Program {
  const { scope } = tenant;
  const { instructions, match, tableId } = mod;
  const { apply, write, clear, goto } = instructions;
  const in10 = tenant.driver.dialect.version === OF10;
  checkTableInstructions(tenant, tableId, instructions);
  const hazards = tenant.actionSets.hazardsOf(mod);
  if (onViolation === 'refuse') tenant.actionSets.checkRule(tableId, hazards);

  const list = new Confinement(tenant, match, 'rule', onViolation).add(apply ?? []);
  // With no other table to add to it, the action set is simply more actions.
  const alone = tableId === 0 && goto === undefined;
  const applied = list.actions.length;
  const { flat } = tenant.driver;
  const listed =
    alone && write && (flat || !scope.floodGroups || write.some(rewrites) || apply?.some(rewrites));
  if (listed) list.add(effective(write));
  const goesOn = (goto === undefined && alone) || list.staysInside();
  const set = write && !listed && goesOn ? sharedSet(tenant, write, goto, onViolation) : undefined;
  const toController = [
    ...list.toController,
    ...(set?.toController.map(({ maxLen }) => ({ match, maxLen })) ?? []),
  ];

  const punted = alone && needsSlowPath(actionsOf(mod), scope.slowPath);
  const meter = meterFor(tenant, tableId, instructions.meter, punted || toController.length > 0, onViolation);
  if (punted) {
    const whole = [{ match, maxLen: WHOLE_PACKET }];
    return {
      instructions: { meter, apply: TO_CONTROLLER },
      toController: whole,
      punted,
      elaborate: true,
      hazards,
    };
  }
  const metadata = instructions.metadata && {
    value: instructions.metadata.value,
    mask: instructions.metadata.mask & (tenant.driver.strategy.name === 'pipeline' ? GUEST_METADATA : -1n),
  };
  const plain = (action: Action) => action.type === 'output' && action.port <= Port.MAX;
  return {
    instructions: {
      meter,
      apply: applied > 0 || listed ? list.actions : undefined,
      clear: in10 ? undefined : clear || !goesOn || undefined,
      write: set?.actions,
      metadata,
      goto: goto !== undefined && goesOn ? tenant.driver.strategy.table(goto).id : undefined,
    },
    toController,
    punted,
    elaborate: scope.vlansDiffer || !actionsOf(mod).every(plain),
    hazards,
  };
}

/** The instructions of one entry, in the switch's version. */
export function dress(tenant: Tenant, { instructions }: Program, guest: Version, match: Match): Instructions {
  const { dialect, strategy } = tenant.driver;
  const forwards = actionsOf({ instructions }).some(
    (action) => !('port' in action) || action.port !== Port.CONTROLLER,
  );
  // On pipeline, table 0 has seen to the queue and the mark.
  const first =
    strategy.name === 'flat' && forwards ? queueActions(tenant.scope, match, dialect.version) : [];
  if (first.length === 0 && !instructions.apply) return instructions;
  const written = instructions.apply ?? [];
  const listed = strategy.name === 'flat' ? awayFromIngress(written, match) : written;
  const converted = convert(listed, match, guest, dialect.version);
  const apply =
    first.length === 0
      ? converted
      : convert([...first, ...converted], match, dialect.version, dialect.version);
  return { ...instructions, apply: apply.length > 0 ? apply : undefined };
}

/** An output to the ingress port does nothing, and some switches refuse an entry that has one. */
export function awayFromIngress(actions: readonly Action[], match: Match): readonly Action[] {
  if (match.maskAt(0) === 0) return actions;
  const ingress = match.valueAt(0) >>> 0;
  return actions.filter(
    (action) => action.type !== 'output' || action.port !== ingress || ingress === Port.CONTROLLER,
  );
}

/** What puts packets of this match into the slice's queue. */
export function queueActions({ queue, mark }: Scope, match: Match, datapath: Version): Action[] {
  const actions: Action[] = queue === undefined ? [] : [{ type: 'setQueue', queueId: queue }];
  if (mark !== undefined && (datapath === OF10 || hasPrerequisites(match, 'ip_dscp'))) {
    actions.push({ type: 'setField', field: 'ip_dscp', value: BigInt(mark) });
  }
  return actions;
}

/** An action set as the list that it amounts to: a group takes the place of the output. */
export function effective(set: readonly Action[]): Action[] {
  const hasGroup = set.some((action) => action.type === 'group');
  return inSetOrder(set).filter((action) => !hasGroup || action.type !== 'output');
}

/**
 * Other tables add to this set and rewrite the packet before it runs, so nothing is known of the packet
 * but that the slice owns it. Each rewrite must keep any such packet inside; then so does any mix of them.
 */
function sharedSet(
  tenant: Tenant,
  write: readonly Action[],
  goto: number | undefined,
  onViolation: OnViolation,
) {
  const set = { actions: [] as Action[], toController: [] as Program['toController'][number][] };
  for (const action of inSetOrder(write)) {
    const floods = action.type === 'output' && (action.port === Port.FLOOD || action.port === Port.ALL);
    if (floods && goto !== undefined) {
      // It would become a group, which an output that a later table writes could not replace.
      throw new Refusal(
        'badAction.badOutPort',
        'a flood can be written to the action set only by the last table',
      );
    }
    if (floods && write.some((other) => other.type === 'group')) continue;
    const single = confineSet(tenant, [action], onViolation);
    if (!single.staysInside()) continue;
    set.actions.push(...single.actions);
    set.toController.push(...single.toController);
  }
  return set;
}

function checkTableInstructions(tenant: Tenant, tableId: number, { goto, metadata }: Instructions): void {
  const { strategy, dialect } = tenant.driver;
  if (goto !== undefined && (goto <= tableId || goto >= strategy.tables)) {
    throw new Refusal(
      'badInstruction.badTableId',
      `table ${tableId} cannot go to table ${goto} on this switch`,
    );
  }
  if (metadata && dialect.version === OF10) {
    throw new Refusal('badInstruction.unsupInst', 'an OpenFlow 1.0 switch has no metadata');
  }
  if (metadata && strategy.name === 'pipeline' && (metadata.value & metadata.mask) > GUEST_METADATA) {
    throw new Refusal('badInstruction.unsupMetadata', 'a slice has only the low 48 bits of the metadata');
  }
}

/** An entry has one meter. The slice's limits come before the guest's own. */
function meterFor(
  tenant: Tenant,
  tableId: number,
  wanted: number | undefined,
  loadsCpu: boolean,
  onViolation: OnViolation,
) {
  const { newFlowMeter, rateMeter, slice } = tenant.scope;
  const own = wanted === undefined ? undefined : tenant.meters.get(wanted)?.switchId;
  const rate = tenant.driver.strategy.name === 'flat' ? rateMeter : undefined;
  if (wanted !== undefined && onViolation === 'refuse') {
    if (own === undefined) throw new Refusal('meterModFailed.unknownMeter', `there is no meter ${wanted}`);
    if (rate !== undefined) {
      throw new Refusal(
        'badInstruction.unsupInst',
        "the rule's one meter enforces the bandwidth limit",
        slice.at,
      );
    }
  }
  const metered = loadsCpu && tenant.driver.strategy.table(tableId).abilities.has('meter');
  return (metered ? newFlowMeter : undefined) ?? rate ?? own;
}
