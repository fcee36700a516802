import { Group, Port } from '@flowprism/openflow';
import type { Action, FlowFilter, FlowIdentity, FlowMod, Match, Version } from '@flowprism/openflow';
import type { Identity } from './rule-store.ts';

/**
 * A rule's rank orders it within its table: its priority plus one, with room below for the
 * table-miss rule and above for 1.0's exact matches.
 */
export const MISS_RANK = 0;
export const EXACT_RANK = 0x10001;

export function rankOf({ priority, match, exact }: Omit<FlowIdentity, 'tableId'>): number {
  if (exact) return EXACT_RANK;
  return priority === 0 && match.span === 0 ? MISS_RANK : priority + 1;
}

/** What a guest wrote. */
export interface Written {
  readonly mod: FlowMod;
  /** The same as bytes, in the version that can say it. */
  readonly raw: Buffer;
  readonly rank: number;
}

/** A rule of a guest's table, decoded. */
export type Rule = Written & Identity;

export function versionOf({ raw }: Written): Version {
  return raw[0] as Version;
}

/** Where a rule, or a piece of it, sits on the switch; in the guest's own tables and ranks. */
export interface Place {
  /** Equal for places that are one entry. */
  readonly key: string;
  readonly tableId: number;
  readonly rank: number;
  readonly level: number;
  readonly match: Match;
  /** An exact match on a 1.0 switch, which has no priority. */
  readonly point: boolean;
}

export function placeAt(tableId: number, rank: number, level: number, match: Match, point = false): Place {
  const key = point ? match.id() : `${tableId} ${level} ${rank} ${match.id()}`;
  return { key, tableId, rank, level, match, point };
}

export function isToController(action: Action): boolean {
  return action.type === 'output' && action.port === Port.CONTROLLER;
}

export function actionsOf({ instructions }: Pick<FlowMod, 'instructions'>): readonly Action[] {
  const { apply = [], write } = instructions;
  return write ? [...apply, ...write] : apply;
}

/** The tests of a modify, a delete or a statistics request, other than those of table and match. */
export function passes(mod: FlowMod, filter: Omit<FlowFilter, 'tableId' | 'match'>): boolean {
  if (((mod.cookie ^ filter.cookie) & filter.cookieMask) !== 0n) return false;
  const { outPort, outGroup } = filter;
  if (outPort !== Port.ANY && !actionsOf(mod).some((a) => 'port' in a && a.port === outPort)) return false;
  return outGroup === Group.ANY || actionsOf(mod).some((a) => a.type === 'group' && a.groupId === outGroup);
}
