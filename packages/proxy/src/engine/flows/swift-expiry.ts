/**
 * The hot path for the end of most flows: the switch has timed out the one entry of a rule. It keeps the same
 * records as `Departures.receive`. On anything else it gives up before it has changed a thing.
 */
import {
  FlowFlag,
  Match,
  OF10,
  OpenFlowError,
  readMatch10,
  readMatch13,
  RemovedReason,
} from '@flowprism/openflow';
import { COOKIE_MARK } from '../strategies/entry.ts';
import { bandFloor, cookieHigh, sliceIdIn } from '../strategies/flat.ts';
import { ID_BITS, ID_MASK, ID_WORD } from '../strategies/pipeline.ts';
import { MISS_RANK } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import { hasRunOut } from './departures.ts';
import type { FlowDriver } from './flow-driver.ts';
import { AT_10, AT_13 } from './flow-mod-offsets.ts';
import type { Tenant } from './tenant.ts';

/** Offsets in a flow-removed of each version. In both the reason follows the priority, and the bytes the packets. */
const REMOVED_10 = { match: 8, cookie: 48, priority: 56, packets: 72 };
const REMOVED_13 = { match: 48, cookie: 8, priority: 16, packets: 32 };
const LENGTH_10 = 88;
const LEAST_LENGTH_13 = 56;
const TABLE_13 = 19;

/** The entry in hand. */
const entry = { tableId: 0, priority: 0, match: new Match(), cookieHigh: 0, cookieLow: 0, reason: 0 };

export function swiftExpiry(driver: FlowDriver, view: DataView, start: number, length: number): boolean {
  const in10 = driver.dialect.version === OF10;
  if (!read(in10, view, start, length)) return false;
  const tenant = driver.tenant(sliceId(driver));
  if (!tenant || tenant.virtual.traced) return false;
  const ref = driver.flat ? ruleOnFlat(tenant) : ruleOnPipeline(tenant);
  const { book } = tenant;
  const { store, placement } = book;
  // In 1.0, a modify that crossed this message has put the entry back.
  if (ref === 0 || store.traits(ref) & (Trait.SPREAD | (in10 ? Trait.MODIFIED : 0))) return false;
  if (placement.coversPoint(entry.match) || driver.departures.expects(entry)) return false;
  if (tenant.carried.size > 0 && tenant.carried.has(store.generation(ref))) return false;

  const written = store.view(ref);
  const at = store.messageAt(ref);
  const asked = written.getUint16(at + offsetsOf(written, at).flags) & FlowFlag.SEND_FLOW_REM;
  if (asked) {
    const packetsAt = start + (in10 ? REMOVED_10 : REMOVED_13).packets;
    const counts = { packets: view.getBigUint64(packetsAt), bytes: view.getBigUint64(packetsAt + 8) };
    driver.departures.announce(tenant, [book.read(ref)], entry.reason, counts);
  }
  book.drop({ id: store.id(ref), rank: store.rank(ref) });
  if (asked) driver.departures.expect([]);
  return true;
}

function read(in10: boolean, view: DataView, start: number, length: number): boolean {
  if (in10 ? length !== LENGTH_10 : length < LEAST_LENGTH_13) return false;
  const offsets = in10 ? REMOVED_10 : REMOVED_13;
  entry.reason = view.getUint8(start + offsets.priority + 2);
  if (entry.reason > RemovedReason.HARD_TIMEOUT) return false;
  entry.tableId = in10 ? 0 : view.getUint8(start + TABLE_13);
  entry.priority = view.getUint16(start + offsets.priority);
  entry.cookieHigh = view.getInt32(start + offsets.cookie);
  entry.cookieLow = view.getInt32(start + offsets.cookie + 4);
  if (in10) return !readMatch10(view, start + offsets.match, entry.match);
  try {
    return readMatch13(view, start + offsets.match, start + length, entry.match) === start + length;
  } catch (error) {
    if (error instanceof OpenFlowError) return false;
    throw error;
  }
}

/** 0, which no slice has, for an entry that is no guest's. */
function sliceId({ flat, strategy }: FlowDriver): number {
  const { tableId, match } = entry;
  if (strategy.guestTable(tableId) < 0) return 0;
  if (flat) return entry.cookieHigh >>> 24 === COOKIE_MARK ? sliceIdIn(entry.cookieHigh) : 0;
  return (match.maskAt(ID_WORD) & ID_MASK) === ID_MASK ? match.valueAt(ID_WORD) >>> 16 : 0;
}

/** The cookie names the rule. It counts only if its entry has not moved since. */
function ruleOnFlat({ book: { store, priorities }, scope }: Tenant): Ref {
  const ref = store.byId(entry.cookieLow >>> 0);
  if (ref === 0 || cookieHigh(scope.id, store.generation(ref)) !== entry.cookieHigh) return 0;
  const rank = store.rank(ref);
  const priority = bandFloor(scope.layout.bandSize, store.level(ref)) + priorities.get(rank)!.slot;
  return rank !== MISS_RANK && priority === entry.priority && store.find(0, rank, entry.match) === ref
    ? ref
    : 0;
}

/** The place names the rule. It counts only if the message cannot be about one that it replaced. */
function ruleOnPipeline({ book: { store, priorities }, datapath, driver }: Tenant): Ref {
  const rank = priorities.rankAt(entry.priority);
  if (priorities.get(rank)?.slot !== entry.priority) return 0;
  const ref = store.find(driver.strategy.guestTable(entry.tableId), rank, entry.match.forget(ID_BITS));
  if (ref === 0 || !driver.progress.confirms(store.installedAt(ref))) return 0;
  const written = store.view(ref);
  const at = store.messageAt(ref);
  const { cookie, timeouts } = offsetsOf(written, at);
  if (
    written.getInt32(at + cookie) !== entry.cookieHigh ||
    written.getInt32(at + cookie + 4) !== entry.cookieLow
  )
    return 0;
  const seconds = written.getUint16(at + timeouts + (entry.reason === RemovedReason.IDLE_TIMEOUT ? 0 : 2));
  return hasRunOut(seconds, store.installedAt(ref), datapath.now) ? ref : 0;
}

function offsetsOf(flowMod: DataView, at: number) {
  return flowMod.getUint8(at) === OF10 ? AT_10 : AT_13;
}
