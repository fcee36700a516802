/**
 * Rebuilds one slice's table from its journal and from what the switch holds. The connection may have ended at any
 * message, so the switch can be part of the way through a change that the journal has whole.
 */
import { OpenFlowError } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { entryKey, OWN_COOKIE, sameInstructions } from '../strategies/entry.ts';
import type { Entries } from '../strategies/entry.ts';
import { parseRule } from '../tables/rule-book.ts';
import type { Ref } from '../tables/rule-store.ts';
import { adoptGroups, adoptRule } from './adopt.ts';
import type { Survey } from './survey.ts';

/** Returns how many rules came from the switch alone. */
export function restore(tenant: Tenant, flows: readonly FlowStats[], found: Survey): number {
  const { book, driver, scope, datapath } = tenant;
  const { complete } = datapath.journal;
  const { superseded } = book.journal;
  const unseen = new Set(book.unseen.entries().map(([id]) => id));
  const miss = driver.strategy.missEntry(scope);
  tenant.hearsMisses = found.flows.some((flow) => flow.cookie === OWN_COOKIE && entryKey(flow) === miss?.key);
  if (!complete) adoptGroups(tenant, found.groups, flows, true);
  replay(tenant);
  // The entries of another layout say nothing of the rules.
  if (driver.converting) return 0;

  const { alive, orphans } = complete ? byJournal(tenant, flows, superseded) : bySwitch(tenant, flows);
  // A rule that holds no entry has left no trace on the switch, alive or not.
  const holdsEntry = (ref: number) =>
    book.placement.placesOf(ref).some((place) => book.placement.holder(place) === ref);
  const gone = book.store.scan(
    (ref) => !alive.has(ref) && !unseen.has(book.store.id(ref)) && holdsEntry(ref),
  );
  for (const rule of gone.map((ref) => book.read(ref))) book.drop(rule);

  if (complete) adoptGroups(tenant, found.groups, orphans, false);
  return orphans.filter((flow) => attempt(() => adoptRule(tenant, flow, found.meters))).length;
}

function replay(tenant: Tenant): void {
  const { book, driver, scope } = tenant;
  const stored = [...book.journal.stored].sort(([, a], [, b]) => a.installedAt - b.installedAt);
  const causes = new Set<string>();
  for (const [id, { raw, ...identity }] of stored) {
    try {
      const written = parseRule(Buffer.from(raw));
      driver.strategy.check(written.mod);
      book.program(written);
      if (book.priorities.full && !book.priorities.get(written.rank))
        causes.add('too many distinct priorities');
      else book.put(written, driver.strategy.places(scope, written), { id, ...identity });
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      causes.add(error.message);
    }
  }
  book.ownJournal();
  if (causes.size > 0) tenant.warnOfLoss(stored.length - book.store.size, causes);
}

interface Findings {
  readonly alive: ReadonlySet<Ref>;
  /** The entries that are to become rules of their own. */
  readonly orphans: readonly FlowStats[];
}

/** The journal has every request. A rule lives if the switch has it, or has a version of it that it replaced. */
function byJournal(tenant: Tenant, flows: readonly FlowStats[], superseded: readonly Buffer[]): Findings {
  const { book, driver, scope } = tenant;
  const refs = flows.map((flow) => tenant.identify(flow));
  const alive = new Set(refs);
  const unknown = flows.filter((_, index) => refs[index] === 0);
  if (unknown.length === 0) return { alive, orphans: [] };
  if (driver.flat) {
    // The cookie has the rule's id. An entry is only a piece of a rule, so none is adopted.
    for (const flow of unknown)
      alive.add(book.store.byId(driver.strategy.origin(flow, scope.layout)!.rule!.id));
    return { alive, orphans: [] };
  }
  const successors = new Map<string, Ref>();
  for (const raw of superseded) {
    const old = parseRule(Buffer.from(raw));
    const { tableId, cookie } = old.mod;
    for (const { match } of driver.strategy.places(scope, old))
      successors.set(`${tableId} ${cookie} ${match.id()}`, book.store.find(tableId, old.rank, old.mod.match));
  }
  const orphans = unknown.filter((flow) => {
    const { tableId, match } = driver.strategy.origin(flow, scope.layout)!;
    const successor = successors.get(`${tableId} ${flow.cookie} ${match.id()}`);
    if (successor !== undefined) alive.add(successor);
    return successor === undefined;
  });
  return { alive, orphans };
}

/** The journal may be behind, so one entry that differs condemns its whole rule. */
function bySwitch(tenant: Tenant, flows: readonly FlowStats[]): Findings {
  const { book } = tenant;
  const refs = flows.map((flow) => tenant.identify(flow));
  const alive = new Set(refs);
  const expected = new Map<Ref, Entries>();
  for (const [index, flow] of flows.entries()) {
    const ref = refs[index]!;
    if (ref === 0 || flow.opaque) continue;
    if (!expected.has(ref)) expected.set(ref, book.entriesAt(book.placement.placesOf(ref)));
    const entry = expected.get(ref)!.get(entryKey(flow));
    if (entry && !sameInstructions(entry.instructions, flow.instructions)) alive.delete(ref);
  }
  return { alive, orphans: flows.filter((_, index) => refs[index] === 0 || !alive.has(refs[index]!)) };
}
