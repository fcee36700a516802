/** A rule's counters go on when its entries are moved or written again, though the switch starts those from zero. */
import { EVERY_FLOW, Match } from '@flowprism/openflow';
import type { Counts } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';
import type { Transactions } from '../datapath/transactions.ts';
import { entryKey } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import { asWritten } from '../strategies/listing.ts';
import type { Strategy } from '../strategies/strategy.ts';
import type { Millis } from '../time.ts';

/** Past this many entries, one listing of the table costs the switch less than a question for each. */
const FEW_ENTRIES = 64;

/** Counts may be added after the rule has been replaced, so a tally is handed on and never copied. */
export class Tally implements Counts {
  packets = 0n;
  bytes = 0n;
  /** When the proxy last forwarded a packet that the rule's entries did not see. */
  forwardedAt: Millis = -Infinity;

  add({ packets, bytes }: Counts): void {
    this.packets += packets;
    this.bytes += bytes;
  }
}

/** What each rule of a slice has counted that its present entries do not show, by the rule's generation. */
export class Tallies extends Map<number, Tally> {
  of(generation: number): Tally {
    let tally = this.get(generation);
    if (!tally) this.set(generation, (tally = new Tally()));
    return tally;
  }

  /** Takes a rule's tally away, to give it to its heir if it has one. */
  end(generation: number, heir?: number): Tally | undefined {
    const tally = this.get(generation);
    this.delete(generation);
    if (tally && heir !== undefined) this.set(heir, tally);
    return tally;
  }
}

/** Adds what these entries have counted to their tallies. Call it just before the messages that end them. */
export function saveCounts(
  { facts }: Datapath,
  strategy: Strategy,
  transactions: Transactions,
  entries: readonly (readonly [Entry, Tally])[],
): void {
  const ask = (match: Match, wanted: typeof entries) => {
    const tallies = new Map(wanted.map(([entry, tally]) => [entry.key, tally]));
    const ignore = () => {};
    transactions.askFlows(
      { ...EVERY_FLOW, match },
      (flow) => asWritten(flow, strategy) && tallies.get(entryKey(flow))?.add(flow),
      ignore,
      ignore,
    );
  };
  if (!facts.answersFlowStats) return;
  if (entries.length > FEW_ENTRIES) ask(Match.ALL, entries);
  else for (const each of entries) ask(each[0].match, [each]);
}
