import { OWN_COOKIE } from '../strategies/entry.ts';
import type { Reported } from '../strategies/strategy.ts';

const TOP_PRIORITY = 0xffff;

/**
 * Whether a listed entry may be the written one in the switch's own words. Switches drop or fill in fields
 * that do not apply, and give the top priority to what they take for an exact match.
 */
export function mayBeOne(listed: Reported, written: Reported): boolean {
  const promoted = listed.priority === TOP_PRIORITY && written.cookie !== OWN_COOKIE;
  return (
    listed.cookie === written.cookie &&
    (listed.priority === written.priority || promoted) &&
    listed.match.overlaps(written.match)
  );
}
