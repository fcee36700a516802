import { cookieOf, FlowFlag, formatInstructions, output, Port, WHOLE_PACKET } from '@flowprism/openflow';
import type { FlowIdentity, Instructions, Match } from '@flowprism/openflow';
import { hashOf } from '../hash.ts';

/** A flow entry as the switch holds it. */
export interface Entry {
  /** Equal for entries that replace each other. */
  readonly key: string;
  readonly tableId: number;
  readonly priority: number;
  readonly match: Match;
  readonly cookie: bigint;
  readonly idleTimeout: number;
  readonly hardTimeout: number;
  readonly flags: number;
  readonly instructions: Instructions;
  /** Of the guest's rule. The switch does not know it. */
  readonly generation?: number;
}

/** Entries with the same of this replace each other. */
export type EntryId = Pick<FlowIdentity, 'tableId' | 'priority' | 'match'>;

/** What names an entry on the switch, in a form that the hot path can fill again and again. */
export interface Address {
  tableId: number;
  priority: number;
  match: Match;
  cookieHigh: number;
  cookieLow: number;
}

/** The same as plain data. */
export type Reported = FlowIdentity & { readonly cookie: bigint };

export function addressOf({ tableId, priority, match, cookie }: Reported): Address {
  return {
    tableId,
    priority,
    match,
    cookieHigh: Number(cookie >> 32n) | 0,
    cookieLow: Number(cookie & 0xffffffffn) | 0,
  };
}

export function reportedAt(address: Address): Reported {
  const { tableId, priority, match } = address;
  return { tableId, priority, match: match.clone(), cookie: cookieOf(address) };
}

export function hashAt({ tableId, priority, match }: EntryId, salt = 0): number {
  return hashOf((salt << 24) | (tableId << 16) | priority, match);
}

export function sameEntry(a: EntryId, b: EntryId): boolean {
  return a.tableId === b.tableId && a.priority === b.priority && a.match.equals(b.match);
}

export type Entries = Map<string, Entry>;

/**
 * The top byte marks a cookie as the proxy's. On flat the rest is the slice id (12 bits), the low bits of
 * the rule's generation (12) and its id (32). The proxy's own entries have slice id 0.
 */
export const COOKIE_MARK = 0xf1;
export const OWN_COOKIE = BigInt(COOKIE_MARK) << 56n;

export function isOwn({ cookieHigh, cookieLow }: Pick<Address, 'cookieHigh' | 'cookieLow'>): boolean {
  return cookieHigh === COOKIE_MARK << 24 && cookieLow === 0;
}

export const TO_CONTROLLER = [output(Port.CONTROLLER, WHOLE_PACKET)] as const;

export function entryKey({ tableId, priority, match }: EntryId): string {
  return `${tableId} ${priority} ${match.id()}`;
}

export function makeEntry(entry: Omit<Entry, 'key'>): Entry {
  // No literal adds keys after an opening spread: V8 gives each such object a
  // class of its own.
  return { key: entryKey(entry), ...entry };
}

/** Only what a flow-mod says of an entry. */
export function fieldsOf(entry: Omit<Entry, 'key'>): Omit<Entry, 'key' | 'generation'> {
  const { tableId, priority, match, cookie, idleTimeout, hardTimeout, flags, instructions } = entry;
  return { tableId, priority, match, cookie, idleTimeout, hardTimeout, flags, instructions };
}

/** An entry that belongs to the proxy, which hears if someone removes it. */
export function ownEntry(tableId: number, priority: number, match: Match, instructions: Instructions): Entry {
  const fixed = { cookie: OWN_COOKIE, idleTimeout: 0, hardTimeout: 0, flags: FlowFlag.SEND_FLOW_REM };
  return makeEntry({ tableId, priority, match, instructions, ...fixed });
}

/** Whether a modify can turn one into the other, so that the timers and counters run on. */
export function sameIncarnation(a: Entry, b: Entry): boolean {
  const sameRule = a.generation === undefined || a.generation === b.generation;
  return (
    sameRule && a.cookie === b.cookie && a.idleTimeout === b.idleTimeout && !a.hardTimeout === !b.hardTimeout
  );
}

export function sameInstructions(a: Instructions, b: Instructions): boolean {
  return a === b || formatInstructions(a) === formatInstructions(b);
}
