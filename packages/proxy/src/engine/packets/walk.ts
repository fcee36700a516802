/** Takes one packet through a guest's tables in the proxy, for when the switch's own cannot be used. */
import { keyOf } from '@flowprism/openflow';
import type { Action, Match, Version } from '@flowprism/openflow';
import { Confinement } from '../actions/confine.ts';
import type { ActionContext } from '../actions/confine.ts';
import { Header } from '../actions/header.ts';
import { awayFromIngress, effective, queueActions } from '../actions/program.ts';
import { convert } from '../actions/versions.ts';
import { TAGGED } from '../strategies/tags.ts';
import type { Rule } from '../tables/rule.ts';
import type { Rules } from '../tables/rules.ts';

export interface Walk<First> {
  readonly rules: (First | Rule)[];
  /** In the order in which they run, the action set last. */
  readonly actions: { readonly action: Action; readonly rule: First | Rule }[];
}

/** A miss in a later table drops the packet, and its action set with it. */
export function walk<First extends Pick<Rule, 'mod'>>(
  rules: Rules,
  first: First,
  packet: Match,
): Walk<First> {
  const done: Walk<First> = { rules: [], actions: [] };
  const header = new Header(() => packet.overlaps(TAGGED));
  const set = new Map<Action, First | Rule>();
  let metadata = 0n;
  for (let rule: First | Rule | undefined = first; rule;) {
    const {
      apply = [],
      clear,
      write = [],
      metadata: written,
      goto,
    }: Rule['mod']['instructions'] = rule.mod.instructions;
    done.rules.push(rule);
    for (const action of apply) {
      done.actions.push({ action, rule });
      header.apply(action);
    }
    if (clear) set.clear();
    for (const action of write) set.set(action, rule);
    if (written) metadata = (metadata & ~written.mask) | (written.value & written.mask);
    if (goto === undefined) {
      for (const action of effective([...set.keys()])) done.actions.push({ action, rule: set.get(action)! });
      break;
    }
    rule = rules.lookUp(goto, keyOf(header.image(packet).with('metadata', metadata)));
  }
  return done;
}

/** A rule's actions as those of a packet-out, less any that the slice may not have for this packet. */
export function forPacket(
  context: ActionContext,
  actions: readonly Action[],
  packet: Match,
  from: Version,
): readonly Action[] {
  const confined = new Confinement(context, packet, 'packet', 'omit').add(actions).actions;
  return forSwitch(context, awayFromIngress(confined, packet), packet, from);
}

/** Confined actions in the switch's version, behind those that choose the slice's queue. */
export function forSwitch(
  context: ActionContext,
  actions: readonly Action[],
  packet: Match,
  from: Version,
): readonly Action[] {
  const { version } = context.strategy.first.dialect;
  const converted = convert(actions, packet, from, version);
  const first = actions.length > 0 ? queueActions(context.policy, packet, version) : [];
  return first.length === 0 ? converted : convert([...first, ...converted], packet, version, version);
}
