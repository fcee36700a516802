import { FlowModView, Match, RemovedReason } from '@flowprism/openflow';
import type { Identity } from '../tables/rule.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { Millis } from '../time.ts';
import { forEach, STRIDE, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { isCounted, readCounters } from './counters.ts';
import type { SliceTables } from './slice-tables.ts';

const SWEEP_MS = 500;
/** Counters are read this many times within a rule's idle timeout, but at most once a sweep. */
const POLLS_PER_TIMEOUT = 4;
/** Open vSwitch's counters lag by up to this much. */
const COUNTER_LAG_MS = 500;

const mod = new FlowModView();

interface Watch extends Identity {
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
  readonly #tables: SliceTables;
  readonly #watches = new Map<number, Watch>();
  readonly #sweeps: WorkQueue;
  readonly #polls: WorkQueue;
  #sweepAt: Millis = 0;

  constructor(tables: SliceTables) {
    this.#tables = tables;
    this.#sweeps = new WorkQueue(tables.datapath);
    this.#polls = new WorkQueue(tables.datapath);
  }

  tick(time: Millis): void {
    const some = this.#tables.rules.placement.watched.size + this.#watches.size > 0;
    if (time < this.#sweepAt || !some || this.#sweeps.size > 0) return;
    this.#sweepAt = time + SWEEP_MS;
    this.#sweeps.run(this.#sweep(time));
  }

  *#sweep(time: Millis): Work {
    const { store, placement } = this.#tables.rules;
    const due: Watch[] = [];
    yield* forEach(this.#watches.keys(), (id) => placement.watched.has(id) || this.#watches.delete(id));
    yield* forEach(placement.watched, (id) => {
      let watch = this.#watches.get(id);
      if (!watch || this.#ruleOf(watch) === 0)
        this.#watches.set(id, (watch = this.#watch(store.byId(id), time)));
      if (time >= watch.hardAt) this.#end(watch, RemovedReason.HARD_TIMEOUT);
      else if (time >= watch.pollAt && this.#polls.size === 0) due.push(watch);
    });
    if (due.length > 0 && this.#polls.size === 0) this.#polls.run(this.#poll(due, this.#tables.datapath.now));
  }

  *#poll(watches: readonly Watch[], askedAt: Millis): Work {
    const tables = this.#tables;
    const { datapath, virtual } = tables;
    const wanted =
      watches.length > STRIDE ? undefined : watches.map((watch) => this.#ruleOf(watch)).filter(Boolean);
    const counters = yield* readCounters(datapath.transactions(0), [tables], Match.ALL, wanted);
    const { now } = datapath;
    if (!counters || virtual.closed) return;
    yield* forEach(watches, (watch) => {
      const { packets } = counters(tables, watch);
      // A slow switch had the rule, and read its counters, only a while before it answered.
      if (watch.packets === undefined) watch.activeAt += now - askedAt;
      if (packets !== (watch.packets ?? 0n) || !isCounted(packets)) watch.activeAt = now;
      watch.packets = packets;
      const deadline = watch.activeAt + watch.idle + COUNTER_LAG_MS;
      watch.pollAt = Math.min(deadline, askedAt + watch.idle / POLLS_PER_TIMEOUT);
      if (askedAt < deadline) this.#sweepAt = Math.min(this.#sweepAt, deadline);
      else this.#end(watch, RemovedReason.IDLE_TIMEOUT);
    });
  }

  #ruleOf({ id, generation }: Watch): Ref {
    const { store } = this.#tables.rules;
    const ref = store.byId(id);
    return ref !== 0 && store.generation(ref) === generation ? ref : 0;
  }

  /** A frozen slice's rule is left for the next sweep. */
  #end(watch: Watch, reason: number): void {
    const { flows, virtual, rules } = this.#tables;
    const ref = rules.placement.watched.has(watch.id) ? this.#ruleOf(watch) : 0;
    if (ref !== 0 && !virtual.frozen && !virtual.closed) flows.remove(ref, reason);
  }

  #watch(ref: Ref, time: Millis): Watch {
    const { id, generation, installedAt } = this.#tables.rules.identityOf(ref);
    const { idleTimeout, hardTimeout } = this.#tables.rules.store.fields(ref, mod);
    const idle = idleTimeout * 1000 || Infinity;
    const hardAt = installedAt + (hardTimeout * 1000 || Infinity);
    // A new rule has been idle since it came. Of an older one, nothing is known before this moment.
    const activeAt = time - installedAt <= 2 * SWEEP_MS ? installedAt : time;
    return {
      id,
      generation,
      installedAt,
      idle,
      hardAt,
      packets: undefined,
      activeAt,
      pollAt: time + idle / POLLS_PER_TIMEOUT,
    };
  }
}
