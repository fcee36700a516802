/**
 * The five flow-mod commands, run on the guest's own table. Each rule takes the same steps: it is read where it
 * lies, authorised, compiled, placed, counted, recorded and sent. Only strict operations go down to the switch.
 */
import {
  ALL_TABLES,
  FlowCommand,
  FlowFlag,
  FlowModView,
  formatMatch,
  OF10,
  OF13,
  RemovedReason,
} from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import { HAZARDS } from '../actions/action-sets.ts';
import type { Compiled } from '../actions/compiler.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { Put } from '../flows/flow-table.ts';
import type { Plan } from '../flows/flow-table.ts';
import { makeRoom } from '../flows/make-room.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { Refusal } from '../refusal.ts';
import { IntList } from '../tables/int-list.ts';
import { Places } from '../tables/places.ts';
import { MISS_RANK, rankOf } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import { Selection } from '../tables/selection.ts';
import type { Guest } from '../virtual/guest.ts';
import { viewOf } from '../wire/batch.ts';
import { PROBE_MATCHES } from '../wire/probes.ts';
import { forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { modified } from './modified.ts';
import { releaseBuffer } from './packet-outs.ts';

const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;
const NO_BUFFER = -1;

/** A flow-mod, and who sent it. */
interface Request {
  flowSwitch: FlowSwitch;
  tables: SliceTables;
  guest: Guest;
  readonly mod: FlowModView;
}

/** The request in hand. One that takes several turns gets a copy. */
const inHand = { mod: new FlowModView() } as Request;
const filter = new Selection();
const held = new Places();
const found: Ref[] = [];
/** A refusal names the line at fault if no more than so many could be. */
const deciders = new Int32Array(256);

export function onFlowMod(
  flowSwitch: FlowSwitch,
  tables: SliceTables,
  guest: Guest,
  view: DataView,
  start: number,
): void {
  const mod = inHand.mod.read(view, start);
  inHand.flowSwitch = flowSwitch;
  inHand.tables = tables;
  inHand.guest = guest;
  if (mod.command === ADD) return add(inHand, false);
  if (mod.command === MODIFY || mod.command === MODIFY_STRICT) {
    requireWrite(tables);
    tables.strategy.check(mod);
    const count = find(tables, mod);
    return count === 0 || count === 1 ? modify(inHand, found[0]) : inTurns(inHand, modifyAll);
  }
  if (mod.instructionsAt < mod.end) mod.instructions();
  // Controllers open with a delete-all, which a read-only slice's empty table survives unharmed.
  if (mod.match.span > 0 || mod.command === DELETE_STRICT) requireWrite(tables);
  const count = find(tables, mod);
  if (count === 1) tables.flows.remove(found[0]!, RemovedReason.DELETE);
  else if (count !== 0) inTurns(inHand, ({ mod }) => tables.flows.removeAll(select(mod, new Selection())));
}

function inTurns({ flowSwitch, tables, guest, mod }: Request, work: (request: Request) => Work): void {
  const raw = mod.copy();
  tables.virtual.perform(
    guest,
    raw,
    work({ flowSwitch, tables, guest, mod: new FlowModView().read(viewOf(raw), 0) }),
  );
}

/** `cleared` says that the overlap check has been made. */
function add(request: Request, cleared: boolean): void {
  const { flowSwitch, tables, guest, mod } = request;
  const { flows, rules, virtual } = tables;
  const zone = authorize(tables, mod);
  const plan = flows.plan(mod, admit(tables, mod), zone);
  const { replaced } = plan;
  if (replaced === 0 && !cleared && mod.flags & FlowFlag.CHECK_OVERLAP)
    return inTurns(request, addUnlessOverlapping);
  checkRoom(tables, plan);
  if (replaced === 0 && !rules.priorities.fits(rankOf(mod))) return inTurns(request, addAfterMakingRoom);

  const ref = flows.put(
    plan,
    mod.version === OF13 && !(mod.flags & FlowFlag.RESET_COUNTS) ? Put.INHERIT : Put.ADD,
  );
  const rides = mod.bufferId !== NO_BUFFER && flows.isSingle(plan) && takeBuffer(flowSwitch, tables, plan);
  flows.send(
    plan,
    virtual.transactions.openFor(guest, 0, rules.store.retain(ref), replaced),
    rides ? mod.bufferId : NO_BUFFER,
  );
  conclude(request, replaced, rides);
}

function* addUnlessOverlapping(request: Request): Work {
  const { tables, mod } = request;
  let overlaps = false;
  // The table-miss rule has priority 0 too.
  for (const rank of rankOf(mod) <= 1 ? [MISS_RANK, 1] : [rankOf(mod)])
    yield* tables.rules.index.visit(
      Selection.overlapping(mod.tableId, mod.match, rank),
      () => (overlaps = true),
    );
  if (overlaps) throw new Refusal('flowModFailed.overlap', 'a rule of the same priority overlaps it');
  add(request, true);
}

function* addAfterMakingRoom(request: Request): Work {
  yield* makeRoom(request.tables, rankOf(request.mod));
  yield;
  add(request, true);
}

/** Of one rule, or of none. */
function modify(request: Request, rule: Ref | undefined): void {
  const { tables, guest, mod } = request;
  const { flows, rules, virtual } = tables;
  if (!rule && mod.version === OF10) return add(request, false);
  if (!rule) {
    admit(tables, mod);
    return conclude(request, 0, false);
  }
  const plan = planModify(tables, rule, mod);
  checkQuota(tables, growthOf(tables, plan));
  const ref = flows.put(plan, mod.flags & FlowFlag.RESET_COUNTS ? Put.RESET : Put.MODIFY);
  const quoted = rules.store.keep(mod.view, mod.start, mod.end - mod.start);
  flows.send(plan, virtual.transactions.openFor(guest, quoted, rules.store.retain(ref), rule));
  conclude(request, rule, false);
}

/** Of any number of rules: all are checked before the first is changed, and all are put back if one is refused. */
function* modifyAll(request: Request): Work {
  const { tables, guest, mod } = request;
  const { flows, rules, virtual, undo } = tables;
  const { store } = rules;
  const selected = new IntList();
  yield* rules.index.visit(select(mod, new Selection()), (ref) => selected.push(store.id(ref)));
  const ids = selected.items;
  if (ids.length <= 1) return modify(request, store.byId(ids[0] ?? -1));
  const eachPlan = (visit: (plan: Plan) => void) =>
    forEach(ids, (id) => store.byId(id) !== 0 && visit(planModify(tables, store.byId(id), mod)));
  let growth = 0;
  yield* eachPlan((plan) => (growth += growthOf(tables, plan)));
  checkQuota(tables, growth);

  const [written, replaced] = [new IntList(), new IntList()];
  let refused: ErrorKind | undefined;
  let whole = false;
  try {
    yield* eachPlan((plan) => {
      written.push(store.retain(flows.put(plan, mod.flags & FlowFlag.RESET_COUNTS ? Put.RESET : Put.MODIFY)));
      replaced.push(plan.replaced);
      flows.send(
        plan,
        virtual.transactions.open((kind) => (refused ??= kind)),
      );
    });
    yield* virtual.confirmed();
    whole = refused === undefined;
  } finally {
    if (refused) guest.rejected(refused, mod.copy());
    if (!virtual.closed) {
      const formers = replaced.items;
      yield* forEach(written.items.entries(), ([at, rule]) => {
        if (!whole) undo.revert(rule, formers[at]!);
        undo.settled(0, rule, formers[at]!);
      });
    }
  }
  conclude(request, 0, false);
}

function planModify(tables: SliceTables, rule: Ref, change: FlowModView): Plan {
  const mod = modified(tables.rules.store, rule, change);
  return tables.flows.replan(rule, mod, admit(tables, mod));
}

function growthOf(tables: SliceTables, { places, replaced, inPlace }: Plan): number {
  const { placement } = tables.rules;
  if (inPlace) return 0;
  return tables.cost(places) - tables.cost(placement.placesOf(replaced, held.clear()));
}

function conclude({ flowSwitch, tables, guest, mod }: Request, replaced: Ref, rode: boolean): void {
  const { flows, virtual, rules } = tables;
  // If the switch refuses the new entries the old ones stay, so no later rule may count on their room or their absence.
  if (flows.lingering.size > 0 || (replaced !== 0 && rules.store.traits(replaced) & HAZARDS))
    virtual.work.run(flows.sweep());
  if (!rode && mod.bufferId !== NO_BUFFER) releaseBuffer(flowSwitch, tables, guest, mod.copy());
}

/**
 * Takes the buffer if it can go with the rule's one entry. Plain outputs are safe for any packet of the slice's, and
 * other instructions for one that the rule matches. A 1.0 switch may forget the packet's ingress port on the way.
 */
function takeBuffer(
  { buffers, flat }: FlowSwitch,
  { virtual }: SliceTables,
  { mod, program }: Plan,
): boolean {
  const { bufferId } = mod;
  const safe =
    !(program.traits & Trait.ELABORATE) ||
    (!flat && buffers.holds(bufferId, virtual.id) && mod.match.overlaps(buffers.header(bufferId)));
  return safe && buffers.take(bufferId, virtual.id);
}

function select(mod: FlowModView, into: Selection): Selection {
  const strict = mod.command === MODIFY_STRICT || mod.command === DELETE_STRICT;
  into.in(mod.version === OF10 ? ALL_TABLES : mod.tableId, mod.match, strict ? rankOf(mod) : undefined);
  into.strict = strict;
  return into.like(mod, mod.command >= DELETE);
}

/** Leaves the named rules in `found`, which begins with zero if there is none. Returns their number, or -1 if that takes a search. */
function find({ rules }: SliceTables, mod: FlowModView): number {
  found[0] = 0;
  return rules.index.probe(select(mod, filter), found);
}

function requireWrite({ policy }: SliceTables): void {
  if (!policy.writes)
    throw new Refusal('flowModFailed.eperm', 'the slice is read-only', policy.slice.lines.flowspace);
}

/** Returns the slice's zone that encloses the match, or -1. */
function authorize(tables: SliceTables, mod: FlowModView): number {
  const { ownership, slice, confined, reach } = tables.policy;
  requireWrite(tables);
  if (mod.flags & FlowFlag.EMERGENCY && mod.idleTimeout + mod.hardTimeout > 0)
    throw new Refusal('flowModFailed.badEmergTimeout', 'an emergency flow may have no timeout');
  if (mod.flags & FlowFlag.EMERGENCY)
    throw new Refusal('flowModFailed.unsupported', 'emergency flows are not sliced');
  tables.strategy.check(mod);
  const zone = ownership.enclosingOwned(slice, mod.match);
  // A later table sees headers as earlier ones left them.
  if (zone >= 0 || (mod.tableId > 0 && !confined) || reach.ownsSome(mod.match)) return zone;
  if (PROBE_MATCHES.some((probe) => probe.covers(mod.match))) return zone;
  const count = Math.max(0, ownership.overlappingInto(mod.match, deciders));
  const decider = Array.from(deciders.subarray(0, count), (index) => ownership.peek(index)).find(
    ({ rule }) => rule.at.file === slice.at.file,
  );
  const reason = `${formatMatch(mod.match)} matches no packet in the slice's flowspace`;
  throw new Refusal('flowModFailed.eperm', reason, decider?.rule.at ?? slice.flowspace[0]?.at ?? slice.at);
}

/** Checks the instructions against the policy, and that the switch can do them. */
function admit({ compiler, actionSets, datapath }: SliceTables, mod: FlowModView): Compiled {
  const program = compiler.admit(mod);
  if (program.traits & HAZARDS && datapath.settings.abortGuard)
    actionSets.checkRule(mod.tableId, program.traits);
  return program;
}

function checkRoom(tables: SliceTables, { mod, places, replaced }: Plan): void {
  const { store, priorities, placement } = tables.rules;
  checkQuota(tables, tables.cost(places, true));
  if (store.used + placement.bytes > LIMITS.ruleBytes) throw tooMany('bytes of rules');
  // Rules that take no entry still take memory.
  if (replaced === 0 && store.size >= Math.min(2 * tables.policy.quota + 16, LIMITS.rules))
    throw tooMany('rules that need no entry');
  if (priorities.full && !priorities.get(rankOf(mod))) throw tooMany('distinct priorities for this switch');
}

const tooMany = (what: string) => new Refusal('flowModFailed.tableFull', `the slice has too many ${what}`);

function checkQuota(tables: SliceTables, growth: number): void {
  if (growth <= 0 || tables.used + growth <= tables.policy.quota) return;
  const reason = `the slice uses ${tables.used} of its ${tables.policy.quota} flow entries, and this needs ${growth} more (limits.flows)`;
  throw new Refusal('flowModFailed.tableFull', reason, tables.policy.slice.lines.flows);
}
