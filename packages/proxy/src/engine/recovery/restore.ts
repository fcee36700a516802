/**
 * Rebuilds one slice's table from its journal and from what the switch holds. The connection may have ended at any
 * message, so the switch can be part of the way through a change that the journal has whole.
 */
import { cookieOf, FlowModView, OpenFlowError } from '@flowprism/openflow';
import type { FlowStats, Instructions } from '@flowprism/openflow';
import { awayFromIngress, effective } from '../actions/program.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { attempt, outcome, Refusal } from '../refusal.ts';
import { addressOf, entryKey, OWN_COOKIE, sameInstructions } from '../strategies/entry.ts';
import { rankOf } from '../tables/rule.ts';
import type { Ref } from '../tables/rule-store.ts';
import { viewOf } from '../wire/batch.ts';
import { forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { adoptGroups, adoptRules } from './adopt.ts';
import type { Survey } from './survey.ts';

const mod = new FlowModView();

interface Findings {
  readonly alive: Set<Ref>;
  /** The entries that are to become rules of their own. */
  readonly orphans: FlowStats[];
}

/** Gives how many rules came from the switch alone. If `converting`, the entries are of another layout, and say nothing. */
export function* restore(
  tables: SliceTables,
  flows: readonly FlowStats[],
  found: Survey,
  converting: boolean,
): Work<number> {
  const { rules, entries, strategy, policy, datapath } = tables;
  const { store } = rules;
  const { complete } = datapath.journal;
  const { superseded } = rules.journal;
  const unseen = new Set(rules.unseen.entries().map(([id]) => id));
  const miss = strategy.missEntry(policy);
  tables.flows.hearsMisses =
    !!miss && found.flows.some((flow) => flow.cookie === OWN_COOKIE && entryKey(flow) === miss.key);
  if (!complete) adoptGroups(tables, found.groups, flows, true);
  yield* replay(tables);
  let adopted = 0;
  if (!converting) {
    const { alive, orphans } = yield* complete
      ? byJournal(tables, flows, superseded)
      : bySwitch(tables, flows);
    // A rule that holds no entry has left no trace on the switch, alive or not.
    const holdsEntry = (ref: Ref) =>
      [...entries.places([store.id(ref)])].some((place) => entries.look(place) === ref);
    const gone: Ref[] = [];
    yield* store.scan(
      (ref) => !alive.has(ref) && !unseen.has(store.id(ref)) && holdsEntry(ref) && gone.push(ref),
    );
    yield* forEach(gone, (ref) => rules.drop(ref));
    if (complete) adoptGroups(tables, found.groups, orphans, false);
    adopted = yield* adoptRules(tables, orphans, found.meters);
  }
  tables.flows.renewMissEntry();
  return adopted;
}

function* replay(tables: SliceTables): Work {
  const { rules, strategy } = tables;
  const stored = [...rules.journal.stored].sort(([, a], [, b]) => a.installedAt - b.installedAt);
  const causes = new Set<string>();
  yield* forEach(stored, ([id, { raw, generation, installedAt }]) => {
    const result = outcome(() => {
      strategy.check(mod.read(viewOf(raw), 0));
      if (rules.priorities.full && !rules.priorities.get(rankOf(mod)))
        throw new Refusal('flowModFailed.tableFull', 'too many distinct priorities');
      return tables.restore(mod, { id, generation, installedAt });
    });
    if (result instanceof OpenFlowError) causes.add(result.message);
  });
  rules.ownJournal();
  if (causes.size > 0) tables.warnOfLoss(stored.length - rules.store.size, causes);
}

/** The journal has every request. A rule lives if the switch has it, or has a version of it that it replaced. */
function* byJournal(
  tables: SliceTables,
  flows: readonly FlowStats[],
  superseded: readonly Buffer[],
): Work<Findings> {
  const { rules, entries, strategy, policy, compiler } = tables;
  const alive = new Set<Ref>();
  const unknown: FlowStats[] = [];
  yield* forEach(flows, (flow) => {
    const address = addressOf(flow);
    // On flat the cookie has the rule's id. An entry is only a piece of a rule there, so none is adopted.
    const ref = tables.flat ? rules.store.byId(address.cookieLow) : entries.identify(address);
    if (ref !== 0) alive.add(ref);
    else if (!tables.flat) unknown.push(flow);
  });
  const successors = new Map<string, Ref>();
  yield* forEach(unknown.length > 0 ? superseded : [], (raw) => {
    const plan = attempt(
      () => (strategy.check(mod.read(viewOf(raw), 0)), tables.flows.plan(mod, compiler.stored(mod))),
    );
    for (const { tableId, match } of plan?.places ?? [])
      successors.set(`${tableId} ${cookieOf(mod)} ${match.id()}`, plan!.replaced);
  });
  const orphans: FlowStats[] = [];
  yield* forEach(unknown, (flow) => {
    const { tableId, match } = strategy.origin(flow, policy.layout)!;
    const successor = successors.get(`${tableId} ${flow.cookie} ${match.id()}`);
    if (successor === undefined) orphans.push(flow);
    else alive.add(successor);
  });
  return { alive, orphans };
}

/** The journal may be behind, so one entry that differs condemns its whole rule. */
function* bySwitch({ entries, flat }: SliceTables, flows: readonly FlowStats[]): Work<Findings> {
  const refs: Ref[] = [];
  const [alive, condemned] = [new Set<Ref>(), new Set<Ref>([0])];
  yield* forEach(flows, (flow) => {
    const ref = entries.identify(addressOf(flow));
    const place = ref === 0 || flow.opaque ? undefined : entries.placeOf(addressOf(flow));
    const written = place && entries.encode(place.before, place).instructions;
    refs.push(ref);
    if (written && !sameInstructions(written, flat ? asFlatWordsIt(flow) : flow.instructions))
      condemned.add(ref);
  });
  yield* forEach(refs, (ref) => condemned.has(ref) || alive.add(ref));
  return { alive, orphans: flows.filter((_, index) => condemned.has(refs[index]!)) };
}

/** The first release left action sets, and outputs to the ingress port, in flat's entries. */
function asFlatWordsIt({ instructions: { write = [], ...rest }, match }: FlowStats): Instructions {
  const apply = awayFromIngress([...(rest.apply ?? []), ...effective(write)], match);
  return { ...rest, apply: apply.length > 0 ? apply : undefined };
}
