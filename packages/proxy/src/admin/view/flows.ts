/** A slice's rules as text, with the entries that stand for them. */
import { formatHex, formatInstructions, formatMatch, Match } from '@flowprism/openflow';
import { readCounters } from '../../engine/flows/counters.ts';
import type { Counters } from '../../engine/flows/counters.ts';
import type { SliceTables } from '../../engine/flows/slice-tables.ts';
import type { Entry } from '../../engine/strategies/entry.ts';
import type { Rule } from '../../engine/tables/rule.ts';
import { now } from '../../engine/time.ts';
import { inTurns } from '../../runtime/turns.ts';
import { inApiTurn, sortInTurns } from '../turns.ts';
import type { EntryView, FlowView } from './view.ts';

const COUNTERS_MS = 2_000;
const MAX_INSTALLED = 256;

/** Callers that come at once share one question, so the API cannot flood a switch. */
const asking = new WeakMap<SliceTables, Promise<Counters | undefined>>();

export function entryView(
  entry: Pick<Entry, 'tableId' | 'priority' | 'cookie' | 'match' | 'instructions'>,
): EntryView {
  return {
    table: entry.tableId,
    priority: entry.priority,
    cookie: formatHex(entry.cookie),
    match: formatMatch(entry.match),
    actions: formatInstructions(entry.instructions),
  };
}

/** The first rules of a table, a few in each turn of the event loop. One that goes meanwhile is left out. */
export async function* rulesOf(tables: SliceTables, limit = Infinity): AsyncGenerator<Rule> {
  const { store } = tables.rules;
  for (const id of store.ids()) {
    if (limit-- <= 0) return;
    await inApiTurn();
    if (store.byId(id) !== 0) yield tables.rules.read(store.byId(id));
  }
}

export async function flowsOf(tables: SliceTables, limit: number): Promise<FlowView[]> {
  const { entries, virtual, datapath } = tables;
  const counters = await countersOf(tables);
  const flows: FlowView[] = [];
  for await (const rule of rulesOf(tables, limit)) {
    const counts = counters?.(tables, rule);
    const installed: EntryView[] = [];
    for (const place of entries.places([rule.id])) {
      const entry = entries.at(place);
      if (entry && installed.push(entryView(entry)) === MAX_INSTALLED) break;
    }
    flows.push({
      slice: virtual.name,
      dpid: datapath.dpid,
      ...entryView(rule.mod),
      idle_timeout: rule.mod.idleTimeout,
      hard_timeout: rule.mod.hardTimeout,
      age_seconds: Math.max(0, Math.floor((now() - rule.installedAt) / 1000)),
      packets: counts ? Number(counts.packets) : null,
      bytes: counts ? Number(counts.bytes) : null,
      installed,
    });
  }
  return sortInTurns(flows, (a, b) => a.table - b.table || b.priority - a.priority);
}

function countersOf(tables: SliceTables): Promise<Counters | undefined> {
  let answer = asking.get(tables);
  if (!answer) {
    answer = inTurns(readCounters(tables.datapath.transactions(0), [tables], Match.ALL));
    asking.set(tables, answer);
    void answer.then(() => asking.delete(tables));
  }
  const late = new Promise<undefined>((done) => setTimeout(() => done(undefined), COUNTERS_MS).unref());
  return Promise.race([answer, late]);
}
