/**
 * Chooses which tiers make way for a new rank, and where they go: list labelling, with the advantage that ranks are
 * bounded. A gap with a free slot for each of its unused ranks never fills, so no gap is given more than that.
 * The constants come from simulation; priorities.test.ts holds the number of moves that they give.
 */

/** What spacing needs to know of a tier. */
export interface Mark {
  readonly rank: number;
  readonly slot: number;
  readonly rules: number;
  /** Counts up with each rank that is opened. */
  readonly opened: number;
}

/** The tiers in order, between two marks that stand just outside the range and never move. */
type Row = readonly Mark[];

/** The free slots for each tier beyond which a run is not made longer. */
const AMPLE = 3;
/** A run with any room will do, if the next tier has this many times its rules. */
const TOO_HEAVY = 16;

const freeSlots = (row: Row, below: number, above: number) =>
  row[above]!.slot - row[below]!.slot - (above - below);

/**
 * Widens the gap before `index` to a run of tiers, with as many rules on one side as on the other, until the run has
 * room. Gives the marks that bound it. If `lasting`, a longer run must have more room for each tier, to repay its moves.
 */
export function runWithRoom(row: Row, index: number, lasting: boolean): [below: number, above: number] {
  const last = row.length - 1;
  const average = lasting ? Math.min(AMPLE, freeSlots(row, 0, last) / (last - 1)) : 0;
  const weight = (at: number) => (at === 0 || at === last ? Infinity : Math.max(1, row[at]!.rules));
  let [below, above, down, up] = [index - 1, index, 0, 0];
  for (;;) {
    const downwards = down + weight(below) < up + weight(above);
    const next = weight(downwards ? below : above);
    const [length, free] = [above - below - 1, freeSlots(row, below, above)];
    const enough = length * average * (Math.log(length + 1) / Math.log(last)) ** 3;
    if (free > 0 && (free >= enough || next > TOO_HEAVY * (down + up))) return [below, above];
    if (downwards) [below, down] = [below - 1, down + next];
    else [above, up] = [above + 1, up + next];
  }
}

/**
 * New slots for all marks but the first and the last. Gaps share the free slots by their unused ranks, and those
 * beside the latest tiers get more, since the next ranks are likely to come there too.
 */
export function spaceOut(marks: Row, now: number): number[] {
  const gaps = marks.slice(1).map((above, index) => {
    const ranks = above.rank - marks[index]!.rank - 1;
    const age = now - Math.max(above.opened, marks[index]!.opened);
    return { ranks, share: ranks ** 0.25 * (1 + marks.length / 10 / (age + 1)), slots: 0 };
  });
  const open = gaps.filter(({ ranks }) => ranks > 0).sort((a, b) => a.ranks / a.share - b.ranks / b.share);
  let free = freeSlots(marks, 0, gaps.length);
  let shares = open.reduce((sum, { share }) => sum + share, 0);
  for (const gap of open) {
    gap.slots = Math.min(gap.ranks, free, (free * gap.share) / shares);
    free -= gap.slots;
    shares -= gap.share;
  }
  let slot = marks[0]!.slot;
  return gaps.slice(0, -1).map(({ slots }) => Math.round((slot += 1 + slots)));
}
