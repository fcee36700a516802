import type { FlowStats } from '@flowprism/openflow';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { entryKey, OWN_COOKIE, sameInstructions } from '../strategies/entry.ts';
import type { Entries } from '../strategies/entry.ts';
import { parseRule } from '../tables/rule-book.ts';
import type { Ref } from '../tables/rule-store.ts';
import { adoptGroups, adoptRule } from './adopt.ts';
import type { Survey } from './survey.ts';

/** Rebuilds one slice's table. Returns how many rules came from the switch alone. */
export function restore(tenant: Tenant, flows: readonly FlowStats[], found: Survey): number {
  const { book, driver, scope, datapath } = tenant;
  const dormant = new Set(book.dormant.entries().map(([id]) => id));
  const miss = driver.strategy.missEntry(scope);
  tenant.hearsMisses = found.flows.some((flow) => flow.cookie === OWN_COOKIE && entryKey(flow) === miss?.key);
  adoptGroups(tenant, found.groups);

  const stored = [...book.journal.stored].sort(([, a], [, b]) => a.installedAt - b.installedAt);
  for (const [id, { raw, ...identity }] of stored) {
    attempt(() => {
      const written = parseRule(Buffer.from(raw));
      driver.strategy.check(written.mod);
      book.program(written);
      if (book.priorities.full && !book.priorities.get(written.rank)) return;
      book.put(written, driver.strategy.places(scope, written), { id, ...identity });
    });
  }
  book.ownJournal();

  const { complete } = datapath.journal;
  const expectations = new Map<Ref, Entries>();
  const expected = (ref: Ref, flow: FlowStats) => {
    if (!expectations.has(ref)) expectations.set(ref, book.entriesAt(book.placement.placesOf(ref)));
    return expectations.get(ref)!.get(entryKey(flow));
  };
  const ruleOf = (flow: FlowStats): Ref => {
    const ref = tenant.identify(flow);
    if (ref !== 0 || !complete) return ref;
    // A replacement was in flight, so the cookie has another generation. The journal's version stands.
    const namesake = book.store.byId(driver.strategy.origin(flow, scope.layout)?.rule?.id ?? Infinity);
    return namesake !== 0 && expected(namesake, flow) ? namesake : 0;
  };
  const refs = flows.map(ruleOf);
  const alive = new Set(refs);
  // Where the journal may be behind, one entry that differs condemns its whole rule.
  for (const [index, flow] of complete ? [] : flows.entries()) {
    const entry = refs[index] && !flow.opaque ? expected(refs[index], flow) : undefined;
    if (entry && !sameInstructions(entry.instructions, flow.instructions)) alive.delete(refs[index]!);
  }
  const orphans = flows.filter((_, index) => refs[index] === 0 || !alive.has(refs[index]!));
  // A rule that holds no entry has left no trace on the switch, alive or not.
  const holdsEntry = (ref: number) =>
    book.placement.placesOf(ref).some((place) => book.placement.holder(place) === ref);
  const gone = book.store.scan(
    (ref) => !alive.has(ref) && !dormant.has(book.store.id(ref)) && holdsEntry(ref),
  );
  for (const rule of gone.map((ref) => book.read(ref))) book.drop(rule);

  // On flat an entry is only a piece of its rule: it is adopted only when the journal cannot be trusted.
  if (driver.flat && complete) return 0;
  return orphans.filter((flow) => attempt(() => adoptRule(tenant, flow, found.meters))).length;
}
