/** Entries that the proxy removes, until the switch has reported them; and the flow-removed messages for guests. */
import { FlowFlag, OF10, RemovedReason } from '@flowprism/openflow';
import type { Counts } from '@flowprism/openflow';
import { asSeenBy } from '../actions/versions.ts';
import type { Progress } from '../datapath/progress.ts';
import { hashAt, sameEntry } from '../strategies/entry.ts';
import type { Address } from '../strategies/entry.ts';
import type { Rule } from '../tables/rule.ts';
import { durationOf } from '../time.ts';
import type { Millis } from '../time.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';
import type { Tally } from './tallies.ts';

/** How long a removal's report is waited for once the switch has done it. Open vSwitch may send it well after the barrier reply. */
const PATIENCE_MS = 3_000;

/** A flow-removed for a slice's guests, which is sent once each of the rule's entries has reported. */
export class Notice {
  /** It counts one for the removal itself, which calls `count` when it has sent its deletes. */
  awaited = 1;
  readonly #slice: VirtualSwitch;
  readonly #rule: Rule;
  readonly #reason: number;
  readonly #age: Millis;
  readonly #counts: Tally;

  constructor(slice: VirtualSwitch, rule: Rule, reason: number, counts: Tally) {
    this.#slice = slice;
    this.#rule = rule;
    this.#reason = reason;
    this.#age = slice.datapath.now - rule.installedAt;
    this.#counts = counts;
  }

  count(counts?: Counts): void {
    if (counts) this.#counts.add(counts);
    if (--this.awaited > 0) return;
    const { packets, bytes } = this.#counts;
    for (const guest of this.#slice.guests) {
      const reason = guest.version === OF10 ? Math.min(this.#reason, RemovedReason.DELETE) : this.#reason;
      const seen = guest.wants('flowRemoved', reason)
        ? asSeenBy(guest.version, this.#rule, false)
        : undefined;
      if (seen)
        guest.send({
          type: 'flowRemoved',
          xid: 0,
          reason,
          packets,
          bytes,
          ...seen,
          ...durationOf(this.#age),
        });
    }
  }
}

export interface Expected extends Address {
  readonly sentAt: Millis;
  deadline: Millis;
  readonly notice: Notice | undefined;
  next: Expected | undefined;
}

export class Removals {
  /** Lists, the oldest first, by the hash of their entries. */
  readonly #expected = new Map<number, Expected>();
  /** Reports to come that nobody waits for, when the last was asked for, and whether any has been written off. */
  #owed = 0;
  #owedAt: Millis = 0;
  #owedUntil: Millis = Infinity;
  #paid = false;

  get waiting(): boolean {
    return this.#expected.size > 0;
  }

  /** An entry with these flags is being deleted, and its report will say nothing of use. */
  owe(flags: number, sentAt: Millis): void {
    if (!(flags & FlowFlag.SEND_FLOW_REM)) return;
    this.#owed++;
    this.#owedAt = sentAt;
    this.#owedUntil = Infinity;
  }

  /** Takes a delete's report for one of those, if any is owed. */
  pay(): boolean {
    if (this.#owed === 0) return false;
    this.#owed--;
    return (this.#paid = true);
  }

  /** For a report that was not owed: whether it shows that one which `pay` took was someone else's doing. */
  overpaid(): boolean {
    const paid = this.#paid;
    this.#paid = false;
    return paid;
  }

  /** This entry is being deleted, and its counters are wanted. */
  expect(entry: Address, flags: number, sentAt: Millis, notice?: Notice): void {
    if (!(flags & FlowFlag.SEND_FLOW_REM)) return;
    const { tableId, priority, cookieHigh, cookieLow } = entry;
    const match = entry.match.clone();
    const expected = {
      tableId,
      priority,
      match,
      cookieHigh,
      cookieLow,
      sentAt,
      deadline: Infinity,
      notice,
      next: undefined,
    };
    const hash = keyOf(entry);
    let last = this.#expected.get(hash);
    while (last?.next) last = last.next;
    if (last) last.next = expected;
    else this.#expected.set(hash, expected);
    if (notice) notice.awaited++;
  }

  /** The oldest with this cookie. */
  take(entry: Address): Expected | undefined {
    if (this.#expected.size === 0) return undefined;
    const hash = keyOf(entry);
    for (let each = this.#expected.get(hash); each; each = each.next) {
      if (!sameEntry(each, entry)) continue;
      if (each.cookieLow === entry.cookieLow && each.cookieHigh === entry.cookieHigh)
        return this.#unlink(hash, each);
    }
    return undefined;
  }

  /** Gives up on the reports that are overdue. */
  *sweep(time: Millis, progress: Progress): Work {
    if (progress.confirms(this.#owedAt)) this.#owedUntil = Math.min(this.#owedUntil, time + PATIENCE_MS);
    if (this.#owedUntil <= time) [this.#owed, this.#paid] = [0, false];
    let count = 0;
    for (const [hash, first] of this.#expected) {
      if (!progress.confirms(first.sentAt)) return;
      first.deadline = Math.min(first.deadline, time + PATIENCE_MS);
      if (first.deadline <= time) this.#unlink(hash, first).notice?.count();
      if (++count % STRIDE === 0) yield;
    }
  }

  #unlink(hash: number, taken: Expected): Expected {
    let before = this.#expected.get(hash)!;
    if (before === taken) {
      this.#expected.delete(hash);
      if (taken.next) this.#expected.set(hash, taken.next);
      return taken;
    }
    while (before.next !== taken) before = before.next!;
    before.next = taken.next;
    return taken;
  }
}

/** Small enough that V8 need not box it. */
const keyOf = (entry: Address) => hashAt(entry) >> 1;
