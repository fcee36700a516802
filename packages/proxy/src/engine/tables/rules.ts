import { decode, Match } from '@flowprism/openflow';
import type { FlowMod, FlowModView, PacketKey, Version } from '@flowprism/openflow';
import type { Notes, SliceJournal } from '../journal/journal.ts';
import { Causes } from './causes.ts';
import { Placement } from './placement.ts';
import type { PlacementParts } from './placement.ts';
import type { Places } from './places.ts';
import { Priorities } from './priorities.ts';
import type { SlotRange } from './priorities.ts';
import { rankOf } from './rule.ts';
import type { Identity, Rule } from './rule.ts';
import { RuleIndex } from './rule-index.ts';
import { RuleStore, Trait } from './rule-store.ts';
import type { Ref } from './rule-store.ts';
import { Selection } from './selection.ts';

const OF_INSTRUCTIONS = Trait.ELABORATE | Trait.CARRIES_SET | Trait.RECIRCULATES;

/** What a reload and a packet-in need to know of a rule's instructions. */
export interface Effects {
  readonly traits: number;
  readonly toController: readonly { readonly match: Match; readonly maxLen: number }[];
  /** Its packets go to the proxy, which forwards them. */
  readonly punted: boolean;
}

/** A rule on its way into the table. One instance is filled again for each. */
export interface Draft {
  readonly mod: FlowModView;
  readonly places: Places;
  readonly program: Effects;
  /** The rule that has its table, rank and match, or zero, and the hash of those. */
  readonly replaced: Ref;
  readonly hash: number;
  /** The replaced rule has the entries in just these places. */
  readonly inPlace: boolean;
}

/** One slice's rules on one switch as its guests wrote them, with their indexes, places and journal. It sends nothing. */
export class Rules {
  readonly store = new RuleStore();
  readonly index = new RuleIndex(this.store);
  readonly causes = new Causes();
  readonly priorities: Priorities;
  readonly placement: Placement;
  readonly journal: SliceJournal;
  /** Rules that at some time have had no entry of their own, and that recovery must not take for expired. */
  readonly unseen: Notes<true>;
  /** Counts up with each rule written. It starts anywhere, so that it is unlikely to repeat after a restart. */
  generation = Math.floor(Math.random() * 2 ** 30);
  /** How many rules are `Trait.ELABORATE`. */
  elaborate = 0;
  /** Counts up with each record, since a new one may lie where an old one did. */
  writes = 0;
  /** Hears of each rule with traits that `ActionSets` keeps apart. */
  onHazard: (tableId: number, traits: number) => void = () => {};

  constructor(
    journal: SliceJournal,
    slots: SlotRange,
    kind: Pick<PlacementParts, 'isPoint' | 'missesHaveEntry'>,
  ) {
    const { store, index } = this;
    this.journal = journal;
    this.unseen = journal.notes('dormant');
    this.priorities = new Priorities(slots, journal.notes('slot'));
    this.placement = new Placement({
      store,
      priorities: this.priorities,
      missesHaveEntry: kind.missesHaveEntry,
      isPoint: kind.isPoint,
      best: (point) =>
        index.best(Selection.overlapping(0, point), (ref) => store.match(ref, new Match()).covers(point)),
      hidden: (id) => this.unseen.set(id, true),
    });
  }

  read(ref: Ref): Rule {
    const { store } = this;
    const raw = store.message(ref);
    const version = raw[0] as Version;
    const mod = decode(version, raw) as FlowMod;
    return {
      mod,
      version,
      id: store.id(ref),
      generation: store.generation(ref),
      installedAt: store.installedAt(ref),
    };
  }

  identityOf(ref: Ref): Identity {
    const { store } = this;
    return { id: store.id(ref), generation: store.generation(ref), installedAt: store.installedAt(ref) };
  }

  nextGeneration(): number {
    return (this.generation = (this.generation + 1) & 0x3fffffff);
  }

  /** The rule that a packet hits: for the few packets that the proxy forwards itself. */
  lookUp(tableId: number, key: PacketKey): Rule | undefined {
    const ref = this.index.best(Selection.overlapping(tableId, Match.ofKey(key)));
    return ref === 0 ? undefined : this.read(ref);
  }

  /**
   * Adds or replaces a rule; the caller must release the replaced record. `identity` is for a rule that keeps its
   * age and counters, or comes from the journal.
   */
  put(draft: Draft, now: number, identity?: Identity, traits = 0): Ref {
    const { store } = this;
    const { mod, replaced } = draft;
    const rank = rankOf(mod);
    let id: number;
    if (replaced !== 0) this.#withdraw(replaced, (id = store.id(replaced)), draft.inPlace);
    else {
      this.priorities.open(rank).rules++;
      id = identity && store.byId(identity.id) === 0 ? identity.id : store.freshId();
    }
    const generation = identity ? identity.generation : this.nextGeneration();
    const installedAt = identity ? identity.installedAt : now;
    const ref = store.insert(mod, rank, draft.hash, replaced, traits);
    this.writes = (this.writes + 1) | 0;
    store.name(ref, id, generation, installedAt);
    if (replaced !== 0) this.index.replaced(ref);
    else this.index.added(ref, mod.match);
    this.journal.put(id, generation, installedAt, mod.view, mod.start, mod.end - mod.start);
    if (draft.inPlace) this.placement.inherit(ref, replaced);
    else this.placement.occupy(ref, draft.places);
    this.#note(ref, draft);
    return ref;
  }

  /** Whether these effects, which send nothing to the controller, are what is noted of the rule. */
  hasEffects(ref: Ref, { traits }: Effects): boolean {
    return (this.store.traits(ref) & OF_INSTRUCTIONS) === traits && !this.causes.of(this.store.id(ref));
  }

  /** Gives a rule other places, or other effects. */
  replace(ref: Ref, draft: Draft): void {
    this.#withdraw(ref, this.store.id(ref), false);
    this.placement.occupy(ref, draft.places);
    this.#note(ref, draft);
  }

  drop(ref: Ref): void {
    const { store } = this;
    const id = store.id(ref);
    const rank = store.rank(ref);
    this.unseen.set(id, undefined);
    this.#withdraw(ref, id, false);
    store.remove(ref);
    this.index.removed(id);
    if (--this.priorities.get(rank)!.rules === 0) this.priorities.tidy(rank);
    this.journal.delete(id);
  }

  /** From now on the journal's snapshots come from this table. */
  ownJournal(): void {
    const { store, journal } = this;
    journal.takeOver({
      bytes: () => store.used,
      rewrite: () =>
        store.scan((ref) => {
          const [view, at] = [store.view(ref), store.extraAt(ref)];
          journal.put(
            store.id(ref),
            store.generation(ref),
            store.installedAt(ref),
            view,
            at,
            view.getUint16(at + 2),
          );
        }),
    });
  }

  close(): void {
    this.store.close();
    this.placement.close();
  }

  #withdraw(ref: Ref, id: number, inPlace: boolean): void {
    if (!inPlace) this.placement.vacate(ref);
    if (!(this.store.traits(ref) & Trait.ELABORATE)) return;
    this.elaborate--;
    this.causes.forget(id);
  }

  #note(ref: Ref, { mod, program }: Draft): void {
    const { store } = this;
    const { traits, toController, punted } = program;
    store.mark(ref, OF_INSTRUCTIONS, traits);
    if (traits & Trait.ELABORATE) this.elaborate++;
    if (traits & ~Trait.ELABORATE) this.onHazard(mod.tableId, traits);
    if (toController.length === 0) return;
    const { tableId, cookieHigh, cookieLow } = mod;
    const [id, rank] = [store.id(ref), store.rank(ref)];
    const causes = toController.map(({ match, maxLen }) => {
      return { match: match.clone(), maxLen, id, rank, tableId, cookieHigh, cookieLow, punted };
    });
    this.causes.set(id, causes);
  }
}
