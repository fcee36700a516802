/**
 * Open vSwitch aborts when it recirculates a packet whose action set is longer than the actions that are still
 * to come (an assertion in `recirc_alloc_id__`). It recirculates for a select group and after an MPLS pop.
 * So no rule may apply either of those in a table after one in which a rule writes actions and goes on.
 * Switches that are built on it go by other names, so the guard is on unless the settings turn it off.
 */
import type { Action, FlowMod } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { Groups } from '../tables/groups.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Rules } from '../tables/rules.ts';
import { finish } from '../work.ts';

export const HAZARDS = Trait.CARRIES_SET | Trait.RECIRCULATES;

const WHY =
  'Open vSwitch can abort when a table applies a select group or pops MPLS after an earlier table wrote actions';

/** A rule's traits as it was written: what a policy omits of it, a later one may bring back. */
export function hazardsOf(
  { tableId, instructions }: Pick<FlowMod, 'tableId' | 'instructions'>,
  groups: Groups,
): number {
  const { apply, write, goto } = instructions;
  const recirculates = (action: Action) =>
    action.type === 'popMpls' || (action.type === 'group' && groups.recirculates(action.groupId));
  const carries = write?.length && goto !== undefined;
  return (
    (carries ? Trait.CARRIES_SET : 0) | (tableId > 0 && apply?.some(recirculates) ? Trait.RECIRCULATES : 0)
  );
}

export class ActionSets {
  readonly #rules: Rules;
  /** Bounds on the tables of each kind of rule. They are made exact only when they seem to stand in the way. */
  #firstCarrying = Infinity;
  #lastRecirculating = 0;

  constructor(rules: Rules) {
    this.#rules = rules;
    rules.onHazard = (tableId, traits) => this.note(tableId, traits);
  }

  note(tableId: number, hazards: number): void {
    if (hazards & Trait.CARRIES_SET) this.#firstCarrying = Math.min(this.#firstCarrying, tableId);
    if (hazards & Trait.RECIRCULATES) this.#lastRecirculating = Math.max(this.#lastRecirculating, tableId);
  }

  checkRule(tableId: number, hazards: number): void {
    if (!this.#clashes(tableId, hazards)) return;
    this.#tighten();
    if (this.#clashes(tableId, hazards))
      throw new Refusal('badAction.unsupportedOrder', `${WHY}; write that action to the action set instead`);
  }

  /** Call it with a group changed, before the switch hears of it. Returns the refusal, if there is one. */
  checkGroups(groups: Groups): Refusal | undefined {
    const rules = this.#rules;
    const { store } = rules;
    let clash = 0;
    this.#tighten();
    finish(
      store.scan((ref) => {
        if (store.tableId(ref) > this.#firstCarrying && store.traits(ref) & Trait.ELABORATE)
          clash |= hazardsOf(rules.read(ref).mod, groups) & Trait.RECIRCULATES;
      }),
    );
    return clash
      ? new Refusal('groupModFailed.eperm', `${WHY}, and a rule applies this group so`)
      : undefined;
  }

  #clashes(tableId: number, hazards: number): boolean {
    if (hazards & Trait.CARRIES_SET && tableId < this.#lastRecirculating) return true;
    return (hazards & Trait.RECIRCULATES) !== 0 && tableId > this.#firstCarrying;
  }

  #tighten(): void {
    const { store } = this.#rules;
    [this.#firstCarrying, this.#lastRecirculating] = [Infinity, 0];
    finish(store.scan((ref) => this.note(store.tableId(ref), store.traits(ref))));
  }
}
