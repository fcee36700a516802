/**
 * Takes over a switch without disturbing what is right on it. The switch says which rules are alive, the
 * journal says how their guests wrote them, and only the difference from today's policy is sent.
 */
import { ALL_TABLES, FlowCommand, flowMod, NO_COOKIE, OF13 } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import type { FlowDriver } from '../flows/flow-driver.ts';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { GROUP_BLOCK } from '../resources/groups.ts';
import { Meters } from '../resources/meters.ts';
import { entryKey, fieldsOf, makeEntry, OWN_COOKIE, sameInstructions } from '../strategies/entry.ts';
import type { Entries } from '../strategies/entry.ts';
import { noHoldings, steps } from '../strategies/transition.ts';
import type { Holdings } from '../strategies/transition.ts';
import { parseRule } from '../tables/rule-book.ts';
import type { Ref } from '../tables/rule-store.ts';
import { adoptGroups, adoptRule } from './adopt.ts';
import { survey } from './survey.ts';
import type { Survey } from './survey.ts';

export function recover(driver: FlowDriver, ready: () => void): void {
  const { datapath } = driver;
  survey(datapath, (surveyed) => {
    const { journal, slices, settings, host } = datapath;
    const found = surveyed ?? { flows: [], groups: [], meters: [] };
    const isOurs = (flow: FlowStats) =>
      flow.cookie === OWN_COOKIE || driver.strategy.origin(flow, driver.layout);
    const empty = !found.flows.some(isOurs);
    const claimedMeters = new Set<number>();
    for (const slice of slices.values()) {
      const record = journal.slice(slice.id, slice.name);
      if (empty) record.clear();
      for (const id of Meters.claimed(record)) claimedMeters.add(id);
      slice.refreshPorts();
    }
    for (const id of [...claimedMeters, ...found.meters.map((meter) => meter.meterId)])
      driver.meterIds.add(id);
    driver.populate();

    const flowsOf = new Map(driver.tenants().map((tenant) => [tenant, [] as FlowStats[]]));
    for (const flow of found.flows) flowsOf.get(driver.tenantOf(flow)!)?.push(flow);
    let adopted = 0;
    for (const [tenant, flows] of flowsOf) adopted += restore(tenant, flows, found);
    if (adopted > 0 && !journal.complete) {
      host.log.warn(
        { adopted },
        'the journal is missing or incomplete; rules that it lacked were read from the switch',
      );
    }

    const after = driver.holdings();
    const remove = settings.foreignFlows === 'remove';
    const before = holdingsOf(found, (flow) => remove || Boolean(isOurs(flow)));
    for (const id of before.groups.keys())
      if (!remove && !driver.tenant(Math.floor(id / GROUP_BLOCK))) before.groups.delete(id);
    for (const id of before.meters.keys())
      if (!remove && !claimedMeters.has(id) && !after.meters.has(id)) before.meters.delete(id);
    for (const id of [...claimedMeters, ...before.meters.keys()])
      if (!after.meters.has(id)) driver.meterIds.delete(id);
    const foreign = found.flows.filter((flow) => !isOurs(flow));
    if (foreign.length > 0) {
      host.log.warn(
        { flows: foreign.length },
        `${remove ? 'removing' : 'keeping'} flows that the proxy did not install`,
      );
    }
    if (remove) sweep(driver, surveyed, before);
    driver.carryOut(steps(before, after));
    journal.keepOnly(new Set([...slices.values()].map((slice) => slice.id)));
    journal.snapshot();
    datapath.lane(0).barrier(ready);
  });
}

/** Rebuilds one slice's table. Returns how many rules came from the switch alone. */
function restore(tenant: Tenant, flows: readonly FlowStats[], found: Survey): number {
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
    const entry = refs[index] ? expected(refs[index], flow) : undefined;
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

function holdingsOf({ flows, groups, meters }: Survey, counts: (flow: FlowStats) => boolean): Holdings {
  const holdings = noHoldings();
  for (const flow of flows.filter(counts)) {
    const entry = makeEntry(fieldsOf(flow));
    holdings.entries.set(entry.key, entry);
  }
  for (const group of groups) holdings.groups.set(group.groupId, group);
  for (const meter of meters) holdings.meters.set(meter.meterId, meter);
  return holdings;
}

/** Removes what no strict delete can name: everything, on a switch that lists nothing, and entries with extensions. */
function sweep({ datapath, dialect }: FlowDriver, found: Survey | undefined, before: Holdings): void {
  const send = (fields: Parameters<typeof flowMod>[0]) =>
    datapath.outbox.send(
      flowMod({ ...fields, command: FlowCommand.DELETE, xid: datapath.lane(0).open(() => {}) }),
    );
  if (!found) return send({ tableId: ALL_TABLES });
  for (const { tableId, cookie, match } of found.flows.filter((flow) => flow.opaque)) {
    const byCookie = dialect.version === OF13;
    send({ tableId, match, ...(byCookie && { cookie, cookieMask: NO_COOKIE }) });
    for (const entry of before.entries.values()) {
      const hit = !byCookie || (entry.tableId === tableId && entry.cookie === cookie);
      if (hit && match.covers(entry.match)) before.entries.delete(entry.key);
    }
  }
}
