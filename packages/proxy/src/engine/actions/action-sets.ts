/**
 * Open vSwitch aborts when it recirculates a packet whose action set is longer than the actions that are still
 * to come (an assertion in `recirc_alloc_id__`). It recirculates for a select group and after an MPLS pop.
 * So no rule may apply either of those in a table after one in which a rule writes actions and goes on.
 * Switches that are built on it go by other names, so the guard is on unless the settings turn it off.
 */
import { GroupType } from '@flowprism/openflow';
import type { Action, FlowMod, GroupDesc } from '@flowprism/openflow';
import { Refusal } from '../datapath/events.ts';
import type { Tenant } from '../flows/tenant.ts';
import { Trait } from '../tables/rule-store.ts';

export const HAZARDS = Trait.CARRIES_SET | Trait.RECIRCULATES;

const WHY =
  'Open vSwitch can abort when a table applies a select group or pops MPLS after an earlier table wrote actions';

export class ActionSets {
  readonly #tenant: Tenant;
  readonly #guarded: boolean;
  /** Bounds on the tables of each kind of rule. They are made exact only when they seem to stand in the way. */
  #firstCarrying = Infinity;
  #lastRecirculating = 0;

  constructor(tenant: Tenant) {
    this.#tenant = tenant;
    this.#guarded = !tenant.driver.flat;
  }

  /** The rule's traits as it was written: what a policy omits of it, a later one may bring back. */
  hazardsOf({
    tableId,
    instructions: { apply, write, goto },
  }: Pick<FlowMod, 'tableId' | 'instructions'>): number {
    if (!this.#guarded) return 0;
    const carries = write?.length && goto !== undefined;
    const recirculates = tableId > 0 && apply?.some((action) => this.#recirculates(action));
    return (carries ? Trait.CARRIES_SET : 0) | (recirculates ? Trait.RECIRCULATES : 0);
  }

  note(tableId: number, hazards: number): void {
    if (hazards & Trait.CARRIES_SET) this.#firstCarrying = Math.min(this.#firstCarrying, tableId);
    if (hazards & Trait.RECIRCULATES) this.#lastRecirculating = Math.max(this.#lastRecirculating, tableId);
  }

  checkRule(tableId: number, hazards: number): void {
    if (!this.#clashes(tableId, hazards) || !this.#tenant.datapath.settings.abortGuard) return;
    this.#tighten();
    if (this.#clashes(tableId, hazards))
      throw new Refusal('badAction.unsupportedOrder', `${WHY}; write that action to the action set instead`);
  }

  /** Call it with a group changed, before the switch hears of it. Returns the refusal, if there is one. */
  checkGroups(): Refusal | undefined {
    if (!this.#tenant.datapath.settings.abortGuard) return undefined;
    this.#tighten();
    const { book } = this.#tenant;
    const later = book.store.scan((ref) => book.store.tableId(ref) > this.#firstCarrying);
    const clash = later.some((ref) => this.hazardsOf(book.read(ref).mod) & Trait.RECIRCULATES);
    return clash
      ? new Refusal('groupModFailed.eperm', `${WHY}, and a rule applies this group so`)
      : undefined;
  }

  groupRecirculates(groupId: number): boolean {
    return this.#guarded && this.#tenant.groups.leadsTo(groupId, recirculatesItself);
  }

  #recirculates(action: Action): boolean {
    return action.type === 'popMpls' || (action.type === 'group' && this.groupRecirculates(action.groupId));
  }

  #clashes(tableId: number, hazards: number): boolean {
    if (hazards & Trait.CARRIES_SET && tableId < this.#lastRecirculating) return true;
    return (hazards & Trait.RECIRCULATES) !== 0 && tableId > this.#firstCarrying;
  }

  #tighten(): void {
    const { store } = this.#tenant.book;
    [this.#firstCarrying, this.#lastRecirculating] = [Infinity, 0];
    for (const ref of store.scan((each) => (store.traits(each) & HAZARDS) !== 0))
      this.note(store.tableId(ref), store.traits(ref));
  }
}

function recirculatesItself({ groupType, buckets }: GroupDesc): boolean {
  const pops = buckets.some(({ actions }) => actions.some(({ type }) => type === 'popMpls'));
  return pops || groupType === GroupType.SELECT;
}
