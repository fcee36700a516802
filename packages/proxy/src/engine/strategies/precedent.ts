import type { Journal } from '../journal/journal.ts';
import type { Strategy } from './strategy.ts';

/** How a switch's rules were laid out when it was last served. */
export interface Precedent {
  readonly name: Strategy['name'];
  readonly table: number;
}

const notesOf = (journal: Journal) => journal.notes<Precedent>('strategy');

/** Undefined if the journal does not say. */
export function precedentOf(journal: Journal): Precedent | undefined {
  return notesOf(journal).get(0);
}

export function setPrecedent(journal: Journal, { name, first }: Strategy): void {
  notesOf(journal).set(0, { name, table: first.id });
}
