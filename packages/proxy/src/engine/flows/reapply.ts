/** Works a slice's entries out again, after a change to the policy, the ports or its groups. The slice must be frozen. */
import { FlowModView, Match, OpenFlowError, RemovedReason } from '@flowprism/openflow';
import { sortInSteps } from '@flowprism/policy';
import { Compiler } from '../actions/compiler.ts';
import { MUCH_EFFORT } from '../datapath/datapath.ts';
import { attempt, outcome, Refusal } from '../refusal.ts';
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
    yield* tables.shared.transit(yield* steps(before, after));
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
  const byAge = (a: Ref, b: Ref) => store.installedAt(a) - store.installedAt(b);
  const touched: Place[] = [];
  enter(policy);
  const refs = yield* affected(tables, old, moved, force);
  const byRank = yield* sortInSteps(refs, (a, b) => store.rank(b) - store.rank(a) || byAge(a, b));
  const { kept, evicted, causes } = yield* admit(tables, byRank, touched);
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
  for (const ref of yield* sortInSteps(kept, byAge)) {
    rules.replace(ref, flows.replan(ref, store.read(ref, mod), compiler.stored(mod), plan));
    yield;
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

/** The rules that may need other entries now than under the `old` policy. */
function* affected(
  tables: SliceTables,
  old: SlicePolicy,
  moved: readonly Match[],
  force: boolean,
): Work<Ref[]> {
  const { rules, policy, strategy, groups, meters, hasBuffers, datapath } = tables;
  const { store } = rules;
  const all = policy.basics !== old.basics || moved.length > FEW_CHANGES;
  const elaborate = force || policy.details !== old.details || policy.ownership !== old.ownership;
  const refs: Ref[] = [];
  if (!all && moved.length === 0 && (!elaborate || rules.elaborate === 0)) return refs;
  const isMoved = (match: Match) => moved.some((cube) => cube.overlaps(match));
  const former = new Compiler({ policy: old, strategy, groups, meters, hasBuffers }, () => {});
  const sameBands = !tables.flat || policy.layout.bandSize === old.layout.bandSize;
  for (const id of store.ids()) {
    const ref = store.byId(id);
    const suspect =
      all ||
      store.traits(ref) & Trait.ELABORATE ||
      (moved.length > 0 && isMoved(store.match(ref, mod.match)));
    if (suspect && !(sameBands && attempt(() => staysAsItIs(tables, former, ref)))) refs.push(ref);
    if (++datapath.effort < MUCH_EFFORT) continue;
    datapath.effort = 0;
    yield;
  }
  return refs;
}

/** Most rules do, and this finds out without making their entries. */
function staysAsItIs({ rules, flows, compiler }: SliceTables, former: Compiler, ref: Ref): boolean {
  const { program, places, inPlace } = flows.replan(
    ref,
    rules.store.read(ref, mod),
    compiler.stored(mod),
    plan,
  );
  const was = former.stored(mod);
  if (!inPlace || was.toController.length + program.toController.length > 0) return false;
  if (!rules.hasEffects(ref, program) || rules.placement.pointsWithin(mod.match, held.clear()).length > 0)
    return false;
  for (let i = 0; i < places.length; i++) {
    const { match, words } = places.at(i);
    const written = former.encode(was, match).words;
    if (written.length !== words.length || written.some((word, at) => word !== words[at])) return false;
  }
  return true;
}

/** Sorts the rules by whether they fit, and lists their old places and their new. None may grow past the quota. */
function* admit(tables: SliceTables, refs: readonly Ref[], touched: Place[]) {
  const { rules, flows, compiler, policy, strategy } = tables;
  const { store, placement } = rules;
  const surplus = new Set(rules.priorities.surplus(strategy.slots(policy.layout)));
  const result = { kept: [] as Ref[], evicted: [] as Ref[], causes: new Set<string>() };
  let room = policy.quota - tables.used;
  for (const ref of refs) {
    const cost = tables.cost(placement.placesOf(ref, held.clear()));
    const growth = outcome(() => {
      if (surplus.has(store.rank(ref)))
        throw full('the slice has too many distinct priorities for this switch');
      const { places } = flows.replan(ref, store.read(ref, mod), compiler.stored(mod), plan);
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
      for (const place of [...placement.pointsWithin(mod.match, held), ...(plan.inPlace ? [] : plan.places)])
        touched.push(place.clone());
    }
    yield;
  }
  return result;
}

const full = (why: string) => new Refusal('flowModFailed.tableFull', why);
