/** Takes one packet through a guest's tables in the proxy, for when the switch's own cannot be used. */
import { keyOf } from '@flowprism/openflow';
import type { Action, Match, Version } from '@flowprism/openflow';
import { Confinement } from '../actions/confine.ts';
import { Header, TAGGED } from '../actions/header.ts';
import { awayFromIngress, effective, queueActions } from '../actions/program.ts';
import { convert } from '../actions/versions.ts';
import type { Tenant } from '../flows/tenant.ts';
import type { Rule, Written } from '../tables/rule.ts';

export interface Walk<First> {
  readonly rules: (First | Rule)[];
  /** In the order in which they run, the action set last. */
  readonly actions: { readonly action: Action; readonly rule: First | Rule }[];
}

/** A miss in a later table drops the packet, and its action set with it. */
export function walk<First extends Written>({ book }: Tenant, first: First, packet: Match): Walk<First> {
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
    }: Written['mod']['instructions'] = rule.mod.instructions;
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
    rule = book.lookUp(goto, keyOf(header.image(packet).with('metadata', metadata)));
  }
  return done;
}

/** A rule's actions as those of a packet-out, less any that the slice may not have for this packet. */
export function forPacket(
  tenant: Tenant,
  actions: readonly Action[],
  packet: Match,
  from: Version,
): readonly Action[] {
  const confined = new Confinement(tenant, packet, 'packet', 'omit').add(actions).actions;
  return forSwitch(tenant, awayFromIngress(confined, packet), packet, from);
}

/** Confined actions in the switch's version, behind those that choose the slice's queue. */
export function forSwitch(
  tenant: Tenant,
  actions: readonly Action[],
  packet: Match,
  from: Version,
): readonly Action[] {
  const { version } = tenant.driver.dialect;
  const converted = convert(actions, packet, from, version);
  const first = actions.length > 0 ? queueActions(tenant.scope, packet, version) : [];
  return first.length === 0 ? converted : convert([...first, ...converted], packet, version, version);
}
