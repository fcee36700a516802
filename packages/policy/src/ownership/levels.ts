/**
 * Gives the entries their levels, from the last up. Each needs the highest level among the later entries that it
 * overlaps. The tree finds that quickly for an entry that overlaps few. One that crosses thousands, as a rule on
 * sources does those on destinations, soon meets one of them among the highest levels. So both ways are tried in
 * turn, with allowances that double.
 */
import { FIELDS } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import type { PackedList } from '../classifier/packed-list.ts';
import { NONE } from '../classifier/packing.ts';
import { Allowance } from '../flowspace/budget.ts';
import { hull } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import type { Levels } from './ownership.ts';

const FIRST_ALLOWANCE = 64;

/** A search beneath an entry, among those of its own tag or of the others, for a level above `least`. */
interface Search {
  readonly rank: number;
  readonly region: Region;
  readonly own: boolean;
  readonly least: number;
  /** No such entry is higher. */
  readonly most: number;
}

export function levelsOf(list: PackedList): Levels {
  const stack = new Stack(list);
  const guarded = new Uint8Array(list.size);
  const highest = new Map<number, number>();
  let [leader, top, runnerUp] = [list.tagOf.at(-1), -1, -1];
  for (let rank = list.size - 1; rank >= 0; rank--) {
    const tag = list.tagOf[rank]!;
    const region = list.region(rank);
    const ofOwn = highest.get(tag) ?? 0;
    const ofOthers = tag === leader ? runnerUp : top;
    const floor = stack.highest({ rank, region, own: false, least: -1, most: ofOthers }) + 1;
    const level = stack.highest({ rank, region, own: true, least: floor, most: ofOwn });
    guarded[rank] = Number(floor > 0);
    stack.add(rank, region.cube, level);
    highest.set(tag, Math.max(ofOwn, level));
    if (tag !== leader) runnerUp = Math.max(runnerUp, Math.min(top, level));
    if (level > top) [leader, top] = [tag, level];
  }
  return { levels: stack.levels, guarded, depth: Math.max(1, top + 1) };
}

/** The entries of one tag and one protocol. Protocols do not cross, so the levels of one say nothing of another's. */
interface Pile {
  readonly tag: number;
  bounds: Match;
  top: number;
  /** By level, the ranks. */
  readonly tiers: Map<number, number[]>;
}

/** The entries that have their level. */
class Stack {
  readonly levels: Int32Array;
  private readonly piles = new Map<number, Pile>();

  constructor(private readonly list: PackedList) {
    this.levels = new Int32Array(list.size);
  }

  add(rank: number, cube: Match, level: number): void {
    const tag = this.list.tagOf[rank]!;
    const key =
      tag * 2 ** 24 +
      (cube.valueAt(FIELDS.eth_type.word) >>> 16) * 2 ** 8 +
      (cube.valueAt(FIELDS.ip_proto.word) >>> 24);
    let pile = this.piles.get(key);
    if (!pile) this.piles.set(key, (pile = { tag, bounds: cube, top: level, tiers: new Map() }));
    pile.bounds = hull(pile.bounds, cube);
    pile.top = Math.max(pile.top, level);
    if (!pile.tiers.get(level)?.push(rank)) pile.tiers.set(level, [rank]);
    this.levels[rank] = level;
  }

  highest(search: Search): number {
    if (search.least >= search.most) return search.least;
    for (let steps = FIRST_ALLOWANCE; ; steps *= 2) {
      const level = this.byTree(search, steps) ?? this.fromTheTop(search, steps);
      if (level !== undefined) return level;
    }
  }

  private byTree({ rank, region, own, least, most }: Search, steps: number): number | undefined {
    const tag = this.list.tag(rank);
    const budget = new Allowance(steps);
    let level = least;
    const note = (lower: number) => (level = Math.max(level, this.levels[lower]!)) >= most;
    this.list.find(region, [rank + 1, NONE], note, budget, own ? { only: tag } : { except: tag });
    return level >= most || budget.left >= 0 ? level : undefined;
  }

  private fromTheTop({ rank, region, own, least }: Search, steps: number): number | undefined {
    if (this.piles.size > steps) return undefined;
    const ownTag = this.list.tagOf[rank];
    const piles: Pile[] = [];
    let top = least;
    for (const pile of this.piles.values()) {
      if ((pile.tag === ownTag) !== own || !pile.bounds.overlaps(region.cube)) continue;
      piles.push(pile);
      top = Math.max(top, pile.top);
    }
    for (let level = top; level > least; level--) {
      for (const { tiers } of piles) {
        if (--steps < 0) return undefined;
        for (const lower of tiers.get(level) ?? []) {
          if (this.list.overlaps(lower, region)) return level;
          if (--steps < 0) return undefined;
        }
      }
    }
    return least;
  }
}
