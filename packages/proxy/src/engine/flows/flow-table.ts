/**
 * Changes a slice's rules, and sends the switch what follows from that. Every add, modify, delete, expiry and undo
 * is a `put` or a `remove`: note who holds the places that it touches, change the records, and write what differs.
 */
import { FlowCommand, FlowFlag, FlowModView, Match, OF10, RemovedReason } from '@flowprism/openflow';
import type { Counts } from '@flowprism/openflow';
import type { Compiled } from '../actions/compiler.ts';
import type { OnError } from '../datapath/transactions.ts';
import { entryKey, sameEntry } from '../strategies/entry.ts';
import type { Entries, Entry, EntryId } from '../strategies/entry.ts';
import { entrySteps } from '../strategies/transition.ts';
import type { Steps } from '../strategies/transition.ts';
import { IntList } from '../tables/int-list.ts';
import { Places } from '../tables/places.ts';
import type { Place } from '../tables/places.ts';
import { MISS_RANK, rankOf } from '../tables/rule.ts';
import type { Identity } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { Draft } from '../tables/rules.ts';
import type { Selection } from '../tables/selection.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { forEach } from '../work.ts';
import type { Work } from '../work.ts';
import type { EntryFinder, EntryParts } from './entry-finder.ts';
import { Notice } from './removals.ts';
import type { Removals } from './removals.ts';
import { saveCounts, Tallies, Tally } from './tallies.ts';

const { ADD, MODIFY_STRICT, DELETE_STRICT } = FlowCommand;
const { SEND_FLOW_REM, RESET_COUNTS } = FlowFlag;
const NOTHING = -1;

/** What a `put` is. An add of 1.3 inherits the counters of the rule that it replaces; a modify may reset them. */
export const Put = { ADD: 0, INHERIT: 1, MODIFY: 2, RESET: 3, UNDO: 4 } as const;
export type Put = (typeof Put)[keyof typeof Put];

/** A rule that has been placed and not yet recorded. */
export class Plan implements Draft {
  mod = new FlowModView();
  program!: Compiled;
  readonly places = new Places();
  replaced = 0;
  hash = 0;
  inPlace = false;
}

export interface FlowTableParts extends EntryParts {
  readonly virtual: VirtualSwitch;
  readonly entries: EntryFinder;
  readonly shared: {
    readonly removals: Removals;
    /** For messages that no guest asked for. */
    readonly failed: OnError;
    carryOut(steps: Steps, slice?: VirtualSwitch): void;
  };
}

const plan = new Plan();
/** The places that an edit touches besides those of its new rule. */
const others = new Places();
const before = new FlowModView();
const unreported: [Entry, Tally][] = [];

export class FlowTable {
  readonly tallies = new Tallies();
  /** Entries of replaced rules. They stay until the switch has accepted the new ones, in case it does not. */
  readonly lingering: Entries = new Map();
  /** The entry that sends the slice's table misses to the proxy, where that takes one, and whether guests want it. */
  missEntry: Entry | undefined;
  hearsMisses = false;
  readonly #parts: FlowTableParts;
  readonly #flat: boolean;

  constructor(parts: FlowTableParts) {
    this.#parts = parts;
    this.#flat = parts.strategy.name === 'flat';
  }

  /** Works out a rule's entries, or throws. The result is good until the next call. `zone` is as in `Strategy.place`. */
  plan(mod: FlowModView, program: Compiled, zone?: number): Plan {
    const { store } = this.#parts.rules;
    plan.replaced = store.rule(mod.tableId, rankOf(mod), mod.match);
    plan.hash = store.hash;
    return this.#place(mod, program, zone, plan);
  }

  /** The same for a rule that the table has, with its present instructions or others. */
  replan(ref: Ref, mod: FlowModView, program: Compiled, into = plan): Plan {
    into.replaced = ref;
    into.hash = this.#parts.rules.store.hashAt(ref);
    return this.#place(mod, program, undefined, into);
  }

  /** Records a planned rule. `send` must follow, and the caller must release the record that it replaces. */
  put(draft: Plan, how: Put, former?: Identity): Ref {
    const { rules, entries, virtual } = this.#parts;
    const { store, placement } = rules;
    const { mod, places, replaced } = draft;
    others.clear();
    if (replaced !== 0 && !draft.inPlace) placement.placesOf(replaced, others, false);
    placement.pointsWithin(mod.match, others);
    for (let i = 0; i < others.length; i++) entries.look(others.at(i));

    const modifies = how === Put.MODIFY || how === Put.RESET;
    const ref = rules.put(
      draft,
      virtual.datapath.now,
      modifies ? rules.identityOf(replaced) : former,
      modifies ? Trait.MODIFIED : 0,
    );
    const slot = rules.priorities.get(store.rank(ref))!.slot;
    const inherited = how === Put.INHERIT || how === Put.MODIFY ? replaced : 0;
    if (how === Put.RESET) this.tallies.delete(store.generation(ref));
    for (let i = 0; i < places.length; i++) {
      const place = places.at(i);
      place.slot = slot;
      this.#decide(place, place.point ? placement.holder(place) : ref, inherited, how === Put.RESET);
      if (place.after !== ref) place.words = entries.encode(place.after, place).words;
    }
    for (let i = 0; i < others.length; i++) {
      const place = others.at(i);
      if (placement.isNewest(ref, place)) place.command = NOTHING;
      else this.#decideOther(place, inherited);
      if (place.command === DELETE_STRICT && how !== Put.UNDO) this.#linger(place, inherited);
    }
    this.#saveCounts();
    if (replaced !== 0 && how <= Put.INHERIT && this.tallies.size > 0)
      this.tallies.end(store.generation(replaced), inherited ? store.generation(ref) : undefined);
    return ref;
  }

  /** Whether the plan is for one entry and touches no other, so that a buffer can go with it. Call it after `put`. */
  isSingle({ places }: Plan): boolean {
    let writes = places.length === 1 && places.at(0).command !== NOTHING ? 1 : 2;
    for (let i = 0; i < others.length; i++) if (others.at(i).command !== NOTHING) writes++;
    return writes === 1;
  }

  send({ places, mod }: Plan, xid: number, bufferId = -1): void {
    for (let i = 0; i < places.length; i++)
      this.#write(places.at(i), xid, bufferId, places.at(i).point ? undefined : mod);
    for (let i = 0; i < others.length; i++) this.#write(others.at(i), xid, -1);
    if (mod.match.span === 0) this.#followMissRule(false);
  }

  /** Removes a rule, and tells the guests that asked once its counters are in. `gone` has left the switch already. */
  remove(ref: Ref, reason?: number, counts?: Counts, gone?: EntryId): void {
    const { rules, entries, virtual, shared } = this.#parts;
    const { store, placement } = rules;
    const { flags, match } = store.read(store.retain(ref), before);
    const isMissRule = store.rank(ref) === MISS_RANK;
    placement.pointsWithin(match, placement.placesOf(ref, others.clear(), false));
    for (let i = 0; i < others.length; i++) entries.look(others.at(i), ref);
    const tally = this.tallies.size > 0 ? this.tallies.end(store.generation(ref)) : undefined;
    const told = reason !== undefined && flags & SEND_FLOW_REM;
    const notice = told ? new Notice(virtual, rules.read(ref), reason, tally ?? new Tally()) : undefined;

    rules.drop(ref);
    let sends = false;
    for (let i = 0; i < others.length; i++) {
      const place = others.at(i);
      if (gone && sameEntry(entries.load(place.before, place), gone)) place.before = 0;
      this.#decideOther(place, 0);
      // The miss entry is written over it, so that no packet falls between the two.
      if (isMissRule && place.match.span === 0 && place.tableId === 0 && this.#wantedMissEntry())
        place.command = NOTHING;
      sends ||= place.command !== NOTHING;
    }
    this.#saveCounts();
    const xid = sends ? virtual.transactions.open(shared.failed) : 0;
    for (let i = 0; i < others.length; i++)
      this.#write(others.at(i), xid, -1, undefined, others.at(i).before === ref ? notice : undefined);
    virtual.datapath.effort += others.length;
    store.release(ref);
    if (isMissRule) this.#followMissRule(true);
    notice?.count(counts);
  }

  /** From the lowest rank up, so that no doomed rule gets the packets of another. */
  *removeAll(
    selection: Selection,
    reason: number = RemovedReason.DELETE,
    test?: (ref: Ref) => boolean,
  ): Work {
    const { store, index } = this.#parts.rules;
    const byPosition = new Map<number, IntList>();
    yield* index.visit(selection, (ref) => {
      if (test && !test(ref)) return;
      let ids = byPosition.get(store.position(ref));
      if (!ids) byPosition.set(store.position(ref), (ids = new IntList()));
      ids.push(store.id(ref));
    });
    yield* forEach(inOrder(byPosition), (id) => store.byId(id) !== 0 && this.remove(store.byId(id), reason));
  }

  /** Puts back an entry that has idled out, since the proxy has forwarded its rule's packets. The proxy now times it. */
  revive(ref: Ref, counts: Counts): void {
    const { rules, entries, virtual, shared } = this.#parts;
    rules.placement.watch(ref);
    this.tallies.of(rules.store.generation(ref)).add(counts);
    for (const place of entries.places([rules.store.id(ref)])) {
      entries.look(place);
      place.before = 0;
      this.#decideOther(place, 0);
      this.#write(place, virtual.transactions.open(shared.failed), -1);
    }
  }

  /** Removes the entries that linger, once the switch has answered for what was sent so far. */
  *sweep(): Work {
    const { virtual, shared } = this.#parts;
    yield* virtual.confirmed();
    shared.carryOut(entrySteps(this.lingering, new Map()), virtual);
    this.lingering.clear();
  }

  listenForMisses(hears: boolean): void {
    this.hearsMisses = hears;
    this.#followMissRule(true);
  }

  /** Notes the miss entry that there should be now, and gives it as a set of one or none. */
  renewMissEntry(): Entries {
    return entriesOf((this.missEntry = this.#wantedMissEntry()));
  }

  #place(mod: FlowModView, program: Compiled, zone: number | undefined, into: Plan): Plan {
    const { policy, strategy, rules, compiler, entries, virtual } = this.#parts;
    const places = into.places.clear();
    into.mod = mod;
    into.program = program;
    strategy.place(
      policy,
      mod,
      zone ?? policy.ownership.enclosingOwned(policy.slice, mod.match),
      program.splits,
      places,
    );
    for (let i = 0; i < places.length; i++) {
      const place = places.at(i);
      place.words = compiler.encode(program, place.match).words;
      entries.look(place, into.replaced);
    }
    into.inPlace = into.replaced !== 0 && rules.placement.holdsAll(into.replaced, places);
    virtual.datapath.effort += places.length;
    return into;
  }

  #wantedMissEntry(): Entry | undefined {
    const { policy, strategy, rules } = this.#parts;
    const wanted = this.hearsMisses && policy.writes && rules.store.rule(0, MISS_RANK, Match.ALL) === 0;
    return wanted ? strategy.missEntry(policy) : undefined;
  }

  /** The miss entry gives way to a guest's table-miss rule, and comes back when that goes. */
  #followMissRule(atOnce: boolean): void {
    const { shared, virtual, entries } = this.#parts;
    const old = this.missEntry;
    const wanted = this.renewMissEntry();
    if (this.missEntry) this.lingering.delete(this.missEntry.key);
    if (!old === !this.missEntry || (old && entries.placeOf({ ...old, cookieHigh: 0, cookieLow: 0 }))) return;
    if (old && !atOnce) this.lingering.set(old.key, old);
    else shared.carryOut(entrySteps(entriesOf(old), wanted), virtual);
  }

  #decideOther(place: Place, inherited: Ref): void {
    const { rules, entries } = this.#parts;
    this.#decide(place, rules.placement.holder(place), inherited, false);
    if (place.after !== 0 && place.command !== NOTHING)
      place.words = entries.encode(place.after, place).words;
  }

  /** Chooses the message that takes a place from its `before` to `after`, and what it does to the counters. */
  #decide(place: Place, after: Ref, inherited: Ref, reset: boolean): void {
    const { rules, entries, virtual } = this.#parts;
    const { store, placement } = rules;
    const old = place.before;
    place.after = after;
    place.command = after !== 0 ? ADD : old !== 0 ? DELETE_STRICT : NOTHING;
    place.reset = old === 0 && this.missEntry && place.rank === MISS_RANK ? true : undefined;
    if (after === 0) return;
    if (old === 0) return this.lingering.size > 0 ? this.#reclaim(place) : undefined;

    const sameRule = store.generation(old) === store.generation(after);
    place.reset = reset || !(sameRule || old === inherited);
    if (sameRule) {
      const { cookieHigh, cookieLow, idleTimeout } = store.fields(old, before);
      store.fields(after, before);
      const sameCookie = this.#flat || (cookieHigh === before.cookieHigh && cookieLow === before.cookieLow);
      // A modify lets the timers and counters run on, but can change only the instructions.
      if (sameCookie && (idleTimeout === 0 || place.wasSolitary === placement.solitary(after)))
        return void (place.command = old === after ? NOTHING : MODIFY_STRICT);
    }
    // A 1.0 switch zeroes the counters of an entry that is written again. On flat, a rule may also lose one to another.
    const atRisk = place.reset
      ? this.#flat && !sameRule && store.living(old) !== 0
      : virtual.datapath.outbox.version === OF10;
    if (atRisk && virtual.datapath.facts.answersFlowStats)
      unreported.push([entries.load(old, place).entry({}), this.tallies.of(store.generation(old))]);
  }

  #linger(place: Place, inherited: Ref): void {
    const { entries, rules } = this.#parts;
    const entry = entries.entry(place.before, place, place.wasSolitary);
    this.lingering.set(entry.key, entry);
    place.command = NOTHING;
    // On flat, the report of its removal brings a modified rule the entry's counts.
    if (place.before === inherited && !(this.#flat && rules.store.living(inherited)))
      unreported.push([entry, this.tallies.of(entry.generation!)]);
  }

  /** An entry that lingers in a place is either the new holder's own, or is written over. */
  #reclaim(place: Place): void {
    const entry = this.#parts.entries.load(place.after, place);
    const key = entryKey(entry);
    const old = this.lingering.get(key);
    if (!this.lingering.delete(key)) return;
    place.reset = old!.generation !== entry.generation;
    if (!place.reset && old!.cookie === entry.entry({}).cookie && old!.idleTimeout === entry.idleTimeout)
      place.command = MODIFY_STRICT;
  }

  #saveCounts(): void {
    const { virtual, strategy } = this.#parts;
    if (unreported.length > 0)
      saveCounts(virtual.datapath, strategy, virtual.transactions, unreported.splice(0));
  }

  #write(place: Place, xid: number, bufferId: number, known?: FlowModView, notice?: Notice): void {
    const { entries, shared, rules, virtual } = this.#parts;
    const { command, reset } = place;
    if (command === NOTHING) return;
    if (command === DELETE_STRICT) {
      const entry = entries.load(place.before, place);
      // On flat the report names its rule, which gets the counts if it lives on.
      if (notice || (this.#flat && rules.store.living(place.before) !== 0))
        shared.removals.expect(entry, entry.flags, virtual.datapath.now, notice);
      else shared.removals.owe(entry.flags, virtual.datapath.now);
      return entry.delete(xid);
    }
    const entry = entries.load(place.after, place, undefined, known);
    const flags = command === ADD ? entry.flags : entry.flags & SEND_FLOW_REM;
    entry.write(
      command,
      reset === undefined ? flags : (flags & ~RESET_COUNTS) | (reset ? RESET_COUNTS : 0),
      place.words,
      xid,
      bufferId,
    );
  }
}

export function entriesOf(entry: Entry | undefined): Entries {
  return new Map(entry ? [[entry.key, entry]] : []);
}

function* inOrder(lists: ReadonlyMap<number, IntList>): Generator<number> {
  for (const key of lists.size > 1 ? Int32Array.from(lists.keys()).sort() : lists.keys())
    yield* lists.get(key)!.items;
}
