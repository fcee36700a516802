import { Port } from '@flowprism/openflow';
import type { Action, FlowMod, Match, Version } from '@flowprism/openflow';
import type { Millis } from '../time.ts';

/**
 * A rule's rank orders it within its table: its priority plus one, with room below for the
 * table-miss rule and above for 1.0's exact matches.
 */
export const MISS_RANK = 0;
export const EXACT_RANK = 0x10001;
export const RANK_BITS = 17;
export const RANK_MASK = (1 << RANK_BITS) - 1;

export function rankOf({
  priority,
  match,
  exact,
}: {
  priority: number;
  match: Match;
  exact?: boolean;
}): number {
  if (exact) return EXACT_RANK;
  return priority === 0 && match.span === 0 ? MISS_RANK : priority + 1;
}

/** A table and a rank as one number. */
export function positionOf(tableId: number, rank: number): number {
  return (tableId << RANK_BITS) | rank;
}

/** What a modify does not change of a rule. */
export interface Identity {
  readonly id: number;
  readonly generation: number;
  readonly installedAt: Millis;
}

/** A rule of a guest's table, decoded. */
export interface Rule extends Identity {
  readonly mod: FlowMod;
  readonly version: Version;
}

export function isToController(action: Action): boolean {
  return action.type === 'output' && action.port === Port.CONTROLLER;
}

export function actionsOf({ instructions }: Pick<FlowMod, 'instructions'>): readonly Action[] {
  const { apply = [], write } = instructions;
  return write ? [...apply, ...write] : apply;
}
