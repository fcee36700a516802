/**
 * Gives the entries their levels, from the last up. Each needs the highest level among the later entries that it
 * overlaps. The tree finds that quickly for an entry that overlaps few. One that crosses thousands, as a rule on
 * sources does those on destinations, soon meets one of them among the highest levels. So both ways are tried in
 * turn, with allowances that double.
 */
import type { PackedList } from '../classifier/packed-list.ts';
import { NONE } from '../classifier/packing.ts';
import { Allowance } from '../flowspace/budget.ts';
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
    stack.add(rank, level);
    highest.set(tag, Math.max(ofOwn, level));
    if (tag !== leader) runnerUp = Math.max(runnerUp, Math.min(top, level));
    if (level > top) [leader, top] = [tag, level];
  }
  return { levels: stack.levels, guarded, depth: Math.max(1, top + 1) };
}

/** The entries that have their level. */
class Stack {
  readonly levels: Int32Array;
  /** By level and tag, the ranks. */
  private readonly tiers: Map<number, number[]>[] = [];

  constructor(private readonly list: PackedList) {
    this.levels = new Int32Array(list.size);
  }

  add(rank: number, level: number): void {
    const tag = this.list.tagOf[rank]!;
    const tier = (this.tiers[level] ??= new Map());
    if (!tier.get(tag)?.push(rank)) tier.set(tag, [rank]);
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

  private fromTheTop({ rank, region, own, least, most }: Search, steps: number): number | undefined {
    const ownTag = this.list.tagOf[rank];
    for (let level = most; level > least; level--) {
      for (const [tag, ranks] of this.tiers[level]!) {
        if (--steps < 0) return undefined;
        if ((tag === ownTag) !== own) continue;
        for (const lower of ranks) {
          if (this.list.overlaps(lower, region)) return level;
          if (--steps < 0) return undefined;
        }
      }
    }
    return least;
  }
}
