import { FlowCommand, Match, OpenFlowError, RemovedReason } from '@flowprism/openflow';
import type { Counts } from '@flowprism/openflow';
import { ActionSets } from '../actions/action-sets.ts';
import type { Datapath } from '../datapath/datapath.ts';
import { Refusal } from '../datapath/events.ts';
import type { OnError } from '../datapath/lane.ts';
import { LIMITS } from '../limits.ts';
import { NewFlowGate } from '../packets/new-flows.ts';
import { Groups } from '../resources/groups.ts';
import { Meters } from '../resources/meters.ts';
import type { Entries, Entry } from '../strategies/entry.ts';
import type { Reported } from '../strategies/strategy.ts';
import { command, entrySteps, noHoldings, steps } from '../strategies/transition.ts';
import type { Holdings } from '../strategies/transition.ts';
import { MISS_RANK, placeAt } from '../tables/rule.ts';
import type { Place, Rule } from '../tables/rule.ts';
import { RuleBook } from '../tables/rule-book.ts';
import type { Edit } from '../tables/rule-book.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { CarriedCounts } from './carried-counts.ts';
import type { FlowDriver } from './flow-driver.ts';
import { scopeOf } from './scope.ts';
import type { Scope } from './scope.ts';
import { Timeouts } from './timeouts.ts';
import { undoLedger } from './undo.ts';

/** Past this many changed cubes it is quicker to work every rule out again than to pick. */
const FEW_CHANGES = 32;
const CAUSES_LOGGED = 5;

/** What one slice holds on one flow switch: its rules, groups and meters. */
export class Tenant {
  readonly virtual: VirtualSwitch;
  readonly datapath: Datapath;
  readonly driver: FlowDriver;
  readonly book: RuleBook;
  readonly groups: Groups;
  readonly meters: Meters;
  readonly actionSets: ActionSets;
  readonly newFlows = new NewFlowGate(this);
  readonly timeouts = new Timeouts(this);
  readonly carried = new CarriedCounts();
  /** Entries of replaced rules. They stay until the switch has accepted the new ones, in case it does not. */
  readonly lingering: Entries = new Map();
  /** By generation, rules that the switch refused after another had replaced them, and what each had replaced. */
  readonly stillborn = new Map<number, Rule | undefined>();
  scope: Scope;
  /** Whether the switch should send the slice's table misses to the proxy, where that is a choice. */
  hearsMisses = false;

  constructor(virtual: VirtualSwitch, driver: FlowDriver) {
    const journal = virtual.datapath.journal.slice(virtual.id, virtual.name);
    this.virtual = virtual;
    this.datapath = virtual.datapath;
    this.driver = driver;
    this.actionSets = new ActionSets(this);
    this.meters = new Meters(this, journal);
    this.groups = new Groups(this, journal);
    this.scope = scopeOf(virtual, driver, this.meters);
    this.book = new RuleBook(this, journal);
    virtual.lane.adopt(undoLedger(this));
  }

  /** What one more entry without an ingress port costs. */
  get portlessCost(): number {
    return this.datapath.settings.expandsIngress ? Math.max(1, this.scope.existing.length) : 1;
  }

  /** Entries really used on the switch. */
  get used(): number {
    const { entries, portless } = this.book.placement;
    return entries + portless * (this.portlessCost - 1);
  }

  get quota(): number {
    return Math.min(this.scope.slice.limits.flows ?? Infinity, LIMITS.rules);
  }

  cost(places: readonly Place[]): number {
    return places.reduce((sum, { match }) => sum + (match.maskAt(0) === 0 ? this.portlessCost : 1), 0);
  }

  /** The rule that a reported entry stands for. */
  identify(entry: Reported): Ref {
    const { store, placement, priorities } = this.book;
    const origin = this.driver.strategy.origin(entry, this.scope.layout);
    if (origin?.sliceId !== this.scope.id) return 0;
    if (origin.rule) {
      const ref = store.byId(origin.rule.id);
      return ref !== 0 && (store.generation(ref) & 0xfff) === origin.rule.generation ? ref : 0;
    }
    const rank = origin.slot === undefined ? MISS_RANK : priorities.rankAt(origin.slot);
    if (origin.slot !== undefined && priorities.get(rank)?.slot !== origin.slot) return 0;
    return placement.holder(placeAt(origin.tableId, rank, 0, origin.match));
  }

  /** As `RuleBook.edit`, with the miss entry, which gives way to a guest's table-miss rule. */
  edit(rules: readonly Rule[], wanted: readonly Place[], change: () => void): Edit {
    const fixtures = this.fixtures();
    const { before, after } = this.book.edit(rules, wanted, change);
    merge(before, fixtures);
    merge(after, this.fixtures());
    for (const [key, entry] of this.lingering) {
      if (!after.has(key)) continue;
      before.set(key, entry);
      this.lingering.delete(key);
    }
    return { before, after };
  }

  /** Removes the entries that linger, once the switch has answered for what was sent so far. */
  sweep(): void {
    this.virtual.lane.barrier(() => {
      if (this.driver.serves(this)) this.commit({ before: this.lingering, after: new Map() });
      this.lingering.clear();
    });
  }

  /** Puts back an entry that has idled out, since the proxy has forwarded its rule's packets. The proxy now times it. */
  revive(rule: Rule, gone: { key: string; counts: Counts }): void {
    const { placement, store } = this.book;
    const edit = this.edit([rule], [], () => placement.entangle(store.byId(rule.id)));
    edit.before.delete(gone.key);
    this.carried.of(rule.generation).add(gone.counts);
    this.commit(edit);
  }

  commit({ before, after }: Edit, onError?: OnError): void {
    this.driver.carryOut(entrySteps(before, after), { lane: this.virtual.lane, onError });
  }

  /** Removes rules, and tells the guests that asked once the counters are in. `gone` has left the switch already. */
  remove(rules: readonly Rule[], reason: number, gone?: { key: string; counts: Counts }): void {
    if (rules.length === 0) return;
    const edit = this.edit(rules, [], () => rules.forEach((rule) => this.book.drop(rule)));
    if (gone) edit.before.delete(gone.key);
    this.driver.departures.announce(this, rules, reason, gone?.counts);
    this.commit(edit);
  }

  /** Makes sure that the rank has a slot, moving the slice's entries if it must. */
  makeRoom(rank: number): void {
    const { priorities } = this.book;
    if (priorities.fits(rank)) return;
    // Entries that the switch is about to refuse would be moved too, and in a full table take the room of others.
    this.virtual.awaitConfirmation();
    const { before, after } = this.edit(this.book.all(), [], () => priorities.open(rank));
    this.driver.carryOut(entrySteps(before, after));
    // A full table refuses the new entries until the old ones are gone, so they are sent a second time.
    const moved = [...after.values()].filter(({ key }) => !before.has(key));
    this.driver.carryOut({ phases: [moved.map((entry) => command(FlowCommand.ADD, entry))], removed: [] });
  }

  listenForMisses(hears: boolean): void {
    if (hears !== this.hearsMisses) this.commit(this.edit([], [], () => (this.hearsMisses = hears)));
  }

  /** All that the slice has on the switch. */
  holdings(into: Holdings): void {
    merge(into.entries, this.lingering);
    merge(into.entries, this.#entries());
    merge(into.entries, this.fixtures());
    this.#equipment(into);
  }

  /** Works out again the rules that depend on groups, after a change to one of those. */
  refresh(): void {
    const [before, after] = [noHoldings(), noHoldings()];
    this.rescope(before, after, true);
    this.driver.carryOut(steps(before, after));
  }

  /** Takes on the present policy and ports, and adds what that changes on the switch to `before` and `after`. */
  rescope(before: Holdings, after: Holdings, force = false): void {
    const { book, scope: old } = this;
    this.#equipment(before);
    const scope = scopeOf(this.virtual, this.driver, this.meters);
    const { moves, evicted, causes } = this.#plan(this.#affected(scope, force), scope);
    const wanted = moves.flatMap(({ places }) => places);
    const edit = this.edit([...moves.map(({ rule }) => rule), ...evicted], wanted, () => {
      this.scope = scope;
      for (const rule of evicted) book.drop(rule);
      book.priorities.resize(this.driver.strategy.slots(scope.layout));
      for (const { rule } of moves) book.placement.vacate(book.store.byId(rule.id));
      for (const { rule, places } of moves) book.settle(rule, places);
    });
    // Under another policy they might take another slice's packets.
    if (scope.ownership !== old.ownership) {
      merge(before.entries, this.lingering);
      this.lingering.clear();
    }
    merge(before.entries, edit.before);
    merge(after.entries, edit.after);
    this.#equipment(after);
    if (evicted.length === 0) return;
    this.virtual.counters.evicted += evicted.length;
    this.driver.departures.announce(this, evicted, RemovedReason.DELETE);
    this.warnOfLoss(evicted.length, causes);
  }

  warnOfLoss(rules: number, causes: ReadonlySet<string>): void {
    const fields = { slice: this.virtual.name, rules, because: [...causes].slice(0, CAUSES_LOGGED) };
    this.datapath.host.log.warn(fields, 'removed rules that no longer fit on the switch');
  }

  #affected(scope: Scope, force: boolean): Rule[] {
    const { store } = this.book;
    const old = this.scope;
    if (store.size === 0) return [];
    const flat = this.driver.strategy.name === 'flat';
    const moved = flat && scope.layout !== old.layout ? old.layout.differences(scope.layout) : [];
    if (scope.basics !== old.basics || moved.length > FEW_CHANGES) return this.book.all();
    const elaborate = force || scope.details !== old.details || scope.ownership !== old.ownership;
    if (!elaborate) return [];
    const scratch = new Match();
    const touched = (ref: Ref) =>
      moved.length > 0 && moved.some((cube) => cube.overlaps(store.match(ref, scratch)));
    return store
      .scan((ref) => (store.traits(ref) & Trait.ELABORATE) !== 0 || touched(ref))
      .map((ref) => this.book.read(ref));
  }

  /** New places for these rules. A rule may not grow past the quota: the lowest such rules go. */
  #plan(rules: Rule[], scope: Scope) {
    const { strategy } = this.driver;
    const surplus = new Set(this.book.priorities.surplus(strategy.slots(scope.layout)));
    let room = Math.min(scope.slice.limits.flows ?? Infinity, LIMITS.rules) - this.used;
    const moves: { rule: Rule; places: readonly Place[] }[] = [];
    const evicted: Rule[] = [];
    const causes = new Set<string>();
    for (const rule of rules.sort((a, b) => b.rank - a.rank || a.installedAt - b.installedAt)) {
      const held = this.cost(this.book.placesOf(rule));
      try {
        if (surplus.has(rule.rank)) throw full('the slice has too many distinct priorities for this switch');
        const places = strategy.places(scope, rule);
        const growth = this.cost(places) - held;
        if (growth > Math.max(0, room)) throw full('they would take the slice over its flow quota');
        moves.push({ rule, places });
        room -= growth;
      } catch (error) {
        if (!(error instanceof OpenFlowError)) throw error;
        causes.add(error.message);
        evicted.push(rule);
        room += held;
      }
    }
    return { moves: moves.sort((a, b) => a.rule.installedAt - b.rule.installedAt), evicted, causes };
  }

  /** The entry that sends the table misses to the proxy, while there should be one. */
  fixtures(): Entries {
    const wanted =
      this.hearsMisses && this.scope.writes && this.book.store.find(0, MISS_RANK, Match.ALL) === 0;
    const entry = wanted ? this.driver.strategy.missEntry(this.scope) : undefined;
    return new Map(entry ? [[entry.key, entry]] : []);
  }

  #entries(): Entries {
    return this.book.entriesAt(this.book.all().flatMap((rule) => this.book.placesOf(rule)));
  }

  #equipment(into: Holdings): void {
    for (const group of this.groups.onSwitch()) into.groups.set(group.groupId, group);
    for (const meter of this.meters.onSwitch()) into.meters.set(meter.meterId, meter);
  }
}

const full = (why: string) => new Refusal('flowModFailed.tableFull', why);

export function merge(into: Entries, entries: ReadonlyMap<string, Entry>): void {
  for (const [key, entry] of entries) into.set(key, entry);
}

/** The result, or undefined for a refusal. */
export function attempt<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof OpenFlowError) return undefined;
    throw error;
  }
}
