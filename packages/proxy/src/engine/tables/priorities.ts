import type { Notes } from '../journal/journal.ts';
import { EXACT_RANK, MISS_RANK } from './rule.ts';

/** The slots from `low` to `high` that a strategy has for a guest's ranks. */
export interface SlotRange {
  readonly low: number;
  readonly high: number;
  /** Whether a rank should sit at its own priority, or the range is too small for that. */
  readonly identity: boolean;
}

/** One rank in use. */
export interface Tier {
  readonly rank: number;
  slot: number;
  rules: number;
  /** How many of its rules are spread. */
  spread: number;
}

/**
 * Maps the ranks that a guest uses to slots, in order and one to one. A new rank takes a free slot
 * between its neighbours; only when there is none do others move. The table-miss rule needs no slot.
 */
export class Priorities {
  #range: SlotRange;
  readonly #notes: Notes<number>;
  readonly #miss: Tier = { rank: MISS_RANK, slot: -1, rules: 0, spread: 0 };
  readonly #byRank = new Map<number, Tier>([[MISS_RANK, this.#miss]]);
  #sorted: Tier[] = [];

  constructor(range: SlotRange, notes: Notes<number>) {
    this.#range = range;
    this.#notes = notes;
  }

  get full(): boolean {
    return this.#sorted.length > this.#range.high - this.#range.low;
  }

  get(rank: number): Tier | undefined {
    return this.#byRank.get(rank);
  }

  /** The rank in this slot, or the one that would naturally take it. */
  rankAt(slot: number): number {
    const { low, high, identity } = this.#range;
    const tier = this.#sorted[this.#search((other) => other.slot >= slot)];
    if (tier?.slot === slot) return tier.rank;
    const natural = identity ? slot + 1 : 1 + Math.round(((slot - low) * 0xffff) / (high - low));
    return Math.max(1, Math.min(0x10000, natural));
  }

  /** Whether `open` would move no other rank. */
  fits(rank: number): boolean {
    return this.#byRank.has(rank) || this.#freeSlot(rank, this.#notes.get(rank)) !== undefined;
  }

  /** Call it only while not `full`. */
  open(rank: number, wanted = this.#notes.get(rank)): Tier {
    let tier = this.#byRank.get(rank);
    if (tier) return tier;
    const slot = this.#freeSlot(rank, wanted);
    tier = { rank, slot: -1, rules: 0, spread: 0 };
    this.#sorted.splice(this.#indexOf(rank), 0, tier);
    this.#byRank.set(rank, tier);
    if (slot === undefined) this.#respread(tier);
    else this.#move(tier, slot);
    return tier;
  }

  /** Frees the slot of a rank that has no rules left. */
  tidy(rank: number): void {
    if (rank === MISS_RANK || this.#byRank.get(rank)?.rules !== 0) return;
    this.#sorted.splice(this.#indexOf(rank), 1);
    this.#byRank.delete(rank);
    this.#notes.set(rank, undefined);
  }

  /** The lowest ranks, which a range this small has no room for. */
  surplus(range: SlotRange): number[] {
    const extra = this.#sorted.length - (range.high - range.low + 1);
    return this.#sorted.slice(0, Math.max(0, extra)).map((tier) => tier.rank);
  }

  resize(range: SlotRange): void {
    if (range.high === this.#range.high && range.low === this.#range.low) return;
    this.#range = range;
    this.#respread();
  }

  #freeSlot(rank: number, wanted: number | undefined): number | undefined {
    const { low, high, identity } = this.#range;
    const index = this.#indexOf(rank);
    const below = this.#sorted[index - 1] ?? { rank: MISS_RANK, slot: low - 1 };
    const above = this.#sorted[index] ?? { rank: EXACT_RANK + 1, slot: high + 1 };
    if (above.slot - below.slot < 2) return undefined;
    const share = (rank - below.rank) / (above.rank - below.rank);
    const natural = identity ? rank - 1 : Math.round(below.slot + share * (above.slot - below.slot));
    return Math.max(below.slot + 1, Math.min(above.slot - 1, wanted ?? natural));
  }

  #respread(newcomer?: Tier): void {
    const { low, high, identity } = this.#range;
    const tiers = this.#sorted;
    const spare = high - low + 1 - tiers.length;
    // Half the spare room goes beside the newcomer, since the next rank is likely to come there too.
    const step = 1 + spare / 2 / (tiers.length + 1);
    let next = low;
    tiers.forEach((tier, index) => {
      const room = !newcomer || tier.rank < newcomer.rank ? 0 : tier === newcomer ? spare / 4 : spare / 2;
      const wanted = identity ? tier.rank - 1 : Math.floor(low - 1 + (index + 1) * step + room);
      this.#move(tier, Math.min(Math.max(wanted, next), high - (tiers.length - 1 - index)));
      next = tier.slot + 1;
    });
  }

  #move(tier: Tier, slot: number): void {
    tier.slot = slot;
    this.#notes.set(tier.rank, this.#range.identity && slot === tier.rank - 1 ? undefined : slot);
  }

  #indexOf(rank: number): number {
    return this.#search((tier) => tier.rank >= rank);
  }

  #search(reached: (tier: Tier) => boolean): number {
    let [low, high] = [0, this.#sorted.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (reached(this.#sorted[middle]!)) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
