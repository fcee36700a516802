/** Entries leaving the switch: those that the proxy removed, those that timed out, and those that someone else took. */
import { FlowFlag, OF10, RemovedReason } from '@flowprism/openflow';
import type { Counts, FlowIdentity, FlowRemoved } from '@flowprism/openflow';
import { entryKey } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import type { Rule } from '../tables/rule.ts';
import { Trait } from '../tables/rule-store.ts';
import { durationOf } from '../time.ts';
import type { Millis } from '../time.ts';
import { Tally } from './carried-counts.ts';
import type { FlowDriver } from './flow-driver.ts';
import { asSeenBy } from './flow-stats.ts';
import type { Tenant } from './tenant.ts';

/** How long a removal's report is waited for once the switch has done it. Open vSwitch may send it well after the barrier reply. */
const PATIENCE_MS = 3_000;
/** Two clocks never agree exactly on when a timeout is up. */
const CLOCK_SLACK_MS = 100;

export const NO_COUNTS: Counts = { packets: 0n, bytes: 0n };

export function addCounts(a: Counts | undefined, b: Counts | undefined): Counts {
  return { packets: (a?.packets ?? 0n) + (b?.packets ?? 0n), bytes: (a?.bytes ?? 0n) + (b?.bytes ?? 0n) };
}

/** A rule whose guest is told of its end once each of its entries has reported. */
interface Farewell {
  readonly tenant: Tenant;
  readonly rule: Rule;
  readonly reason: number;
  readonly age: Millis;
  readonly counts: Tally;
  awaited: number;
}

interface Expected {
  readonly cookie: bigint;
  readonly sentAt: Millis;
  deadline: Millis;
  readonly farewell: Farewell | undefined;
}

export class Departures {
  readonly #driver: FlowDriver;
  readonly #expected = new Map<string, Expected[]>();
  /** Rules removed by the edit that is about to be sent, by slice id and generation. */
  readonly #announced = new Map<number, Farewell>();

  constructor(driver: FlowDriver) {
    this.#driver = driver;
  }

  announce(tenant: Tenant, rules: readonly Rule[], reason: number, counted?: Counts): void {
    for (const rule of rules) {
      const carried = tenant.carried.end(rule.generation);
      if (!(rule.mod.flags & FlowFlag.SEND_FLOW_REM)) continue;
      const counts = carried ?? new Tally();
      counts.add(counted ?? NO_COUNTS);
      const age = tenant.datapath.now - rule.installedAt;
      this.#announced.set(ticket(tenant.scope.id, rule.generation), {
        tenant,
        rule,
        reason,
        age,
        counts,
        awaited: 0,
      });
    }
  }

  /** These entries are being deleted. */
  expect(entries: readonly Entry[]): void {
    const { datapath, strategy, layout } = this.#driver;
    for (const entry of entries) {
      if (!(entry.flags & FlowFlag.SEND_FLOW_REM)) continue;
      const sliceId = this.#announced.size > 0 ? strategy.origin(entry, layout)?.sliceId : undefined;
      const farewell = sliceId ? this.#announced.get(ticket(sliceId, entry.generation ?? -1)) : undefined;
      if (farewell) farewell.awaited++;
      const expected = { cookie: entry.cookie, sentAt: datapath.now, deadline: Infinity, farewell };
      this.#expected.set(entry.key, [...(this.#expected.get(entry.key) ?? []), expected]);
    }
    for (const farewell of this.#announced.values()) if (farewell.awaited === 0) tell(farewell);
    this.#announced.clear();
  }

  /** Whether a removal in this place may be one that the proxy asked for. */
  expects(entry: FlowIdentity): boolean {
    return this.#expected.size > 0 && this.#expected.has(entryKey(entry));
  }

  receive(removed: FlowRemoved): void {
    const driver = this.#driver;
    const key = entryKey(removed);
    const tenant = driver.tenantOf(removed);
    const ref = tenant?.identify(removed) ?? 0;
    const expected = this.#take(key, removed.cookie);
    // No delete of the proxy's explains a timeout, whatever was expected in that place.
    const deleted = removed.reason > RemovedReason.HARD_TIMEOUT;
    if (expected?.farewell) count(expected.farewell, removed);
    if (expected?.farewell && deleted) return;
    if (!tenant || ref === 0) {
      if (!expected && driver.frame.entries.has(key)) driver.audit.request();
      return;
    }
    const rule = tenant.book.read(ref);
    if (expected && deleted) {
      // Only flat's cookie proves that the entry was this rule's, and not that of one just deleted.
      if (driver.flat) tenant.carried.of(rule.generation).add(removed);
    } else if (deleted) {
      driver.audit.request();
    } else if (removed.reason === RemovedReason.IDLE_TIMEOUT && isBusyInSoftware(tenant, rule)) {
      tenant.revive(rule, { key, counts: removed });
    } else if (driver.flat || couldHaveExpired(rule, removed, driver)) {
      // In 1.0, a modify that crossed this message has put the entry back.
      const revived = driver.dialect.version === OF10 && tenant.book.store.traits(ref) & Trait.MODIFIED;
      tenant.remove([rule], removed.reason, { key: revived ? '' : key, counts: removed });
    } else if (removed.cookie === rule.mod.cookie) this.#confirm(tenant, rule, removed);
  }

  /**
   * Asks whether an entry has really gone. A slow switch may be reporting the one that it replaced, and Open vSwitch
   * gives an entry the idle time of that one.
   */
  #confirm(tenant: Tenant, rule: Rule, removed: FlowRemoved): void {
    const { datapath, strategy, audit } = this.#driver;
    const key = entryKey(removed);
    let present = false;
    datapath.lane(0).askStats(
      { kind: 'flow', ...strategy.filter(tenant.scope.id, rule.mod.match), tableId: removed.tableId },
      (part) => (present ||= part.kind === 'flow' && part.entries.some((entry) => entryKey(entry) === key)),
      () => {
        const current = present || !this.#driver.serves(tenant) ? undefined : tenant.book.find(rule);
        if (current?.generation === rule.generation)
          tenant.remove([current], removed.reason, { key, counts: removed });
      },
      () => audit.request(),
    );
  }

  tick(time: Millis): void {
    for (const [key, [first]] of this.#expected) {
      if (!this.#driver.progress.confirms(first!.sentAt)) return;
      first!.deadline = Math.min(first!.deadline, time + PATIENCE_MS);
      if (first!.deadline > time) continue;
      const farewell = this.#take(key)?.farewell;
      if (farewell) count(farewell, NO_COUNTS);
    }
  }

  /** The oldest with this cookie, or else the oldest: an entry that the switch had refused never reports. */
  #take(key: string, cookie?: bigint): Expected | undefined {
    const waiting = this.#expected.get(key) ?? [];
    const taken = waiting.find((each) => each.cookie === cookie) ?? waiting[0];
    const rest = waiting.filter((each) => each !== taken);
    if (taken === waiting[0]) this.#expected.delete(key);
    if (rest.length > 0) this.#expected.set(key, rest);
    return taken;
  }
}

function isBusyInSoftware({ carried, datapath }: Tenant, { mod, generation }: Rule): boolean {
  return datapath.now - (carried.get(generation)?.forwardedAt ?? -Infinity) < 1000 * mod.idleTimeout;
}

/** If not, the message is about the rule that this one replaced, and crossed it on the wire. */
function couldHaveExpired(
  { mod, installedAt }: Rule,
  { reason, cookie }: FlowRemoved,
  { datapath, progress }: FlowDriver,
): boolean {
  const timeout = reason === RemovedReason.IDLE_TIMEOUT ? mod.idleTimeout : mod.hardTimeout;
  return (
    cookie === mod.cookie && hasRunOut(timeout, installedAt, datapath.now) && progress.confirms(installedAt)
  );
}

export function hasRunOut(timeoutSeconds: number, since: Millis, time: Millis): boolean {
  return timeoutSeconds !== 0 && time - since >= 1000 * timeoutSeconds - CLOCK_SLACK_MS;
}

function ticket(sliceId: number, generation: number): number {
  return sliceId * 2 ** 31 + generation;
}

function count(farewell: Farewell, counts: Counts): void {
  farewell.counts.add(counts);
  if (--farewell.awaited === 0) tell(farewell);
}

function tell({ tenant, rule, reason, age, counts }: Farewell): void {
  for (const guest of tenant.virtual.guests) {
    const known = guest.version === OF10 ? Math.min(reason, RemovedReason.DELETE) : reason;
    const seen = guest.wants('flowRemoved', known) ? asSeenBy(guest.version, rule, false) : undefined;
    if (seen)
      guest.send({
        type: 'flowRemoved',
        xid: 0,
        reason: known,
        ...seen,
        ...addCounts(counts, undefined),
        ...durationOf(age),
      });
  }
}
