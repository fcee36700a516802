import type { FlowModView } from '@flowprism/openflow';
import { ActionSets } from '../actions/action-sets.ts';
import { groupsOnSwitch } from '../actions/buckets.ts';
import { Compiler } from '../actions/compiler.ts';
import type { ActionContext } from '../actions/confine.ts';
import { MUCH_EFFORT } from '../datapath/datapath.ts';
import type { Datapath } from '../datapath/datapath.ts';
import type { Layout } from '../strategies/layout.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import type { Contents, LazySteps } from '../strategies/transition.ts';
import type { GroupIds } from '../tables/group-ids.ts';
import { Groups } from '../tables/groups.ts';
import type { Places } from '../tables/places.ts';
import type { Identity } from '../tables/rule.ts';
import type { Ref } from '../tables/rule-store.ts';
import { Rules } from '../tables/rules.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { Work } from '../work.ts';
import { EntryFinder } from './entry-finder.ts';
import type { EntryWriter } from './entry-writer.ts';
import { entriesOf, FlowTable } from './flow-table.ts';
import type { FlowTableParts } from './flow-table.ts';
import { Meters } from './meters.ts';
import { policyOf } from './policy-of.ts';
import { Undo } from './undo.ts';

const CAUSES_LOGGED = 5;

/** What the slices of one switch share. */
export type Shared = FlowTableParts['shared'] & {
  readonly strategy: Strategy;
  readonly nextLayout: Layout;
  readonly writer: EntryWriter;
  readonly groupIds: GroupIds;
  readonly meterIds: Set<number>;
  /** Runs work that moves entries. One such work is under way at a time, and it may freeze slices. */
  rearrange(work: Work): void;
  transit(steps: LazySteps): Work;
};

/** One slice's flow, group and meter tables on one switch. */
export class SliceTables implements ActionContext, FlowTableParts {
  readonly virtual: VirtualSwitch;
  readonly datapath: Datapath;
  readonly shared: Shared;
  readonly strategy: Strategy;
  readonly flat: boolean;
  readonly hasBuffers: boolean;
  readonly writer: EntryWriter;
  readonly rules: Rules;
  readonly groups: Groups;
  readonly meters: Meters;
  readonly compiler: Compiler;
  readonly entries: EntryFinder;
  readonly flows: FlowTable;
  readonly actionSets: ActionSets;
  readonly undo: Undo;
  policy: SlicePolicy;
  #deferred: (() => void)[] = [];

  constructor(virtual: VirtualSwitch, shared: Shared) {
    const { datapath } = virtual;
    const { strategy } = shared;
    const journal = datapath.journal.slice(virtual.id, virtual.name);
    this.virtual = virtual;
    this.datapath = datapath;
    this.shared = shared;
    this.strategy = strategy;
    this.flat = strategy.name === 'flat';
    this.hasBuffers = datapath.facts.features.buffers > 0;
    this.writer = shared.writer;
    this.meters = new Meters(datapath, strategy, shared.meterIds, journal);
    this.groups = new Groups(journal.notes('group'));
    this.policy = this.presentPolicy();
    this.rules = new Rules(journal, strategy.slots(this.policy.layout), {
      isPoint: (match) => strategy.first.dialect.isPoint(match),
      missesHaveEntry: !this.flat,
    });
    this.compiler = new Compiler(this, () => (datapath.effort += MUCH_EFFORT));
    this.groups.onChange = this.meters.onChange = () => this.compiler.forget();
    this.entries = new EntryFinder(this);
    this.flows = new FlowTable(this);
    this.actionSets = new ActionSets(this.rules);
    this.undo = new Undo(this);
    virtual.transactions.adopt(this.undo);
  }

  /** What one more entry without an ingress port costs. */
  get portlessCost(): number {
    return this.datapath.settings.expandsIngress ? Math.max(1, this.policy.existing.length) : 1;
  }

  /** Entries really used on the switch. */
  get used(): number {
    const { entries, portless } = this.rules.placement;
    return entries + portless * (this.portlessCost - 1);
  }

  /** With `onlyFree`, of the planned places that no rule holds yet. */
  cost(places: Places, onlyFree = false): number {
    let cost = 0;
    for (let i = 0; i < places.length; i++) {
      const { match, before } = places.at(i);
      if (!onlyFree || before === 0) cost += match.maskAt(0) === 0 ? this.portlessCost : 1;
    }
    return cost;
  }

  /** It also sets the proxy's own meters to the slice's limits. */
  presentPolicy(): SlicePolicy {
    return policyOf(this.virtual, this.strategy, this.shared.nextLayout, this.shared.groupIds, this.meters);
  }

  /** Records a rule that the switch holds already. */
  restore(mod: FlowModView, identity: Identity): Ref {
    const plan = this.flows.plan(mod, this.compiler.stored(mod));
    const ref = this.rules.put(plan, this.datapath.now, identity);
    this.rules.store.release(plan.replaced);
    return ref;
  }

  /** Does what changes the rules at once, or when the slice is no longer frozen. */
  whenFree(action: () => void): void {
    if (this.virtual.frozen) this.#deferred.push(action);
    else if (!this.virtual.closed) action();
  }

  thaw(): void {
    this.virtual.frozen = false;
    for (const action of this.#deferred.splice(0)) this.whenFree(action);
    this.virtual.host.schedule(this.virtual);
  }

  /** Adds all that the slice has on the switch. */
  *contents(into: Contents): Work {
    for (const [key, entry] of this.flows.lingering) into.entries.set(key, entry);
    yield* this.entries.collect(this.entries.places(), into.entries);
    this.fixedContents(into);
  }

  /** Adds its groups, its meters and its miss entry. */
  fixedContents(into: Contents): void {
    for (const [key, entry] of entriesOf(this.flows.missEntry)) into.entries.set(key, entry);
    for (const group of groupsOnSwitch(this)) into.groups.set(group.groupId, group);
    for (const meter of this.meters.onSwitch()) into.meters.set(meter.meterId, meter);
  }

  warnOfLoss(rules: number, causes: ReadonlySet<string>): void {
    const fields = { slice: this.virtual.name, rules, because: [...causes].slice(0, CAUSES_LOGGED) };
    this.datapath.host.log.warn(fields, 'removed rules that no longer fit on the switch');
  }
}
