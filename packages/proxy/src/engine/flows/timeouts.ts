import { Match, RemovedReason } from '@flowprism/openflow';
import type { Rule } from '../tables/rule.ts';
import type { Millis } from '../time.ts';
import { addCounts } from './departures.ts';
import { readCounters } from './flow-stats.ts';
import type { Tenant } from './tenant.ts';

const SWEEP_MS = 500;
/** Counters are read this many times within a rule's idle timeout, but at most once a sweep. */
const POLLS_PER_TIMEOUT = 4;
/** Open vSwitch's counters lag by up to this much. */
const COUNTER_LAG_MS = 500;
/** What a switch reports for a counter that it does not keep. */
const NOT_COUNTED = 2n ** 64n - 1n;

interface Watch {
  readonly generation: number;
  readonly idle: Millis;
  readonly hardAt: Millis;
  /** Undefined until the first answer. */
  packets: bigint | undefined;
  activeAt: Millis;
  pollAt: Millis;
}

/**
 * Times out the rules that the switch cannot: one in several pieces is idle only when all of them are,
 * and one with no piece is unknown to it.
 */
export class Timeouts {
  readonly #tenant: Tenant;
  #watches = new Map<number, Watch>();
  #sweepAt: Millis = 0;
  #polling = false;

  constructor(tenant: Tenant) {
    this.#tenant = tenant;
  }

  tick(time: Millis): void {
    const { book } = this.#tenant;
    if (time < this.#sweepAt || book.placement.entangled.size + this.#watches.size === 0) return;
    this.#sweepAt = time + SWEEP_MS;
    const watches = new Map<number, Watch>();
    const expired: Rule[] = [];
    const due: Rule[] = [];
    for (const id of book.placement.entangled) {
      const ref = book.store.byId(id);
      const known = this.#watches.get(id);
      const watch = known?.generation === book.store.generation(ref) ? known : watchOf(book.read(ref), time);
      watches.set(id, watch);
      if (time >= watch.hardAt) expired.push(book.read(ref));
      else if (time >= watch.pollAt && !this.#polling) due.push(book.read(ref));
    }
    this.#watches = watches;
    this.#tenant.remove(expired, RemovedReason.HARD_TIMEOUT);
    if (due.length > 0) this.#poll(due, time);
  }

  #poll(rules: readonly Rule[], askedAt: Millis): void {
    const tenant = this.#tenant;
    this.#polling = true;
    const match = rules.length === 1 ? rules[0]!.mod.match : Match.ALL;
    readCounters(tenant.datapath.lane(0), [tenant], match, (counters) => {
      this.#polling = false;
      if (!counters || !tenant.driver.serves(tenant)) return;
      const idle = rules.flatMap((rule) => {
        const [watch, current] = [this.#watches.get(rule.id), tenant.book.find(rule)];
        if (watch?.generation !== rule.generation || current?.generation !== rule.generation) return [];
        const { packets } = addCounts(counters(tenant, rule), undefined);
        // A slow switch had the rule, and read its counters, only a while before it answered.
        const { now } = tenant.datapath;
        if (watch.packets === undefined) watch.activeAt += now - askedAt;
        if (packets !== (watch.packets ?? 0n) || packets >= NOT_COUNTED) watch.activeAt = now;
        watch.packets = packets;
        const deadline = watch.activeAt + watch.idle + COUNTER_LAG_MS;
        watch.pollAt = Math.min(deadline, askedAt + watch.idle / POLLS_PER_TIMEOUT);
        if (askedAt < deadline) this.#sweepAt = Math.min(this.#sweepAt, deadline);
        return askedAt >= deadline ? [current] : [];
      });
      tenant.remove(idle, RemovedReason.IDLE_TIMEOUT);
    });
  }
}

function watchOf({ mod, generation, installedAt }: Rule, time: Millis): Watch {
  const idle = mod.idleTimeout * 1000 || Infinity;
  const hardAt = installedAt + (mod.hardTimeout * 1000 || Infinity);
  return {
    generation,
    idle,
    hardAt,
    packets: undefined,
    // A new rule has been idle since it came. Of an older one, nothing is known before this moment.
    activeAt: time - installedAt <= 2 * SWEEP_MS ? installedAt : time,
    pollAt: time + idle / POLLS_PER_TIMEOUT,
  };
}
