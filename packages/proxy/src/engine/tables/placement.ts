/**
 * Which rule holds each place on the switch.
 *
 * Most rules are plain: one entry with the rule's own match, and nothing is kept here for them. The
 * others are spread: narrowed, in several pieces, in none, or sharing a place with another rule. Of the
 * rules that claim one place the newest holds it, and the next takes over when it goes.
 */
import { Match } from '@flowprism/openflow';
import type { Priorities } from './priorities.ts';
import { EXACT_RANK, MISS_RANK, placeAt } from './rule.ts';
import type { Place } from './rule.ts';
import { Trait } from './rule-store.ts';
import type { Ref, RuleStore } from './rule-store.ts';

const scratch = new Match();

interface Claim {
  readonly place: Place;
  ids: number[];
}

export class Placement {
  /** Entries on the switch, and how many of them name no ingress port. */
  entries = 0;
  portless = 0;
  /** The ids of the rules that are not `solitary`. */
  readonly entangled = new Set<number>();
  /** Claimed points. A point outranks everything, so it acts for the best rule that covers it. */
  readonly points = new Map<string, Place>();
  /** The places of each spread rule, by id. */
  readonly #spread = new Map<number, readonly Place[]>();
  readonly #claims = new Map<string, Claim>();
  readonly #store: RuleStore;
  readonly #priorities: Priorities;
  readonly #isPoint: (match: Match) => boolean;
  readonly #missesHaveEntry: boolean;

  constructor(
    store: RuleStore,
    priorities: Priorities,
    isPoint: (match: Match) => boolean,
    missesHaveEntry: boolean,
  ) {
    this.#store = store;
    this.#priorities = priorities;
    this.#isPoint = isPoint;
    this.#missesHaveEntry = missesHaveEntry;
  }

  placesOf(ref: Ref): readonly Place[] {
    const store = this.#store;
    if (store.traits(ref) & Trait.SPREAD) return this.#spread.get(store.id(ref))!;
    const match = store.match(ref, new Match());
    const [tableId, rank, level] = [store.tableId(ref), store.rank(ref), store.level(ref)];
    return [placeAt(tableId, rank, level, match, this.#isPoint(match))];
  }

  holder(place: Place): Ref {
    const claim = this.#claims.get(place.key);
    if (!claim) return this.#plainHolder(place);
    const store = this.#store;
    const newest = store.byId(claim.ids.at(-1)!);
    if (!place.point) return newest;
    const covering = store.scan((ref) => store.match(ref, scratch).covers(place.match));
    return covering.reduce((best, ref) => (store.rank(ref) > store.rank(best) ? ref : best), newest);
  }

  isClaimed({ key }: Place): boolean {
    return this.#claims.has(key);
  }

  /** Whether the switch has an entry for just this exact match. */
  hasPoint(match: Match): boolean {
    const place = placeAt(0, EXACT_RANK, 0, match, true);
    return this.#isPoint(match) && (this.isClaimed(place) || this.#plainHolder(place) !== 0);
  }

  /** Whether a rule with this match might act for a point. */
  coversPoint(match: Match): boolean {
    if (this.points.size > 0)
      for (const point of this.points.values()) if (match.covers(point.match)) return true;
    return false;
  }

  /** Whether the rule has one entry to itself, which sees all its packets, so that the switch can time it out. */
  solitary(ref: Ref): boolean {
    return !(this.#store.traits(ref) & Trait.WATCHED);
  }

  /** It lasts until the rule is placed anew: an entry that got its timeout back would get another's idle time with it. */
  entangle(ref: Ref): void {
    this.#store.setTraits(ref, this.#store.traits(ref) | Trait.WATCHED);
    this.entangled.add(this.#store.id(ref));
  }

  /** Returns the ids of the rules that may have no entry of their own as a result. */
  occupy(ref: Ref, places: readonly Place[]): number[] {
    const store = this.#store;
    const [only] = places;
    // On pipeline its entry takes the place of the proxy's miss entry, and with it that one's idle time.
    if (store.rank(ref) === MISS_RANK && this.#missesHaveEntry) this.entangle(ref);
    const plain =
      places.length === 1 &&
      only!.match.equals(store.match(ref, scratch)) &&
      (!only!.point || only!.rank === EXACT_RANK) &&
      !this.#claims.has(only!.key);
    if (plain) {
      store.setLevel(ref, only!.level);
      this.count(only!.match, 1);
      return [];
    }
    this.#markSpread(ref, places);
    const id = store.id(ref);
    const hidden = new Set(places.every(({ point }) => point) ? [id] : []);
    for (const place of places) {
      const { ids } = this.#claim(place);
      if (ids.push(id) > 1) hidden.add(ids.at(-2)!).add(id);
    }
    for (const each of hidden) this.entangle(store.byId(each));
    if (places.length > 1) this.entangle(ref);
    return [...hidden];
  }

  vacate(ref: Ref): void {
    const store = this.#store;
    const id = store.id(ref);
    if (!this.solitary(ref)) {
      this.entangled.delete(id);
      store.setTraits(ref, store.traits(ref) & ~Trait.WATCHED);
    }
    if (!(store.traits(ref) & Trait.SPREAD)) {
      // Until it is occupied again, no place may take it for its holder.
      store.setLevel(ref, -1);
      return this.count(store.match(ref, scratch), -1);
    }
    for (const place of this.placesOf(ref)) {
      const { key } = place;
      const claim = this.#claims.get(key)!;
      claim.ids = claim.ids.filter((other) => other !== id);
      if (claim.ids.length > 0) continue;
      this.#claims.delete(key);
      this.points.delete(key);
      this.count(place.match, -1);
    }
    this.#spread.delete(id);
    this.#priorities.get(store.rank(ref))!.spread--;
    store.setTraits(ref, store.traits(ref) & ~Trait.SPREAD);
    store.setLevel(ref, -1);
  }

  count(match: Match, change: 1 | -1): void {
    this.entries += change;
    if (match.maskAt(0) === 0) this.portless += change;
  }

  #claim(place: Place): Claim {
    const { key } = place;
    let claim = this.#claims.get(key);
    if (claim) return claim;
    const rival = this.#plainHolder(place);
    this.#claims.set(key, (claim = { place, ids: rival ? [this.#store.id(rival)] : [] }));
    if (rival) this.#markSpread(rival, this.placesOf(rival));
    else this.count(place.match, 1);
    if (place.point) this.points.set(key, place);
    return claim;
  }

  #plainHolder(place: Place): Ref {
    const store = this.#store;
    const ref = store.find(place.tableId, place.point ? EXACT_RANK : place.rank, place.match);
    if (ref === 0 || store.traits(ref) & Trait.SPREAD || store.level(ref) < 0) return 0;
    return place.point || store.level(ref) === place.level ? ref : 0;
  }

  #markSpread(ref: Ref, places: readonly Place[]): void {
    const store = this.#store;
    store.setTraits(ref, store.traits(ref) | Trait.SPREAD);
    this.#spread.set(store.id(ref), places);
    this.#priorities.get(store.rank(ref))!.spread++;
  }
}
