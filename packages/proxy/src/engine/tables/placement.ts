/**
 * Which rule holds each place on the switch.
 *
 * Most rules are plain: one entry with the rule's own match, and nothing is kept for them but its level. The
 * others are spread: narrowed, in several pieces, in none, or sharing a place with another rule. Each of their
 * places has a claim. Of the rules that claim one place the newest holds it, and the next takes over when it goes.
 */
import { Match } from '@flowprism/openflow';
import { FIRST_FIELD, MatchMap, POSITION } from './match-map.ts';
import { Place } from './places.ts';
import type { Places } from './places.ts';
import type { Priorities } from './priorities.ts';
import { EXACT_RANK, MISS_RANK, positionOf, RANK_BITS } from './rule.ts';
import { PLACEMENT, Trait } from './rule-store.ts';
import type { Ref, RuleStore } from './rule-store.ts';

/** A claim has its rule's id, the claim that it hides, and the rule's next claim. */
const OWNER = FIRST_FIELD;
const UNDER = FIRST_FIELD + 1;
const NEXT = FIRST_FIELD + 2;
/** The position of every point. That of another place has the level where the table would be: one of them is 0. */
const POINT = -1;
/** The level of a plain rule that is in no place. */
const NOWHERE = -1;

const scratch = new Match();
const probe = new Place();

export interface PlacementParts {
  readonly store: RuleStore;
  readonly priorities: Priorities;
  /** On pipeline a table-miss rule takes the place of the proxy's miss entry, and with it that one's idle time. */
  readonly missesHaveEntry: boolean;
  isPoint(match: Match): boolean;
  /** The best rule that covers a point. */
  best(point: Match): Ref;
  /** The rule with this id may have no entry of its own from now on. */
  hidden(id: number): void;
}

export class Placement {
  /** Entries on the switch, and how many of them name no ingress port. */
  entries = 0;
  portless = 0;
  /** The ids of the rules with a timeout that are not `solitary`. */
  readonly watched = new Set<number>();
  readonly #claims = new MatchMap(NEXT + 1 - FIRST_FIELD);
  /** The newest claims of points. A point outranks everything, so it acts for the best rule that covers it. */
  readonly #points = new Set<Ref>();
  readonly #store: RuleStore;
  readonly #parts: PlacementParts;

  constructor(parts: PlacementParts) {
    this.#store = parts.store;
    this.#parts = parts;
  }

  get bytes(): number {
    return this.#claims.used;
  }

  close(): void {
    this.#claims.close();
  }

  /** `source` is the rule that the place was worked out from, or zero if the table lacks it. It saves a search. */
  holder(place: Place, source = -1): Ref {
    if (source > 0 && this.#claimsAlone(source, place)) return source;
    const claim = this.#claimOf(place);
    if (claim === 0) return this.#plainHolder(place, place.whole ? source : -1);
    const newest = this.#store.byId(this.#claims.get(claim, OWNER));
    const best = place.point ? this.#parts.best(place.match) : 0;
    return best !== 0 && this.#store.rank(best) > this.#store.rank(newest) ? best : newest;
  }

  /** Whether the rule is the one that came to this place last. */
  isNewest(ref: Ref, place: Place): boolean {
    const claim = this.#claimOf(place);
    return claim === 0
      ? this.#plainHolder(place, -1) === ref
      : this.#claims.get(claim, OWNER) === this.#store.id(ref);
  }

  /** Whether the switch has an entry for just this exact match. */
  hasPoint(match: Match): boolean {
    probe.set(0, EXACT_RANK, 0, match, false).point = true;
    return this.#parts.isPoint(match) && this.holder(probe) !== 0;
  }

  /** Whether the rule has the entry in each of these places and in no other, so that its successor can `inherit` them. */
  holdsAll(ref: Ref, places: Places): boolean {
    const store = this.#store;
    const traits = store.traits(ref);
    if (places.length === 0 || (traits & Trait.WATCHED && places.length === 1)) return false;
    if (!(traits & Trait.SPREAD)) return places.length === 1 && places.at(0).before === ref;
    let claim = store.get(ref, PLACEMENT);
    for (let i = 0; i < places.length; i++, claim = this.#claims.get(claim, NEXT))
      if (claim === 0 || places.at(i).before !== ref || places.at(i).point) return false;
    return claim === 0;
  }

  /** Claims go by the rule's id, so they stay as they are. */
  inherit(ref: Ref, from: Ref): void {
    const store = this.#store;
    store.set(ref, PLACEMENT, store.get(from, PLACEMENT));
    store.mark(ref, Trait.SPREAD, store.traits(from) & Trait.SPREAD);
    if (this.solitary(from)) return;
    this.watched.delete(store.id(ref));
    this.watch(ref);
  }

  /** Adds the rule's places to the list, but for claimed points unless `withPoints`. */
  placesOf(ref: Ref, into: Places, withPoints = true): Places {
    const store = this.#store;
    const tableId = store.tableId(ref);
    const rank = store.rank(ref);
    if (!(store.traits(ref) & Trait.SPREAD)) {
      const place = into.add();
      place.set(tableId, rank, store.get(ref, PLACEMENT), store.match(ref, place.room), true);
      place.owner = ref;
      place.point = rank === EXACT_RANK && this.#parts.isPoint(place.match);
      return into;
    }
    const claims = this.#claims;
    for (let claim = store.get(ref, PLACEMENT); claim !== 0; claim = claims.get(claim, NEXT)) {
      const position = claims.get(claim, POSITION);
      if (position === POINT && !withPoints) continue;
      const place = into.add();
      place.set(tableId, rank, (position >> RANK_BITS) - tableId, claims.match(claim, place.room), false);
      place.owner = ref;
      place.point = position === POINT;
    }
    return into;
  }

  /** Adds the claimed points that a rule with this match might act for. */
  pointsWithin(match: Match, into: Places): Places {
    if (this.#points.size === 0) return into;
    for (const claim of this.#points) {
      if (!match.covers(this.#claims.match(claim, scratch))) continue;
      const place = into.add();
      place.set(0, EXACT_RANK, 0, place.room.assign(scratch), false).point = true;
    }
    return into;
  }

  /** Whether the rule has one entry to itself, which sees all its packets, so that the switch can time it out. */
  solitary(ref: Ref): boolean {
    return !(this.#store.traits(ref) & Trait.WATCHED);
  }

  /** It lasts until the rule is placed anew: an entry that got its timeout back would get another's idle time with it. */
  watch(ref: Ref): void {
    this.#store.mark(ref, Trait.WATCHED);
    if (this.#store.traits(ref) & Trait.TIMED) this.watched.add(this.#store.id(ref));
  }

  occupy(ref: Ref, places: Places): void {
    const store = this.#store;
    store.mark(ref, Trait.WATCHED | Trait.SPREAD, 0);
    if (places.length > 1 || (this.#parts.missesHaveEntry && store.rank(ref) === MISS_RANK)) this.watch(ref);
    const only = places.length === 1 ? places.at(0) : probe;
    if (only.whole && (!only.point || only.rank === EXACT_RANK) && this.#claimOf(only) === 0) {
      store.set(ref, PLACEMENT, only.level);
      return this.#count(only.match.maskAt(0), 1);
    }
    this.#spread(ref);
    let onlyPoints = true;
    for (let i = places.length - 1; i >= 0; i--) {
      const place = places.at(i);
      let under = this.#claims.find(keyOf(place), place.match);
      const rival = under === 0 ? this.#plainHolder(place, -1) : 0;
      if (rival !== 0) {
        this.#count(place.match.maskAt(0), -1);
        this.#spread(rival);
        under = this.#claim(rival, place, 0);
      }
      this.#claim(ref, place, under);
      onlyPoints &&= place.point;
    }
    if (onlyPoints) this.#hide(ref);
  }

  vacate(ref: Ref): void {
    const store = this.#store;
    const claims = this.#claims;
    const first = store.get(ref, PLACEMENT);
    const traits = store.traits(ref);
    if (traits & Trait.WATCHED) this.watched.delete(store.id(ref));
    store.set(ref, PLACEMENT, NOWHERE);
    if (!(traits & Trait.SPREAD)) return this.#count(store.portMask(ref), -1);
    for (let claim = first, next; claim !== 0; claim = next) {
      const under = claims.get(claim, UNDER);
      let above = claims.current(claim);
      if (above === claim) {
        this.#swap(claim, under);
        if (under === 0) this.#count(claims.portMask(claim), -1);
      } else {
        while (claims.get(above, UNDER) !== claim) above = claims.get(above, UNDER);
        claims.set(above, UNDER, under);
      }
      next = claims.get(claim, NEXT);
      claims.free(claim);
    }
    this.#parts.priorities.get(store.rank(ref))!.spread--;
    store.mark(ref, Trait.SPREAD, 0);
  }

  #claimOf(place: Place): Ref {
    return this.#claims.size === 0 ? 0 : this.#claims.find(keyOf(place), place.match);
  }

  #claimsAlone(ref: Ref, place: Place): boolean {
    const store = this.#store;
    const claim =
      (store.traits(ref) & (Trait.SPREAD | Trait.WATCHED)) === Trait.SPREAD ? store.get(ref, PLACEMENT) : 0;
    return claim !== 0 && this.#claims.is(claim, keyOf(place), place.match);
  }

  /** It follows the `find` of the place's newest claim, `under`. */
  #claim(ref: Ref, place: Place, under: Ref): Ref {
    const store = this.#store;
    const claims = this.#claims;
    const claim = claims.create(claims.hash, keyOf(place), place.match, 0);
    claims.set(claim, OWNER, store.id(ref));
    claims.set(claim, UNDER, under);
    claims.set(claim, NEXT, store.get(ref, PLACEMENT));
    store.set(ref, PLACEMENT, claim);
    this.#swap(under, claim);
    if (under === 0) this.#count(place.match.maskAt(0), 1);
    else for (const hidden of [store.byId(claims.get(under, OWNER)), ref]) this.#hide(hidden);
    return claim;
  }

  #swap(old: Ref, claim: Ref): void {
    this.#claims.swap(old, claim);
    if (this.#claims.get(old || claim, POSITION) !== POINT) return;
    this.#points.delete(old);
    if (claim !== 0) this.#points.add(claim);
  }

  /** `namesake` is the rule that has the place's table, rank and match, or -1 if that is not known. */
  #plainHolder(place: Place, namesake: number): Ref {
    const store = this.#store;
    const rank = place.point ? EXACT_RANK : place.rank;
    let ref = namesake;
    if (ref < 0 || rank !== place.rank) {
      const tier = this.#parts.priorities.get(rank);
      ref = tier && tier.rules > tier.spread ? store.rule(place.tableId, rank, place.match) : 0;
    }
    if (ref === 0 || store.traits(ref) & Trait.SPREAD) return 0;
    const level = store.get(ref, PLACEMENT);
    return level === place.level || (place.point && level !== NOWHERE) ? ref : 0;
  }

  #spread(ref: Ref): void {
    this.#store.mark(ref, Trait.SPREAD);
    this.#store.set(ref, PLACEMENT, 0);
    this.#parts.priorities.get(this.#store.rank(ref))!.spread++;
  }

  #hide(ref: Ref): void {
    this.watch(ref);
    this.#parts.hidden(this.#store.id(ref));
  }

  #count(portMask: number, change: 1 | -1): void {
    this.entries += change;
    if (portMask === 0) this.portless += change;
  }
}

function keyOf({ point, tableId, level, rank }: Place): number {
  return point ? POINT : positionOf(tableId + level, rank);
}
