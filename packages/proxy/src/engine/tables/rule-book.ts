import { ALL_TABLES, decode, FlowFlag, Match, OF10, OF13 } from '@flowprism/openflow';
import type { FlowFilter, FlowMod, PacketKey, Version } from '@flowprism/openflow';
import { HAZARDS } from '../actions/action-sets.ts';
import type { OnViolation } from '../actions/confine.ts';
import { compile, dress } from '../actions/program.ts';
import type { Program } from '../actions/program.ts';
import { viewOf } from '../wire/batch.ts';
import type { Scope } from '../flows/scope.ts';
import type { Tenant } from '../flows/tenant.ts';
import type { Notes, SliceJournal } from '../journal/journal.ts';
import { makeEntry } from '../strategies/entry.ts';
import type { Entries, Entry } from '../strategies/entry.ts';
import { Causes } from './causes.ts';
import { Placement } from './placement.ts';
import { Priorities } from './priorities.ts';
import { passes, rankOf, versionOf } from './rule.ts';
import type { Place, Rule, Written } from './rule.ts';
import { RuleStore, Trait } from './rule-store.ts';
import type { Identity, Ref } from './rule-store.ts';

/** The entries at the places that an edit touched, before it and after it. */
export interface Edit {
  readonly before: Entries;
  readonly after: Entries;
}

const DECODED_RULES = 64;

/** One slice's flow table on one switch, as the guest wrote it, and the entries that stand for it. */
export class RuleBook {
  readonly store = new RuleStore();
  readonly causes = new Causes();
  readonly priorities: Priorities;
  readonly placement: Placement;
  readonly journal: SliceJournal;
  /** Rules that at some time have had no entry of their own, and that recovery must not take for expired. */
  readonly unseen: Notes<true>;
  /** Counts up with each rule written. It starts anywhere, so that it is unlikely to repeat after a restart. */
  generation = Math.floor(Math.random() * 2 ** 30);
  readonly #tenant: Tenant;
  readonly #decoded = new Map<number, Rule>();
  /** A rule is compiled several times in a row. */
  #compiled: { mod: FlowMod; scope: Scope; program: Program } | undefined;

  constructor(tenant: Tenant, journal: SliceJournal) {
    const { strategy, dialect, flat } = tenant.driver;
    this.#tenant = tenant;
    this.journal = journal;
    this.unseen = journal.notes('dormant');
    this.priorities = new Priorities(strategy.slots(tenant.scope.layout), journal.notes('slot'));
    this.placement = new Placement(this.store, this.priorities, (match) => dialect.isPoint(match), !flat);
  }

  nextGeneration(): number {
    return (this.generation = (this.generation + 1) & 0x3fffffff);
  }

  read(ref: Ref): Rule {
    const { store } = this;
    const [id, generation] = [store.id(ref), store.generation(ref)];
    const live = store.byId(id) === ref;
    const known = this.#decoded.get(id);
    if (live && known?.generation === generation) return known;
    const { mod, raw, rank } = parseRule(store.message(ref));
    const rule = { mod, raw, rank, id, generation, installedAt: store.installedAt(ref) };
    return live ? this.#remember(rule) : rule;
  }

  find({ mod, rank }: Written): Rule | undefined {
    const ref = this.store.find(mod.tableId, rank, mod.match);
    return ref === 0 ? undefined : this.read(ref);
  }

  /** The rules that a non-strict modify, delete or statistics request names. */
  select(filter: FlowFilter): Rule[] {
    const { store } = this;
    const scratch = new Match();
    const inTable = (ref: Ref) => filter.tableId === ALL_TABLES || store.tableId(ref) === filter.tableId;
    return store
      .scan((ref) => inTable(ref) && filter.match.covers(store.match(ref, scratch)))
      .map((ref) => this.read(ref))
      .filter((rule) => passes(rule.mod, filter));
  }

  /** The rule that a packet hits, by a scan: for the few packets that the proxy forwards itself. */
  lookUp(tableId: number, key: PacketKey): Rule | undefined {
    const { store } = this;
    const hits = store.scan((ref) => store.tableId(ref) === tableId && store.matches(ref, key));
    if (hits.length === 0) return undefined;
    return this.read(hits.reduce((best, ref) => (store.rank(ref) > store.rank(best) ? ref : best)));
  }

  /** Checks a new rule's instructions, and throws if the slice may not have them. */
  admit(rule: Written): Program {
    return this.#compile(rule, 'refuse');
  }

  /** A rule that was admitted stays when the policy changes, but no longer does what is now forbidden. */
  program(rule: Written): Program {
    const last = this.#compiled;
    return last?.mod === rule.mod && last.scope === this.#tenant.scope
      ? last.program
      : this.#compile(rule, 'omit');
  }

  /** Adds or replaces a rule. `identity` is for one that keeps its age and counters, or comes from the journal. */
  put(written: Written, places: readonly Place[], identity?: Identity, traits = 0): Rule {
    const { store, priorities } = this;
    const { mod, raw, rank } = written;
    const tier = priorities.open(rank);
    const old = store.find(mod.tableId, rank, mod.match);
    const view = viewOf(raw);
    if (old === 0) tier.rules++;
    else this.placement.vacate(old);
    const id =
      old !== 0 ? store.id(old) : identity && store.byId(identity.id) === 0 ? identity.id : store.freshId();
    const generation = identity?.generation ?? this.nextGeneration();
    const installedAt = identity?.installedAt ?? this.#tenant.datapath.now;
    const ref = store.insert(mod.tableId, rank, mod.match, view, 0, raw.length);
    store.name(ref, id, generation, installedAt);
    store.setTraits(ref, traits);
    store.setLevel(ref, -1);
    if (old !== 0) store.release(old);
    this.journal.put(id, generation, installedAt, view, 0, raw.length);
    const rule = this.#remember({ mod, raw, rank, id, generation, installedAt });
    this.settle(rule, places);
    return rule;
  }

  /** Puts a rule that has no places into these, under the present scope. */
  settle(rule: Rule, places: readonly Place[]): void {
    const { store } = this;
    const ref = store.byId(rule.id);
    const { cookie } = rule.mod;
    for (const id of this.placement.occupy(ref, places)) this.unseen.set(id, true);
    this.note(ref, this.program(rule), Number(cookie >> 32n) | 0, Number(cookie & 0xffffffffn) | 0);
  }

  /** Keeps what a reload and a packet-in need to know of a rule's instructions. */
  note(ref: Ref, program: Program, cookieHigh: number, cookieLow: number): void {
    const { elaborate, hazards, toController, punted } = program;
    const { store } = this;
    const id = store.id(ref);
    const others = store.traits(ref) & ~(Trait.ELABORATE | HAZARDS);
    store.setTraits(ref, others | hazards | (elaborate ? Trait.ELABORATE : 0));
    this.#tenant.actionSets.note(store.tableId(ref), hazards);
    if (toController.length === 0) return this.causes.forget(id);
    const [rank, tableId] = [store.rank(ref), store.tableId(ref)];
    // The hot path fills its match again for the next message.
    this.causes.set(
      id,
      toController.map(({ match, maxLen }) => ({
        match: match.clone(),
        maxLen,
        id,
        rank,
        tableId,
        cookieHigh,
        cookieLow,
        punted,
      })),
    );
  }

  drop({ id, rank }: Pick<Rule, 'id' | 'rank'>): void {
    const ref = this.store.byId(id);
    this.placement.vacate(ref);
    this.store.remove(ref);
    this.priorities.get(rank)!.rules--;
    this.priorities.tidy(rank);
    this.causes.forget(id);
    this.unseen.set(id, undefined);
    this.#decoded.delete(id);
    this.journal.delete(id);
  }

  placesOf(rule: Rule): readonly Place[] {
    return this.placement.placesOf(this.store.byId(rule.id));
  }

  /** Runs `change`, which may alter these rules and fill these places, and reports what that does to the switch. */
  edit(rules: readonly Rule[], wanted: readonly Place[], change: () => void): Edit {
    const places = [...rules.flatMap((rule) => this.placesOf(rule)), ...wanted];
    for (const point of this.placement.points.values()) {
      const covers = (match: Match) => match.covers(point.match);
      if (rules.some((rule) => covers(rule.mod.match)) || wanted.some((place) => covers(place.match))) {
        places.push(point);
      }
    }
    const touched = [...new Map(places.map((place) => [place.key, place])).values()];
    const before = this.entriesAt(touched);
    change();
    return { before, after: this.entriesAt(touched) };
  }

  all(): Rule[] {
    return this.store.scan(() => true).map((ref) => this.read(ref));
  }

  entriesAt(places: readonly Place[]): Entries {
    const entries: Entries = new Map();
    for (const place of places) {
      const ref = this.placement.holder(place);
      const entry = ref === 0 ? undefined : this.#entry(ref, place);
      if (entry) entries.set(entry.key, entry);
    }
    return entries;
  }

  /** From now on the journal's snapshots come from this table. */
  ownJournal(): void {
    const { store, journal } = this;
    journal.stored.clear();
    journal.superseded = [];
    journal.rewrite = () => {
      for (const ref of store.scan(() => true)) {
        const at = store.messageAt(ref);
        const view = store.view(ref);
        const length = view.getUint16(at + 2);
        journal.put(store.id(ref), store.generation(ref), store.installedAt(ref), view, at, length);
      }
    };
  }

  #entry(ref: Ref, place: Place): Entry {
    const tenant = this.#tenant;
    const { strategy, dialect } = tenant.driver;
    const rule = this.read(ref);
    const { mod } = rule;
    const age = Math.floor((tenant.datapath.now - rule.installedAt) / 1000);
    const slot = this.priorities.get(place.rank)?.slot ?? 0;
    const timed = mod.idleTimeout !== 0 || mod.hardTimeout !== 0;
    const { tableId, priority, match, cookie } = strategy.locate(tenant.scope, rule, place, slot);
    const solitary = this.placement.solitary(ref);
    // The proxy tells by its counters whether such a rule is idle.
    const flags = solitary || mod.idleTimeout === 0 ? mod.flags : mod.flags & ~FlowFlag.NO_PKT_COUNTS;
    return makeEntry({
      tableId,
      priority,
      match,
      cookie,
      idleTimeout: solitary ? mod.idleTimeout : 0,
      hardTimeout: mod.hardTimeout === 0 ? 0 : Math.max(1, mod.hardTimeout - Math.max(0, age)),
      flags: entryFlags(flags, timed || strategy.name === 'flat', versionOf(rule), dialect.version),
      instructions: dress(tenant, this.program(rule), versionOf(rule), place.match),
      generation: rule.generation,
    });
  }

  #compile(rule: Written, onViolation: OnViolation): Program {
    const program = compile(this.#tenant, rule.mod, onViolation);
    this.#compiled = { mod: rule.mod, scope: this.#tenant.scope, program };
    return program;
  }

  #remember(rule: Rule): Rule {
    if (this.#decoded.size >= DECODED_RULES) this.#decoded.clear();
    this.#decoded.set(rule.id, rule);
    return rule;
  }
}

export function parseRule(raw: Buffer): Written {
  const mod = decode(raw[0] as Version, raw) as FlowMod;
  return { mod, raw, rank: rankOf(mod) };
}

/** `watched` is for an entry whose removal the proxy must hear of, whether or not the guest asked to. */
export function entryFlags(flags: number, watched: boolean, guest: Version, datapath: Version): number {
  const kept = (flags & ~FlowFlag.CHECK_OVERLAP) | (watched ? FlowFlag.SEND_FLOW_REM : 0);
  if (datapath !== OF13) return kept & FlowFlag.SEND_FLOW_REM;
  // In 1.0, replacing a rule clears its counters.
  return guest === OF10 ? kept | FlowFlag.RESET_COUNTS : kept;
}
