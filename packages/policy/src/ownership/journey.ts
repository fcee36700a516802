/** Follows packets through several switches, on each of which they may have another owner. */
import { Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { Budget, OutOfWork } from '../flowspace/budget.ts';
import { packetIn, regionOf } from '../flowspace/region.ts';
import { outside, search } from '../flowspace/search.ts';
import type { Slice } from '../slices/slice.ts';
import type { Ownership } from './ownership.ts';
import { preimage } from './rewrites.ts';

const STEPS = 200_000;

/** The arrival of a packet at one switch. */
export interface Stop {
  readonly ownership: Ownership;
  /** Its `in_port` there, and the headers that have been rewritten on the way. */
  readonly set: Match;
  /** Undefined is nobody. */
  wanted(owner: Slice | undefined): boolean;
}

/**
 * A packet of `match`, and of none of `except`, that has a wanted owner at every stop. It is given as it was
 * before any rewrite. Undefined when there is none; 'undecided' when the search hit its work limit.
 */
export function findJourney(
  match: Match,
  except: readonly Match[],
  stops: readonly Stop[],
): PacketKey | 'undecided' | undefined {
  const conditions = [outside(except.map(regionOf))];
  for (const { ownership, set, wanted } of stops) {
    const arriving = match.overlay(set);
    const enclosing = ownership.enclosing(arriving);
    if (enclosing && !wanted(enclosing.owner)) return undefined;
    const verdicts = ownership
      .overlapping(arriving)
      .map(({ cube, ports, owner }) => ({ cube, ports, wanted: wanted(owner) }));
    conditions.push(preimage({ verdicts, otherwise: wanted(undefined) }, { set, unknown: Match.ALL }, true));
  }
  try {
    const found = search(regionOf(match), conditions, new Budget(STEPS));
    return found && packetIn(found);
  } catch (error) {
    if (error instanceof OutOfWork) return 'undecided';
    throw error;
  }
}
