/**
 * Finds the rules that a loose request names, at a cost that follows their number and not the table's size.
 *
 * While the rules have few pairs of position and mask, and a request fixes all the bits that they do, the store's
 * own hash finds them: one probe a pair. Any other request gets a `MaskIndex` for its mask, which is built at the
 * first such request and dropped when it has cost more to keep than to build. So adds pay only for what is asked.
 */
import { Match } from '@flowprism/openflow';
import { finish, forEach, STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import { MaskIndex, maskOf, project, sameMask } from './mask-index.ts';
import { POSITION } from './match-map.ts';
import { positionOf, RANK_MASK } from './rule.ts';
import type { Ref, RuleStore } from './rule-store.ts';
import { profileOf } from './selection.ts';
import type { Selection } from './selection.ts';

const MAX_PAIRS = 64;
const MAX_INDEXES = 16;
/** So few rules need no index. */
const SCANNED = 16;
/** More candidates than this cannot be listed within a turn, so the table is scanned. */
const MAX_CANDIDATES = 65_536;

const scratch = new Match();

export class RuleIndex {
  readonly #store: RuleStore;
  /** Every pair since the table was last empty, the latest first; undefined once there have been too many. */
  #pairs: { readonly position: number; readonly mask: Match }[] | undefined = [];
  /** The one used last comes last. */
  #indexes: MaskIndex[] = [];

  constructor(store: RuleStore) {
    this.#store = store;
  }

  added(ref: Ref, match: Match): void {
    const position = this.#store.get(ref, POSITION);
    const latest = this.#pairs?.[0];
    if (this.#pairs && (latest?.position !== position || !sameMask(latest.mask, match)))
      this.#note(position, match);
    if (this.#indexes.length > 0) this.#enter(ref);
  }

  /** The new record has the position and the match of the old, but may have another cookie or other outputs. */
  replaced(ref: Ref): void {
    if (this.#indexes.length === 0) return;
    this.removed(this.#store.id(ref));
    this.#enter(ref);
  }

  removed(id: number): void {
    const indexes = this.#indexes;
    for (let i = 0; i < indexes.length; i++) if (id < indexes[i]!.built) indexes[i]!.remove(id);
    if (this.#store.size > 0) return;
    this.#pairs = [];
    this.#indexes = [];
  }

  /** Visits the selected rules. One that comes or goes meanwhile may be left out. */
  *visit(selection: Selection, visit: (ref: Ref) => void): Work {
    const store = this.#store;
    const refs: Ref[] = [];
    if (this.probe(selection, refs) >= 0) return refs.forEach((ref) => visit(ref));
    const test = (ref: Ref) => ref !== 0 && selection.takes(store, ref) && visit(ref);
    const ids = store.idLimit <= SCANNED ? undefined : yield* this.#look(selection);
    yield* ids ? forEach(ids, (id) => test(store.byId(id))) : store.scan(test);
  }

  /** Where the store's hash can find the selected rules, puts them at the start of `into` and counts them; else -1. */
  probe(selection: Selection, into: Ref[]): number {
    const store = this.#store;
    const { match, within, strict, position, positionMask } = selection;
    const pairs = this.#pairs;
    if (!strict && !pairs) return -1;
    let count = 0;
    for (let i = 0, end = strict ? store.lastTable + 1 : pairs!.length; i < end; i++) {
      const at = strict ? positionOf(i, position & RANK_MASK) : pairs![i]!.position;
      if ((at & positionMask) !== position) continue;
      const key = strict ? match : project(match, pairs![i]!.mask);
      if (!strict && within && !sameMask(key, match)) continue;
      if (!strict && !sameMask(key, pairs![i]!.mask)) return -1;
      const ref = store.find(at, key);
      if (ref !== 0 && selection.passes(store, ref)) into[count++] = ref;
    }
    return count;
  }

  /** The selected rule of the highest rank, and of those the one with the lowest id. */
  best(selection: Selection, accept: (ref: Ref) => boolean = () => true): Ref {
    const store = this.#store;
    let best = 0;
    const beats = (ref: Ref) => (store.rank(ref) - store.rank(best) || store.id(best) - store.id(ref)) > 0;
    finish(this.visit(selection, (ref) => (best = (best === 0 || beats(ref)) && accept(ref) ? ref : best)));
    return best;
  }

  #enter(ref: Ref): void {
    const id = this.#store.id(ref);
    const outgrown = (index: MaskIndex) => id >= index.capacity || index.idle > index.capacity;
    if (this.#indexes.some(outgrown)) this.#indexes = this.#indexes.filter((index) => !outgrown(index));
    profileOf(this.#store, ref, scratch);
    for (const index of this.#indexes) {
      index.idle++;
      if (id < index.built) index.add(id, scratch);
    }
  }

  #note(position: number, match: Match): void {
    const pairs = this.#pairs!;
    let at = 0;
    while (at < pairs.length && (pairs[at]!.position !== position || !sameMask(pairs[at]!.mask, match))) at++;
    const pair = pairs[at] ?? { position, mask: maskOf(match) };
    pairs[at] = pairs[0] ?? pair;
    pairs[0] = pair;
    if (pairs.length > MAX_PAIRS) this.#pairs = undefined;
  }

  *#look(selection: Selection): Work<number[] | undefined> {
    const store = this.#store;
    const profile = selection.profile(store.lastTable > 0);
    const mask = maskOf(profile, wholeNibbles);
    if (mask.span === 0) return undefined;
    const index =
      this.#indexes.find((each) => sameMask(each.mask, mask)) ??
      new MaskIndex(mask, 4 << (31 - Math.clz32(store.idLimit)));
    if (index !== this.#indexes.at(-1))
      this.#indexes = [...this.#indexes.filter((other) => other !== index), index].slice(-MAX_INDEXES);
    while (index.built < store.idLimit) {
      const ref = store.byId(index.built++);
      if (ref !== 0) index.add(index.built - 1, profileOf(store, ref, scratch));
      if (index.built % STRIDE !== 0) continue;
      yield;
      if (!this.#indexes.includes(index)) return undefined;
    }
    index.built = index.capacity;
    return index.candidates(selection, profile, MAX_CANDIDATES);
  }
}

/** Prefixes of every length then share a few indexes. */
function wholeNibbles(mask: number): number {
  return Math.imul(mask & (mask >>> 1) & (mask >>> 2) & (mask >>> 3) & 0x11111111, 15);
}
