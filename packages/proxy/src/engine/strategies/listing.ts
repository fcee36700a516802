/** Switches differ in how they report the same entries. The rest of the proxy sees them as it wrote them. */
import { OF10 } from '@flowprism/openflow';
import type { Message } from '@flowprism/openflow';
import { COOKIE_MARK } from './entry.ts';
import { ID_MASK, ID_WORD } from './pipeline.ts';
import type { Reported, Strategy } from './strategy.ts';

/** Whether an entry looks like the proxy's, under either strategy and in any table. */
export function bearsMark({ cookie, match }: Reported): boolean {
  return Number(cookie >> 56n) === COOKIE_MARK || (match.maskAt(ID_WORD) & ID_MASK) === ID_MASK;
}

export function asWritten(message: Message, { first }: Strategy): Message {
  const in10 = first.dialect.version === OF10;
  // A 1.0 switch puts each entry in whichever of its tables suits it, and no request can name one.
  const plain = <Flow extends Reported>(flow: Flow): Flow => ({
    ...flow,
    tableId: 0,
    match: bearsMark(flow) ? first.dialect.asWritten(flow.match) : flow.match,
  });
  if (message.type === 'flowRemoved') return in10 ? plain(message) : message;
  if (message.type !== 'statsReply' || message.body.kind !== 'flow' || !(in10 || first.id > 0))
    return message;
  const { entries } = message.body;
  const shown = in10
    ? entries.map(plain)
    : entries.filter((flow) => flow.tableId >= first.id || bearsMark(flow));
  return { ...message, body: { kind: 'flow', entries: shown } };
}
