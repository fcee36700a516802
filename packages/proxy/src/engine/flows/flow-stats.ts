/** Flow statistics: the rules come from the guest's table, as written, and the counters from the switch. */
import { encode, EVERY_FLOW, flowMod, OF10, OF13 } from '@flowprism/openflow';
import type { Counts, FlowFilter, FlowStats, Match, Version } from '@flowprism/openflow';
import { convert } from '../actions/versions.ts';
import type { Lane } from '../datapath/lane.ts';
import { LIMITS } from '../limits.ts';
import { versionOf } from '../tables/rule.ts';
import type { Rule } from '../tables/rule.ts';
import { durationOf } from '../time.ts';
import type { Guest } from '../virtual/guest.ts';
import { addCounts, NO_COUNTS } from './departures.ts';
import { attempt } from './tenant.ts';
import type { Tenant } from './tenant.ts';

export type Counters = (tenant: Tenant, rule: Rule) => Counts;

/** Sums the counters of each rule's entries. `done` gets nothing if the switch does not answer. */
export function readCounters(
  lane: Lane,
  tenants: readonly Tenant[],
  match: Match,
  done: (counters: Counters | undefined) => void,
): void {
  const [first] = tenants;
  const { driver } = first!;
  const wide = { ...EVERY_FLOW, match: driver.dialect.widen(match.without('metadata')) };
  const sums = new Map(tenants.map((tenant) => [tenant, new Map<number, Counts>()]));
  const counters: Counters = (tenant, { generation }) =>
    addCounts(sums.get(tenant)?.get(generation), tenant.carried.get(generation));
  if (!driver.datapath.facts.answersFlowStats) return done(undefined);
  lane.askStats(
    { kind: 'flow', ...(tenants.length === 1 ? driver.strategy.filter(first!.scope.id, match) : wide) },
    (part) => {
      for (const entry of part.kind === 'flow' ? part.entries : []) {
        const tenant = driver.tenantOf(entry);
        const ref = tenant && sums.has(tenant) ? tenant.identify(entry) : 0;
        if (!tenant || ref === 0) continue;
        const [sum, generation] = [sums.get(tenant)!, tenant.book.store.generation(ref)];
        sum.set(generation, addCounts(sum.get(generation), entry));
      }
    },
    () => done(counters),
    () => done(undefined),
    LIMITS.answerMs,
  );
}

export function onFlowStats(
  asker: Tenant,
  guest: Guest,
  filter: FlowFilter & { kind: string },
  raw: Buffer,
): void {
  const xid = raw.readUInt32BE(4);
  const { ownership, slice } = asker.scope;
  const others = asker.virtual.share.reads ? asker.driver.tenants().filter((other) => other !== asker) : [];
  const watched = (owner: Tenant, rule: Rule) =>
    ownership.mayWatch(slice.name, owner.virtual.name, rule.mod.match);
  const lists = [asker, ...others]
    .map((tenant) => {
      const rules = tenant.book.select(filter);
      return { tenant, rules: tenant === asker ? rules : rules.filter((rule) => watched(tenant, rule)) };
    })
    .filter(({ rules }) => rules.length > 0);

  const reply = (counters: Counters | undefined) => {
    const entries = lists.flatMap(({ tenant, rules }) =>
      rules.flatMap((rule): FlowStats[] => {
        const seen = asSeenBy(guest.version, rule, filter.kind === 'flow');
        const age = durationOf(tenant.datapath.now - rule.installedAt);
        return seen ? [{ ...seen, ...age, ...(counters?.(tenant, rule) ?? NO_COUNTS) }] : [];
      }),
    );
    if (filter.kind === 'flow') return guest.sendStats(xid, { kind: 'flow', entries });
    const total = entries.reduce<Counts>((sum, entry) => addCounts(sum, entry), NO_COUNTS);
    guest.sendStats(xid, { kind: 'aggregate', flows: entries.length, ...total });
  };
  if (lists.length === 0) return reply(undefined);
  const tenants = lists.map(({ tenant }) => tenant);
  readCounters(asker.virtual.lane, tenants, filter.match, (counters) => {
    // Zeros would tell the guest that its rules are idle.
    if (!counters && asker.datapath.facts.answersFlowStats) asker.virtual.rejected(guest, undefined, raw);
    else reply(counters);
  });
}

/** A rule for a guest of this version; undefined if that version cannot say it. */
export function asSeenBy(version: Version, rule: Rule, withInstructions: boolean) {
  const { tableId, priority, match, exact, cookie, idleTimeout, hardTimeout, flags } = rule.mod;
  const instructions = withInstructions ? rule.mod.instructions : {};
  const seen = { tableId, priority, match, exact, cookie, idleTimeout, hardTimeout, flags, instructions };
  const { icmpExcess } = rule.mod;
  if (version === versionOf(rule)) return icmpExcess ? { icmpExcess, ...seen } : seen;
  return attempt(() => {
    if (version === OF10) encode(OF10, flowMod({ match, instructions }));
    if (version === OF10 || !instructions.apply) return seen;
    return { ...seen, instructions: { apply: convert(instructions.apply, match, OF10, OF13) } };
  });
}
