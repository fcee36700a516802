import type { Notes } from '../journal/journal.ts';
import { EXACT_RANK, MISS_RANK } from './rule.ts';
import { runWithRoom, spaceOut } from './spacing.ts';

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
  /** Counts up with each rank that is opened. */
  readonly opened: number;
  slot: number;
  rules: number;
  /** How many of its rules are spread. */
  spread: number;
}

export interface Move {
  readonly tier: Tier;
  readonly slot: number;
}

type SlotNotes = Pick<Notes<number>, 'get' | 'set'>;

const tierOf = (rank: number, slot: number, opened = 0): Tier => ({
  rank,
  opened,
  slot,
  rules: 0,
  spread: 0,
});
const clamp = (value: number, least: number, most: number) => Math.max(least, Math.min(most, value));

/**
 * Maps the ranks that a guest uses to slots, in order and one to one. A new rank takes a free slot
 * between its neighbours; only when there is none do some of them move. The table-miss rule needs no slot.
 */
export class Priorities {
  readonly #identity: boolean;
  readonly #notes: SlotNotes;
  readonly #byRank = new Map<number, Tier>([[MISS_RANK, tierOf(MISS_RANK, -1)]]);
  /** In order. The first and the last are no ranks: they stand just outside the range. */
  readonly #row: Tier[];
  #opened = 0;
  /** A flow-mod asks for its tier several times. */
  #last: Tier | undefined;

  constructor({ low, high, identity }: SlotRange, notes: SlotNotes) {
    this.#identity = identity;
    this.#notes = notes;
    this.#row = [tierOf(MISS_RANK, low - 1), tierOf(EXACT_RANK + 1, high + 1)];
  }

  get full(): boolean {
    return this.#row.length > this.#row.at(-1)!.slot - this.#row[0]!.slot;
  }

  get(rank: number): Tier | undefined {
    return this.#last?.rank === rank ? this.#last : (this.#last = this.#byRank.get(rank));
  }

  /** The rank in this slot, or the one that would naturally take it. */
  rankAt(slot: number): number {
    const index = this.#search((tier) => tier.slot >= slot);
    const [below, above] = [this.#row[index - 1]!, this.#row[index]!];
    if (above.slot === slot && above.rank <= EXACT_RANK) return above.rank;
    const share = (slot - below.slot) / (above.slot - below.slot);
    const natural = this.#identity ? slot + 1 : Math.round(below.rank + share * (above.rank - below.rank));
    return clamp(natural, 1, 0x10000);
  }

  /** Whether `open` would move no other rank. */
  fits(rank: number): boolean {
    if (this.get(rank)) return true;
    const index = this.#indexOf(rank);
    return this.#row[index]!.slot - this.#row[index - 1]!.slot > 1;
  }

  /** The moves after which the rank fits, unless `full`. Each goes to a free slot, and leaves all tiers in order. */
  roomFor(rank: number): Move[] {
    if (this.fits(rank) || this.full) return [];
    const [row, index] = [this.#row, this.#indexOf(rank)];
    const [below, above] = runWithRoom(row, index, !this.#identity);
    const [lower, upper] = [row.slice(below, index), row.slice(index, above + 1)];
    if (this.#identity) {
      // The one free slot that it takes lies at an end of the run.
      const up = upper.at(-1)!.slot - upper[0]!.slot >= upper.length;
      const tiers = up ? upper.slice(0, -1) : lower.slice(1);
      return inSafeOrder(tiers.map((tier) => ({ tier, slot: tier.slot + (up ? 1 : -1) })));
    }
    const newcomer = tierOf(rank, -1, this.#opened + 1);
    const moves = spread([...lower, newcomer, ...upper], newcomer.opened);
    return inSafeOrder(moves.filter(({ tier }) => tier !== newcomer));
  }

  move(tier: Tier, slot: number): void {
    tier.slot = slot;
    this.#notes.set(tier.rank, this.#identity && slot === tier.rank - 1 ? undefined : slot);
  }

  /** Call it only while not `full`. */
  open(rank: number, wanted?: number): Tier {
    let tier = this.get(rank);
    if (tier) return tier;
    for (const move of this.roomFor(rank)) this.move(move.tier, move.slot);
    const index = this.#indexOf(rank);
    const [below, above] = [this.#row[index - 1]!, this.#row[index]!];
    const share = (rank - below.rank) / (above.rank - below.rank);
    const natural = this.#identity ? rank - 1 : Math.round(below.slot + share * (above.slot - below.slot));
    tier = tierOf(rank, -1, ++this.#opened);
    this.move(tier, clamp(wanted ?? this.#notes.get(rank) ?? natural, below.slot + 1, above.slot - 1));
    this.#row.splice(index, 0, tier);
    this.#byRank.set(rank, tier);
    return tier;
  }

  /** Frees the slot of a rank that has no rules left. */
  tidy(rank: number): void {
    if (rank === MISS_RANK || this.#byRank.get(rank)?.rules !== 0) return;
    this.#row.splice(this.#indexOf(rank), 1);
    this.#byRank.delete(rank);
    this.#last = undefined;
    this.#notes.set(rank, undefined);
  }

  /** The lowest ranks, which a range this small has no room for. */
  surplus({ low, high }: SlotRange): number[] {
    const extra = this.#row.length - 2 - (high - low + 1);
    return this.#row.slice(1, 1 + Math.max(0, extra)).map((tier) => tier.rank);
  }

  /** Takes on another top, once the surplus has gone. Only tiers that leave too little room above them move. */
  resize({ high }: SlotRange): void {
    const row = this.#row;
    row.at(-1)!.slot = high + 1;
    const first = this.#search((tier, index) => tier.slot + (row.length - 2 - index) > high);
    for (const { tier, slot } of spread(row.slice(first - 1), this.#opened)) this.move(tier, slot);
  }

  #indexOf(rank: number): number {
    return this.#search((tier) => tier.rank >= rank);
  }

  /** The index of the first tier that has `reached`, or else of the row's end. */
  #search(reached: (tier: Tier, index: number) => boolean): number {
    let [low, high] = [1, this.#row.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (reached(this.#row[middle]!, middle)) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

function spread(run: readonly Tier[], now: number): Move[] {
  return spaceOut(run, now).map((slot, index) => ({ tier: run[index + 1]!, slot }));
}

/** Those that go down from the lowest up, then those that go up from the highest down. */
function inSafeOrder(moves: readonly Move[]): Move[] {
  return [
    ...moves.filter(({ tier, slot }) => slot < tier.slot),
    ...moves.filter(({ tier, slot }) => slot > tier.slot).reverse(),
  ];
}
