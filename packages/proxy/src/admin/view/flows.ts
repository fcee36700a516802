/** A slice's rules as text, with the entries that stand for them. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { formatHex, formatInstructions, formatMatch, Match } from '@flowprism/openflow';
import { readCounters } from '../../engine/flows/flow-stats.ts';
import type { Counters } from '../../engine/flows/flow-stats.ts';
import type { Tenant } from '../../engine/flows/tenant.ts';
import type { Entry } from '../../engine/strategies/entry.ts';
import type { Rule } from '../../engine/tables/rule.ts';
import { now } from '../../engine/time.ts';
import type { EntryView, FlowView } from './view.ts';

const COUNTERS_MS = 2_000;
const RULES_PER_TURN = 200;
const MAX_INSTALLED = 256;

/** Callers that come at once share one question, so the API cannot flood a switch. */
const asking = new WeakMap<Tenant, Promise<Counters | undefined>>();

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
export async function* rulesOf(tenant: Tenant, limit = Infinity): AsyncGenerator<Rule> {
  const { store } = tenant.book;
  let taken = 0;
  const ids = store.scan(() => taken++ < limit).map((ref) => store.id(ref));
  for (const [count, id] of ids.entries()) {
    if (count % RULES_PER_TURN === RULES_PER_TURN - 1) await nextTurn();
    const ref = store.byId(id);
    if (ref !== 0) yield tenant.book.read(ref);
  }
}

export async function flowsOf(tenant: Tenant, limit: number): Promise<FlowView[]> {
  const { book, virtual, datapath } = tenant;
  const counters = await countersOf(tenant);
  const flows: FlowView[] = [];
  for await (const { id } of rulesOf(tenant, limit)) {
    const ref = book.store.byId(id);
    if (ref === 0) continue;
    const rule = book.read(ref);
    const counts = counters?.(tenant, rule);
    const places = book.placesOf(rule).slice(0, MAX_INSTALLED);
    flows.push({
      slice: virtual.name,
      dpid: datapath.dpid,
      ...entryView(rule.mod),
      idle_timeout: rule.mod.idleTimeout,
      hard_timeout: rule.mod.hardTimeout,
      age_seconds: Math.max(0, Math.floor((now() - rule.installedAt) / 1000)),
      packets: counts ? Number(counts.packets) : null,
      bytes: counts ? Number(counts.bytes) : null,
      installed: [...book.entriesAt(places).values()].map(entryView),
    });
  }
  return flows.sort((a, b) => a.table - b.table || b.priority - a.priority);
}

function countersOf(tenant: Tenant): Promise<Counters | undefined> {
  let answer = asking.get(tenant);
  if (!answer) {
    answer = new Promise((done) => readCounters(tenant.datapath.lane(0), [tenant], Match.ALL, done));
    asking.set(tenant, answer);
    void answer.then(() => asking.delete(tenant));
  }
  const late = new Promise<undefined>((done) => setTimeout(() => done(undefined), COUNTERS_MS).unref());
  return Promise.race([answer, late]);
}
