/**
 * On flat, a zone that changes its level takes its slice's entries with it, and every slice that a transition moves
 * waits for its end. So large slices move in transitions of their own: those that must rise before the policy
 * changes, from the top of the list down, and those that may sink after it, from the bottom up.
 */
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import type { Layout } from './layout.ts';

/** With more zones than this to check, all slices move at once. */
const MAX_CHECKS = 1_024;

/**
 * Layouts of `own`'s list, each sound, that lead from its levels up to those that its zones have in `other`.
 * None if no large slice would rise.
 */
export function* stagesUp(own: Layout, other: Layout, isLarge: (slice: string) => boolean): Work<Layout[]> {
  if (own.bandSize !== other.bandSize) return [];
  const { ownership } = own;
  const target = own.levels.slice();
  const strangers: number[] = [];
  /** By large slice, the part of the list in which its zones rise. */
  const spans = new Map<string, [from: number, to: number]>();
  let last = -1;
  for (let index = 0; index < ownership.size; index++) {
    const owner = ownership.ownerAt(index)?.name;
    const twin = ownership.indexIn(other.ownership, index, last + 1);
    if (twin <= last || other.ownership.ownerAt(twin)?.name !== owner) strangers.push(index);
    else target[index] = Math.max(target[index]!, other.levels[(last = twin)]!);
    if (target[index] !== own.levels[index] && owner && isLarge(owner))
      spans.set(owner, [spans.get(owner)?.[0] ?? index, index + 1]);
    if (index % STRIDE === STRIDE - 1) yield;
  }
  if (spans.size === 0 || !(yield* staysAbove(own, target, strangers))) return [];
  const cuts = Int32Array.from(new Set([...spans.values(), ownership.size].flat())).sort();
  return Array.from(cuts, (cut) => {
    const levels = own.levels.slice();
    levels.set(target.subarray(0, cut));
    return own.withLevels(levels);
  });
}

/** Two zones that both lists have in one order are sound at the higher of their levels. Others may not be. */
function* staysAbove({ ownership }: Layout, levels: Int32Array, zones: readonly number[]): Work<boolean> {
  let left = MAX_CHECKS;
  for (const index of zones) {
    for (const whose of ['own', 'others'] as const) {
      const highest = levels[index]! - (whose === 'own' ? 0 : 1);
      ownership.beneath(
        ownership.peek(index),
        whose,
        (lower) => (left = levels[lower.index]! > highest ? -1 : left - 1) < 0,
      );
    }
    if (--left < 0) return false;
    yield;
  }
  return true;
}
