/** Turns a rule's instructions into the switch's. */
import { hasPrerequisites, OF10, Port, WHOLE_PACKET } from '@flowprism/openflow';
import type { Action, FlowMod, Instructions, Match, Version } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import { TO_CONTROLLER } from '../strategies/entry.ts';
import { GUEST_METADATA } from '../strategies/pipeline.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import { actionsOf } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Effects } from '../tables/rules.ts';
import { hazardsOf } from './action-sets.ts';
import { Confinement, confineSet, rewrites } from './confine.ts';
import type { ActionContext, OnViolation } from './confine.ts';
import { inSetOrder } from './header.ts';
import { needsSlowPath } from './slow-path.ts';
import { convert } from './versions.ts';

export interface Program extends Effects {
  /** With the switch's ids, and actions still in the guest's version. */
  readonly instructions: Instructions;
  /** As in `Confinement`. */
  readonly general: boolean;
  readonly usesIngress: boolean;
}

export function compile(
  context: ActionContext,
  mod: Pick<FlowMod, 'instructions' | 'match' | 'tableId'>,
  onViolation: OnViolation,
): Program {
  const { policy } = context;
  const { instructions, match, tableId } = mod;
  const { apply, write, clear, goto } = instructions;
  const in10 = context.strategy.first.dialect.version === OF10;
  checkTableInstructions(context, tableId, instructions);
  const flat = context.strategy.name === 'flat';
  const hazards = flat ? 0 : hazardsOf(mod, context.groups);

  const list = new Confinement(context, match, 'rule', onViolation).add(apply ?? []);
  // With no other table to add to it, the action set is simply more actions.
  const alone = tableId === 0 && goto === undefined;
  const applied = list.actions.length;
  const listed =
    alone && write && (flat || !policy.floodGroups || write.some(rewrites) || apply?.some(rewrites));
  if (listed) list.add(effective(write));
  const goesOn = (goto === undefined && alone) || list.staysInside();
  const set = write && !listed && goesOn ? sharedSet(context, write, goto, onViolation) : undefined;
  const toController = [
    ...list.toController,
    ...(set?.toController.map(({ maxLen }) => ({ match, maxLen })) ?? []),
  ];

  const punted = alone && needsSlowPath(actionsOf(mod), policy.slowPath);
  const meter = meterFor(
    context,
    tableId,
    instructions.meter,
    punted || toController.length > 0,
    onViolation,
  );
  if (punted) {
    const whole = [{ match, maxLen: WHOLE_PACKET }];
    return {
      instructions: { meter, apply: TO_CONTROLLER },
      toController: whole,
      punted,
      traits: hazards | Trait.ELABORATE,
      general: false,
      usesIngress: false,
    };
  }
  const metadata = instructions.metadata && {
    value: instructions.metadata.value,
    mask: instructions.metadata.mask & (flat ? -1n : GUEST_METADATA),
  };
  const plain = (action: Action) => action.type === 'output' && action.port <= Port.MAX;
  return {
    instructions: {
      meter,
      apply: applied > 0 || listed ? list.actions : undefined,
      clear: in10 ? undefined : clear || !goesOn || undefined,
      write: set?.actions,
      metadata,
      goto: goto !== undefined && goesOn ? context.strategy.table(goto).id : undefined,
    },
    toController,
    punted,
    traits: hazards | (policy.vlansDiffer || !actionsOf(mod).every(plain) ? Trait.ELABORATE : 0),
    general: list.general && toController.length === 0,
    usesIngress: list.usesIngress,
  };
}

/** The instructions of one entry, in the switch's version. */
export function dress(
  context: ActionContext,
  { instructions }: Program,
  guest: Version,
  match: Match,
): Instructions {
  const { strategy } = context;
  const { dialect } = strategy.first;
  const forwards = actionsOf({ instructions }).some(
    (action) => !('port' in action) || action.port !== Port.CONTROLLER,
  );
  // On pipeline, table 0 has seen to the queue and the mark.
  const first =
    strategy.name === 'flat' && forwards ? queueActions(context.policy, match, dialect.version) : [];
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
export function queueActions({ queue, mark }: SlicePolicy, match: Match, datapath: Version): Action[] {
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
  context: ActionContext,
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
    const single = confineSet(context, [action], onViolation);
    if (!single.staysInside()) continue;
    set.actions.push(...single.actions);
    set.toController.push(...single.toController);
  }
  return set;
}

function checkTableInstructions(
  context: ActionContext,
  tableId: number,
  { goto, metadata }: Instructions,
): void {
  const { strategy } = context;
  const { dialect } = strategy.first;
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
  context: ActionContext,
  tableId: number,
  wanted: number | undefined,
  loadsCpu: boolean,
  onViolation: OnViolation,
) {
  const { newFlowMeter, rateMeter, slice } = context.policy;
  const own = wanted === undefined ? undefined : context.meters.get(wanted)?.switchId;
  const rate = context.strategy.name === 'flat' ? rateMeter : undefined;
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
  const metered = loadsCpu && context.strategy.table(tableId).abilities.has('meter');
  return (metered ? newFlowMeter : undefined) ?? rate ?? own;
}
