/** The five flow-mod commands, run on the guest's own table. Only strict operations go down to the switch. */
import {
  ALL_TABLES,
  encode,
  FlowCommand,
  FlowFlag,
  flowMod,
  formatMatch,
  Group,
  Match,
  NO_BUFFER,
  OF10,
  OF13,
  Port,
  RemovedReason,
} from '@flowprism/openflow';
import type { FlowMod } from '@flowprism/openflow';
import { dress } from '../actions/program.ts';
import type { Program } from '../actions/program.ts';
import { vlanVariants } from '../actions/versions.ts';
import { Refusal } from '../datapath/events.ts';
import { LIMITS } from '../limits.ts';
import { releaseBuffer } from '../packets/packet-outs.ts';
import { PROBE_MATCHES } from '../packets/probes.ts';
import type { Entry } from '../strategies/entry.ts';
import { checkFields } from '../strategies/strategy.ts';
import { entrySteps } from '../strategies/transition.ts';
import type { Counting, Steps } from '../strategies/transition.ts';
import { passes, rankOf, versionOf } from '../tables/rule.ts';
import type { Place, Rule, Written } from '../tables/rule.ts';
import type { Edit } from '../tables/rule-book.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Guest } from '../virtual/guest.ts';
import { saveCounts } from './carried-counts.ts';
import type { Tally } from './carried-counts.ts';
import { attempt } from './tenant.ts';
import type { Tenant } from './tenant.ts';
import { undoing } from './undo.ts';
import type { Replacement } from './undo.ts';

const KNOWN_FLAGS = 0x1f;

export function onFlowMod(tenant: Tenant, guest: Guest, mod: FlowMod, raw: Buffer): void {
  const written = { mod, raw, rank: rankOf(mod) };
  switch (mod.command) {
    case FlowCommand.ADD:
      return add(tenant, guest, written);
    case FlowCommand.MODIFY:
    case FlowCommand.MODIFY_STRICT:
      return modify(tenant, guest, written);
    case FlowCommand.DELETE:
    case FlowCommand.DELETE_STRICT:
      // Controllers open with a delete-all, which a read-only slice's empty table survives unharmed.
      if (mod.match.span > 0 || mod.command === FlowCommand.DELETE_STRICT) requireWrite(tenant);
      return tenant.remove(targets(tenant, written, mod), RemovedReason.DELETE);
    default:
      throw new Refusal('flowModFailed.badCommand', `there is no flow-mod command ${mod.command}`);
  }
}

function add(tenant: Tenant, guest: Guest, written: Written): void {
  const { book, driver, scope } = tenant;
  const { mod, raw } = written;
  authorize(tenant, mod);
  const program = admit(tenant, written);
  const replaced = book.find(written);
  if (!replaced && mod.flags & FlowFlag.CHECK_OVERLAP) checkOverlap(tenant, mod);
  const places = driver.strategy.places(scope, written);
  checkRoom(tenant, written, places, replaced);

  tenant.makeRoom(written.rank);
  const changes: Replacement[] = [];
  const edit = tenant.edit(replaced ? [replaced] : [], places, () => {
    changes.push({ rule: book.put(written, places), replaced });
  });
  // In 1.3 a rule takes over the counters of the one that it replaces.
  const inherits = guest.version === OF13 && !(mod.flags & FlowFlag.RESET_COUNTS);
  const steps = stage(tenant, edit, changes, { inherited: inherits ? replaced?.generation : undefined });
  const single = steps.phases.length === 1 && steps.phases[0]!.length === 1 && places.length === 1;
  const rides = single && mayRide(tenant, mod, program) && driver.buffers.take(mod.bufferId, scope.id);
  const phases = rides ? [[{ ...(steps.phases[0]![0] as FlowMod), bufferId: mod.bufferId }]] : steps.phases;
  send(tenant, guest, raw, { ...steps, phases }, changes);
  if (replaced) tenant.carried.end(replaced.generation, inherits ? changes[0]!.rule.generation : undefined);
  if (!rides && mod.bufferId !== NO_BUFFER) releaseBuffer(tenant, guest, written);
}

/**
 * Whether the buffer can go with the rule's one entry. Plain outputs are safe for any packet of the slice's, and
 * other instructions for one that the rule matches. A 1.0 switch may forget the packet's ingress port on the way.
 */
function mayRide({ driver, scope }: Tenant, { bufferId, match }: FlowMod, { elaborate }: Program): boolean {
  const { buffers, dialect } = driver;
  if (!buffers.holds(bufferId, scope.id)) return false;
  return !elaborate || (dialect.version === OF13 && !driver.flat && match.overlaps(buffers.header(bufferId)));
}

function modify(tenant: Tenant, guest: Guest, written: Written): void {
  const { book, driver, scope } = tenant;
  const { mod, raw } = written;
  requireWrite(tenant);
  driver.strategy.check(mod);
  const tableId = guest.version === OF10 ? ALL_TABLES : mod.tableId;
  const rules = targets(tenant, written, { ...mod, tableId, outPort: Port.ANY, outGroup: Group.ANY });
  if (rules.length === 0 && guest.version === OF10) return add(tenant, guest, written);
  if (rules.length === 0) admit(tenant, written);

  const drafts = rules.map((rule) => {
    const draft = rewritten(rule, written);
    admit(tenant, draft);
    return { rule, draft, places: driver.strategy.places(scope, draft) };
  });
  const growth = drafts.reduce(
    (sum, { rule, places }) => sum + tenant.cost(places) - tenant.cost(book.placesOf(rule)),
    0,
  );
  checkQuota(tenant, growth);

  const changes: Replacement[] = [];
  const wanted = drafts.flatMap(({ places }) => places);
  const edit = tenant.edit(rules, wanted, () => {
    for (const { rule, draft, places } of drafts) {
      changes.push({ rule: book.put(draft, places, rule, Trait.MODIFIED), replaced: rule });
    }
  });
  const reset = (mod.flags & FlowFlag.RESET_COUNTS) !== 0;
  if (reset) for (const rule of rules) tenant.carried.delete(rule.generation);
  send(tenant, guest, raw, stage(tenant, edit, changes, { reset }), changes);
  if (mod.bufferId !== NO_BUFFER) releaseBuffer(tenant, guest, written);
}

/** The writes of an add or a modify. The entries that it makes needless linger until the switch has taken those. */
function stage(
  tenant: Tenant,
  { before, after }: Edit,
  changes: readonly Replacement[],
  counting: Counting,
): Steps {
  const { lingering, carried, driver, virtual } = tenant;
  const modified = new Set(counting.reset ? [] : changes.map(({ rule }) => rule.generation));
  const unreported: [Entry, Tally][] = [];
  for (const [key, entry] of before) {
    if (after.has(key)) continue;
    before.delete(key);
    lingering.set(key, entry);
    // On flat, the report of its removal brings a modified rule the entry's counts.
    const { generation = -1 } = entry;
    if (generation === counting.inherited || (!driver.flat && modified.has(generation)))
      unreported.push([entry, carried.of(generation)]);
  }
  saveCounts(tenant.datapath, virtual.lane, unreported);
  return entrySteps(before, after, counting);
}

function send(
  tenant: Tenant,
  guest: Guest,
  raw: Buffer,
  steps: Steps,
  changes: readonly Replacement[],
): void {
  const { lane } = tenant.virtual;
  tenant.driver.carryOut(steps, { lane, onError: undoing(tenant, guest, raw, changes) });
  // If the switch refuses the new entries the old ones stay, so no later rule may count on their room or their absence.
  const wasHazard = ({ replaced }: Replacement) =>
    replaced && tenant.actionSets.hazardsOf(replaced.mod) !== 0;
  const lingers = tenant.lingering.size > 0;
  if (lingers) tenant.sweep();
  if (lingers || changes.some(wasHazard)) lane.pauseUntilConfirmed();
}

/** The rule with the instructions of a modify. Those are in the modifier's version, so the result is too if it can be. */
function rewritten(rule: Rule, change: Written): Written {
  const version = versionOf(change);
  const cookie = version === OF10 ? change.mod.cookie : rule.mod.cookie;
  const base = { command: FlowCommand.ADD, bufferId: NO_BUFFER, cookieMask: 0n, outGroup: Group.ANY };
  const mod = { ...rule.mod, ...base, cookie, instructions: change.mod.instructions };
  // Only 1.0 can say that a match is exact, and only 1.3 that a rule is in a later table.
  const forced = mod.exact ? OF10 : mod.tableId > 0 ? OF13 : undefined;
  const raw = attempt(() => encode(forced ?? version, mod)) ?? encode(forced ?? versionOf(rule), mod);
  return { mod, raw, rank: rule.rank };
}

function targets({ book }: Tenant, { mod, rank }: Written, filter: FlowMod): Rule[] {
  const strict = mod.command === FlowCommand.MODIFY_STRICT || mod.command === FlowCommand.DELETE_STRICT;
  if (!strict) return book.select(filter);
  const tables = filter.tableId === ALL_TABLES ? book.store.tablesUsed : [filter.tableId];
  return tables
    .flatMap((tableId) => book.store.find(tableId, rank, mod.match) || [])
    .map((ref) => book.read(ref))
    .filter((rule) => passes(rule.mod, filter));
}

function requireWrite({ scope }: Tenant): void {
  if (!scope.writes)
    throw new Refusal('flowModFailed.eperm', 'the slice is read-only', scope.slice.lines.flowspace);
}

function authorize(tenant: Tenant, mod: FlowMod): void {
  const { ownership, slice, confined } = tenant.scope;
  requireWrite(tenant);
  if (mod.flags & FlowFlag.EMERGENCY && mod.idleTimeout + mod.hardTimeout > 0)
    throw new Refusal('flowModFailed.badEmergTimeout', 'an emergency flow may have no timeout');
  if (mod.flags & FlowFlag.EMERGENCY)
    throw new Refusal('flowModFailed.unsupported', 'emergency flows are not sliced');
  if (mod.flags & ~KNOWN_FLAGS) throw new Refusal('flowModFailed.badFlags', 'the flow-mod has unknown flags');
  tenant.driver.strategy.check(mod);
  if (PROBE_MATCHES.some((probe) => probe.covers(mod.match))) return;
  // A later table sees headers as earlier ones left them.
  if ((mod.tableId > 0 && !confined) || ownership.ownsSome(slice.name, mod.match)) return;
  const decider = ownership.overlapping(mod.match).find((entry) => entry.rule.at.file === slice.at.file);
  const reason = `${formatMatch(mod.match)} matches no packet in the slice's flowspace`;
  throw new Refusal('flowModFailed.eperm', reason, decider?.rule.at ?? slice.flowspace[0]?.at ?? slice.at);
}

/** Checks the instructions against the policy, and that the switch can do them. */
function admit(tenant: Tenant, written: Written): Program {
  const { version } = tenant.driver.dialect;
  const table = tenant.driver.strategy.table(written.mod.tableId);
  const program = tenant.book.admit(written);
  for (const match of vlanVariants(written, written.mod.match, version)) {
    const instructions = dress(tenant, program, versionOf(written), match);
    encode(version, flowMod({ instructions }));
    table.abilities.check(instructions);
    if (match !== written.mod.match) checkFields(table, match);
  }
  return program;
}

function checkOverlap({ book }: Tenant, { tableId, priority, match, exact }: FlowMod): void {
  const { store } = book;
  const scratch = new Match();
  const rank = exact ? rankOf({ priority, match, exact }) : priority + 1;
  const overlaps = store.scan(
    (ref) =>
      store.tableId(ref) === tableId &&
      Math.max(1, store.rank(ref)) === rank &&
      store.match(ref, scratch).overlaps(match),
  );
  if (overlaps.length > 0)
    throw new Refusal('flowModFailed.overlap', 'a rule of the same priority overlaps it');
}

function checkRoom(
  tenant: Tenant,
  { rank }: Written,
  places: readonly Place[],
  replaced: Rule | undefined,
): void {
  const { store, priorities, placement } = tenant.book;
  checkQuota(tenant, tenant.cost(places.filter((place) => placement.holder(place) === 0)));
  const full = (what: string) => new Refusal('flowModFailed.tableFull', `the slice has too many ${what}`);
  if (store.bytes > LIMITS.ruleBytes) throw full('bytes of rules');
  if (!replaced && store.size >= maxRules(tenant)) throw full('rules that need no entry');
  if (priorities.full && !priorities.get(rank)) throw full('distinct priorities for this switch');
}

/** Rules that take no entry still take memory. */
export function maxRules(tenant: Tenant): number {
  return Math.min(2 * tenant.quota + 16, LIMITS.rules);
}

function checkQuota(tenant: Tenant, growth: number): void {
  const { used, quota, scope } = tenant;
  if (growth <= 0 || used + growth <= quota) return;
  const reason = `the slice uses ${used} of its ${quota} flow entries, and this needs ${growth} more (limits.flows)`;
  throw new Refusal('flowModFailed.tableFull', reason, scope.slice.lines.flows);
}
