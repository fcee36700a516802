/** Switches differ in how they report the same entries. The rest of the proxy sees them as it wrote them. */
import { OF10 } from '@flowprism/openflow';
import type { ReportedFlow } from '@flowprism/openflow';
import { COOKIE_MARK } from './entry.ts';
import type { Address } from './entry.ts';
import { ID_MASK, ID_WORD } from './pipeline.ts';
import type { Strategy } from './strategy.ts';

/** Whether an entry looks like the proxy's, under either strategy and in any table. */
export function bearsMark({ cookieHigh, match }: Address): boolean {
  return cookieHigh >>> 24 === COOKIE_MARK || (match.maskAt(ID_WORD) & ID_MASK) === ID_MASK;
}

/** Rewords the entry. Returns false for one in a table that is not the proxy's business. */
export function asWritten(flow: ReportedFlow, { first }: Strategy): boolean {
  if (first.dialect.version !== OF10) return flow.tableId >= first.id || bearsMark(flow);
  // A 1.0 switch puts each entry in whichever of its tables suits it, and no request can name one.
  flow.tableId = 0;
  if (bearsMark(flow) && !first.dialect.surelyHolds(flow.match))
    flow.match.assign(first.dialect.asWritten(flow.match));
  return true;
}
