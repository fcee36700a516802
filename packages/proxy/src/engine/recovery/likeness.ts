import { OWN_COOKIE } from '../strategies/entry.ts';
import type { Entries, Reported } from '../strategies/entry.ts';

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

/** The keys of the strays and the missing entries that may be each other. */
export function lookalikes(strays: ReadonlyMap<string, Reported>, missing: Entries): Set<string> {
  const byCookie = new Map<bigint, Map<string, Reported>>();
  for (const [key, flow] of strays)
    byCookie.set(flow.cookie, (byCookie.get(flow.cookie) ?? new Map<string, Reported>()).set(key, flow));
  const keys = new Set<string>();
  for (const entry of missing.values()) {
    for (const [key, flow] of byCookie.get(entry.cookie) ?? []) {
      if (mayBeOne(flow, entry)) keys.add(key).add(entry.key);
    }
  }
  return keys;
}
