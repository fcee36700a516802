/** Works a slice's entries out again, after a change to the policy, the ports or its groups. The slice must be frozen. */
import { FlowModView, Match, OpenFlowError, RemovedReason } from '@flowprism/openflow';
import { outcome, Refusal } from '../refusal.ts';
import { sameIncarnation, sameInstructions } from '../strategies/entry.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import { noContents, steps } from '../strategies/transition.ts';
import type { Contents } from '../strategies/transition.ts';
import { Places } from '../tables/places.ts';
import type { Place } from '../tables/places.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import { awaiting, forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { Plan } from './flow-table.ts';
import type { SliceTables } from './slice-tables.ts';

/** Past this many changed cubes it is quicker to work every rule out again than to pick. */
const FEW_CHANGES = 32;

const mod = new FlowModView();
const plan = new Plan();
const held = new Places();

/** For the rules that depend on groups, after a change to one of those. It starts at once. */
export function refresh(tables: SliceTables): Work {
  function* work(done: () => void): Work {
    if (tables.virtual.closed) return;
    const [before, after] = [noContents(), noContents()];
    tables.virtual.frozen = true;
    tables.fixedContents(before);
    yield* reapply(tables, tables.policy, [], before, after, true);
    yield* tables.shared.transit(steps(before, after));
    tables.thaw();
    done();
  }
  return awaiting((done) => tables.shared.rearrange(work(done)));
}

/**
 * Takes on `policy`, and adds what that changes on the switch to `after` and to `before`, which has the slice's
 * `fixedContents` already. `moved` are the cubes that differ between the layouts.
 */
export function* reapply(
  tables: SliceTables,
  policy: SlicePolicy,
  moved: readonly Match[],
  before: Contents,
  after: Contents,
  force = false,
): Work {
  const { rules, entries, flows, compiler, policy: old } = tables;
  const { store } = rules;
  const enter = (next: SlicePolicy) => {
    tables.policy = next;
    compiler.forget();
  };
  const byRank = (a: Ref, b: Ref) =>
    store.rank(b) - store.rank(a) || store.installedAt(a) - store.installedAt(b);
  const refs = yield* affected(tables, policy, moved, force);
  const touched: Place[] = [];
  enter(policy);
  const { kept, evicted, causes } = yield* admit(tables, refs.sort(byRank), touched);
  enter(old);

  yield* forEach(evicted, (ref) => flows.remove(ref, RemovedReason.DELETE));
  tables.virtual.counters.evicted += evicted.length;
  if (evicted.length > 0) tables.warnOfLoss(evicted.length, causes);
  yield* entries.collect(touched, before.entries);
  // Under another policy they might take another slice's packets.
  if (policy.ownership !== old.ownership) {
    for (const [key, entry] of flows.lingering) before.entries.set(key, entry);
    flows.lingering.clear();
  }

  enter(policy);
  rules.priorities.resize(tables.strategy.slots(policy.layout));
  for (const ref of kept.sort((a, b) => store.installedAt(a) - store.installedAt(b))) {
    rules.replace(ref, flows.plan(store.read(ref, mod), compiler.stored(mod), undefined, plan));
    if (tables.datapath.effort > 16) yield;
  }
  yield* entries.collect(touched, after.entries);
  for (const [key, entry] of flows.lingering) {
    if (after.entries.has(key) && flows.lingering.delete(key)) before.entries.set(key, entry);
  }
  flows.renewMissEntry();
  tables.fixedContents(after);
  yield* forEach(after.entries, ([key, entry]) => {
    const was = before.entries.get(key);
    if (was && sameIncarnation(was, entry) && sameInstructions(was.instructions, entry.instructions))
      for (const { entries } of [before, after]) entries.delete(key);
  });
}

function* affected(
  { rules, policy: old }: SliceTables,
  policy: SlicePolicy,
  moved: readonly Match[],
  force: boolean,
): Work<Ref[]> {
  const { store } = rules;
  const all = policy.basics !== old.basics || moved.length > FEW_CHANGES;
  const elaborate = force || policy.details !== old.details || policy.ownership !== old.ownership;
  const refs: Ref[] = [];
  if (!all && moved.length === 0 && (!elaborate || rules.elaborate === 0)) return refs;
  const isMoved = (match: Match) => moved.some((cube) => cube.overlaps(match));
  yield* store.scan((ref) => {
    if (
      all ||
      store.traits(ref) & Trait.ELABORATE ||
      (moved.length > 0 && isMoved(store.match(ref, mod.match)))
    )
      refs.push(ref);
  });
  return refs;
}

/** Sorts the rules by whether they fit, and lists their old places and their new. None may grow past the quota. */
function* admit(tables: SliceTables, refs: readonly Ref[], touched: Place[]) {
  const { rules, flows, compiler, policy, strategy, datapath } = tables;
  const { store, placement } = rules;
  const surplus = new Set(rules.priorities.surplus(strategy.slots(policy.layout)));
  const result = { kept: [] as Ref[], evicted: [] as Ref[], causes: new Set<string>() };
  let room = policy.quota - tables.used;
  for (const ref of refs) {
    const cost = tables.cost(placement.placesOf(ref, held.clear()));
    const growth = outcome(() => {
      if (surplus.has(store.rank(ref)))
        throw full('the slice has too many distinct priorities for this switch');
      const { places } = flows.plan(store.read(ref, mod), compiler.stored(mod), undefined, plan);
      if (tables.cost(places) - cost > Math.max(0, room))
        throw full('they would take the slice over its flow quota');
      return tables.cost(places) - cost;
    });
    if (growth instanceof OpenFlowError) {
      result.causes.add(growth.message);
      result.evicted.push(ref);
      room += cost;
    } else {
      result.kept.push(ref);
      room -= growth;
      for (const place of [...placement.pointsWithin(mod.match, held), ...plan.places])
        touched.push(place.clone());
    }
    if (++datapath.effort > 16) yield;
  }
  return result;
}

const full = (why: string) => new Refusal('flowModFailed.tableFull', why);
