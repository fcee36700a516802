/**
 * The hot path for the commonest flow-mod: an ADD that needs no narrowing. It makes the same checks, keeps
 * the same records and sends the same bytes as `onFlowMod`, and for a rule that only outputs to ports it does
 * not allocate. On anything else it gives up before it has changed a thing.
 */
import {
  fitsMatch10,
  FlowCommand,
  FlowFlag,
  InstructionType,
  Match,
  MAX_MATCH13_LENGTH,
  MessageType13,
  NO_BUFFER,
  OF10,
  OF13,
  OpenFlowError,
  readMatch10,
  readMatch13,
  writeMatch10,
  writeMatch13,
} from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import { HAZARDS } from '../actions/action-sets.ts';
import { copyBytes } from '../wire/batch.ts';
import type { Outbox } from '../wire/outbox.ts';
import { LIMITS } from '../limits.ts';
import { bandFloor, cookieHigh } from '../strategies/flat.ts';
import { ID_MASK, ID_WORD } from '../strategies/pipeline.ts';
import { EXACT_RANK, MISS_RANK, placeAt } from '../tables/rule.ts';
import { entryFlags } from '../tables/rule-book.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { Guest } from '../virtual/guest.ts';
import { compileInPlace } from './compiled-instructions.ts';
import type { Compiled } from './compiled-instructions.ts';
import { AT_10, AT_13 } from './flow-mod-offsets.ts';
import { maxRules } from './flow-mods.ts';
import { PlainOutputs } from './plain-outputs.ts';
import type { Scope } from './scope.ts';
import type { Tenant } from './tenant.ts';
import { copyMatch, isVerbatim } from './verbatim-match.ts';

const INSTRUCTION_HEAD = 8;

const match = new Match();
const outputs = new PlainOutputs();
/** The fixed fields of the message in hand, first as the guest sent them and then as the switch gets them. */
const mod = {
  tableId: 0,
  rank: 0,
  priority: 0,
  cookieHigh: 0,
  cookieLow: 0,
  timeouts: 0,
  bufferId: 0,
  flags: 0,
  instructionsAt: 0,
};

export function swiftFlowMod(
  tenant: Tenant,
  guest: Guest,
  view: DataView,
  bytes: Buffer,
  start: number,
  length: number,
): boolean | 'compiled' {
  const { scope, book, driver, datapath } = tenant;
  const { store, placement } = book;
  const end = start + length;
  if (!scope.writes || !(guest.version === OF10 ? read10(view, start, end) : read13(view, start, end)))
    return false;
  if ((mod.flags & ~FlowFlag.SEND_FLOW_REM) !== 0 || !switchTakes(tenant, guest)) return false;

  const { flat } = driver;
  const zone = scope.ownership.enclosingOwned(scope.slice, match);
  // On pipeline a rule is one entry however many zones it spans.
  if (zone < 0 && (flat || !scope.ownership.ownsSome(scope.slice.name, match))) return false;
  const level = flat ? scope.layout.levels[zone]! : 0;
  const tier = book.priorities.get(mod.rank);
  if (tier === undefined || mod.rank === MISS_RANK) return false;
  if (placement.coversPoint(match)) return false;
  if (tier.spread > 0 && placement.isClaimed(placeAt(mod.tableId, mod.rank, level, match))) return false;

  let compiled: Compiled | undefined;
  if (!scope.swiftRules || !readOutputs(scope, guest.version, view, end)) {
    compiled = compileInPlace(
      tenant,
      guest.version,
      mod.tableId,
      match,
      view,
      bytes,
      mod.instructionsAt,
      end,
    );
    // Only plain outputs are safe for whichever of the slice's packets is in the buffer.
    if (!compiled || (compiled.program.elaborate && mod.bufferId !== (NO_BUFFER | 0))) return false;
  }
  const replaced = store.find(mod.tableId, mod.rank, match);
  if (
    replaced === 0
      ? !hasRoom(tenant)
      : (store.traits(replaced) & (Trait.SPREAD | Trait.WATCHED | HAZARDS)) !== 0
  )
    return false;
  if (store.bytes > LIMITS.ruleBytes || (replaced !== 0 && hasCountsToKeep(tenant, guest, replaced)))
    return false;
  if (mod.bufferId !== (NO_BUFFER | 0) && !driver.buffers.take(mod.bufferId, scope.id)) return false;

  const id = replaced === 0 ? store.freshId() : store.id(replaced);
  const generation = book.nextGeneration();
  const ref = store.insert(mod.tableId, mod.rank, match, view, start, length);
  store.name(ref, id, generation, datapath.now);
  store.setLevel(ref, level);
  store.retain(ref);
  book.journal.put(id, generation, datapath.now, view, start, length);
  if (replaced === 0) {
    tier.rules++;
    placement.count(match, 1);
  } else if (tenant.carried.size > 0) tenant.carried.delete(store.generation(replaced));
  if (compiled) book.note(ref, compiled.program, mod.cookieHigh, mod.cookieLow);
  else if (replaced !== 0 && store.traits(replaced) & Trait.ELABORATE) book.causes.forget(id);

  mod.flags = entryFlags(mod.flags, flat || mod.timeouts !== 0, guest.version, datapath.outbox.version);
  if (flat) {
    if (match.maskAt(0) !== 0) outputs.omit(match.valueAt(0) >>> 0);
    mod.priority = bandFloor(scope.layout.bandSize, level) + tier.slot;
    mod.cookieHigh = cookieHigh(scope.id, generation);
    mod.cookieLow = id;
  } else {
    mod.priority = tier.slot;
    match.put(ID_WORD, scope.id << 16, ID_MASK);
  }
  mod.tableId = driver.strategy.table(mod.tableId).id;
  const xid = guest.slice.lane.openInPlace(guest, ref, replaced);
  if (datapath.outbox.version === OF10) write10(datapath.outbox, xid, compiled);
  else write13(datapath.outbox, xid, compiled, view, guest.version === OF10 ? -1 : start + AT_13.match);
  return compiled ? 'compiled' : true;
}

function switchTakes({ driver }: Tenant, guest: Guest): boolean {
  if (mod.tableId >= driver.strategy.tables) return false;
  const { dialect, abilities } = driver.strategy.table(mod.tableId);
  if (!abilities.forwards || !dialect.surelyHolds(match)) return false;
  if (dialect.version !== OF10) return driver.flat || (match.maskAt(ID_WORD) & ID_MASK) === 0;
  return (
    (guest.version === OF10 || fitsMatch10(match)) && !dialect.isPoint(match) && !dialect.blursTag(match)
  );
}

/** A 1.3 guest's rule takes over the counters of the one that it replaces, which the switch may not see to. */
function hasCountsToKeep({ carried, book, datapath }: Tenant, guest: Guest, replaced: Ref): boolean {
  if (guest.version === OF10) return false;
  return (
    (datapath.outbox.version === OF10 && datapath.facts.answersFlowStats) ||
    (carried.size > 0 && carried.has(book.store.generation(replaced)))
  );
}

function hasRoom(tenant: Tenant): boolean {
  const cost = match.maskAt(0) === 0 ? tenant.portlessCost : 1;
  return tenant.used + cost <= tenant.quota && tenant.book.store.size < maxRules(tenant);
}

function read10(view: DataView, start: number, end: number): boolean {
  if (end - start < AT_10.actions || view.getUint16(start + AT_10.command) !== FlowCommand.ADD) return false;
  const exact = readMatch10(view, start + AT_10.match, match);
  readCommon(view, start + AT_10.cookie, start + AT_10.timeouts, start + AT_10.flags);
  mod.tableId = 0;
  mod.instructionsAt = start + AT_10.actions;
  if (exact) mod.rank = EXACT_RANK;
  return true;
}

function read13(view: DataView, start: number, end: number): boolean {
  if (end - start < AT_13.match + 8 || view.getUint8(start + AT_13.table + 1) !== FlowCommand.ADD)
    return false;
  try {
    mod.instructionsAt = readMatch13(view, start + AT_13.match, end, match);
  } catch (error) {
    if (error instanceof OpenFlowError) return false;
    throw error;
  }
  readCommon(view, start + AT_13.cookie, start + AT_13.timeouts, start + AT_13.flags);
  mod.tableId = view.getUint8(start + AT_13.table);
  return true;
}

/** False if the instructions do more than apply plain outputs. */
function readOutputs(scope: Scope, version: Version, view: DataView, end: number): boolean {
  let at = mod.instructionsAt;
  if (version === OF13 && at < end) {
    const applyAll = (InstructionType.apply << 16) | (end - at);
    if (at + INSTRUCTION_HEAD > end || view.getInt32(at) !== applyAll) return false;
    at += INSTRUCTION_HEAD;
  }
  return outputs.read(scope, version, view, at, end);
}

function readCommon(view: DataView, cookieAt: number, timeoutsAt: number, flagsAt: number): void {
  const priority = view.getUint16(timeoutsAt + 4);
  mod.cookieHigh = view.getInt32(cookieAt);
  mod.cookieLow = view.getInt32(cookieAt + 4);
  mod.timeouts = view.getInt32(timeoutsAt);
  mod.rank = priority === 0 && match.span === 0 ? MISS_RANK : priority + 1;
  mod.bufferId = view.getInt32(timeoutsAt + 6);
  mod.flags = view.getUint16(flagsAt);
}

function writeCommon(view: DataView, cookieAt: number, timeoutsAt: number): void {
  view.setInt32(cookieAt, mod.cookieHigh);
  view.setInt32(cookieAt + 4, mod.cookieLow);
  view.setInt32(timeoutsAt, mod.timeouts);
  view.setUint16(timeoutsAt + 4, mod.priority);
  view.setInt32(timeoutsAt + 6, mod.bufferId);
}

function write10(outbox: Outbox, xid: number, compiled: Compiled | undefined): void {
  const at = outbox.reserve(AT_10.actions + (compiled ? compiled.length : outputs.length(OF10)));
  const { view } = outbox;
  writeMatch10(view, at + AT_10.match, match, false);
  writeCommon(view, at + AT_10.cookie, at + AT_10.timeouts);
  view.setUint16(at + AT_10.command, FlowCommand.ADD);
  // No output port, then the flags.
  view.setInt32(at + AT_10.flags - 2, (0xffff << 16) | mod.flags);
  const end = compiled
    ? append(compiled, view, at + AT_10.actions)
    : outputs.write(OF10, view, at + AT_10.actions);
  outbox.commit(MessageType13.FLOW_MOD, xid, end);
}

/** `matchAt` is where `source` has the match in 1.3, or -1. */
function write13(
  outbox: Outbox,
  xid: number,
  compiled: Compiled | undefined,
  source: DataView,
  matchAt: number,
): void {
  const actions = compiled ? compiled.length : outputs.length(outbox.version);
  const at = outbox.reserve(AT_13.match + MAX_MATCH13_LENGTH + INSTRUCTION_HEAD + actions);
  const { view } = outbox;
  writeCommon(view, at + AT_13.cookie, at + AT_13.timeouts);
  view.setFloat64(at + AT_13.cookie + 8, 0);
  view.setUint16(at + AT_13.table, (mod.tableId << 8) | FlowCommand.ADD);
  view.setInt32(at + AT_13.outPort, -1);
  view.setInt32(at + AT_13.outPort + 4, -1);
  view.setInt32(at + AT_13.flags, mod.flags << 16);
  let end =
    matchAt >= 0 && isVerbatim(source, matchAt)
      ? copyMatch(source, matchAt, view, at + AT_13.match, match.valueAt(ID_WORD), match.maskAt(ID_WORD))
      : writeMatch13(view, at + AT_13.match, match);
  if (compiled) end = append(compiled, view, end);
  else if (actions > 0) {
    view.setInt32(end, (InstructionType.apply << 16) | (INSTRUCTION_HEAD + actions));
    view.setInt32(end + 4, 0);
    end = outputs.write(outbox.version, view, end + INSTRUCTION_HEAD);
  }
  outbox.commit(MessageType13.FLOW_MOD, xid, end);
}

function append(compiled: Compiled, view: DataView, at: number): number {
  copyBytes(compiled.view, 0, compiled.length, view, at);
  return at + compiled.length;
}
