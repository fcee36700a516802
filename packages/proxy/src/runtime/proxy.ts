import type { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import type { Dpid, Policy } from '@flowprism/policy';
import type { Settings } from './config/settings.ts';
import { Flusher } from './connections/flusher.ts';
import type { Assignment } from '../engine/datapath/datapath.ts';
import type { ProxyEvent } from '../engine/datapath/events.ts';
import type { DeviceKind } from '../engine/dispatch/sliced-datapath.ts';
import { LIMITS } from '../engine/limits.ts';
import { Warnings } from '../engine/warnings.ts';
import type { InProcessControllers } from './in-process-controllers.ts';
import type { Logger } from './log.ts';
import type { PolicySource } from './policy/source.ts';
import { Alarms } from './sessions/alarms.ts';
import { AuditRounds } from './sessions/audit-rounds.ts';
import type { Companion } from './sessions/companion.ts';
import type { Coordinator } from './sessions/coordinator.ts';
import { Duplicates } from './sessions/duplicates.ts';
import { Failures } from './sessions/failures.ts';
import { Session } from './sessions/session.ts';
import type { SessionOwner } from './sessions/session.ts';
import { assignSliceIds } from './state/slice-ids.ts';
import type { StateStore } from './state/store.ts';
import { inTurns } from './turns.ts';
import type { Work } from '../engine/work.ts';
import { now } from '../engine/time.ts';
import { proxyMark } from '../engine/virtual/description.ts';

const TICK_MS = 250;
const STALL_MS = 2_000;
const TICKS_PER_SHORTFALL_CHECK = 8;

export interface ProxyParts {
  readonly settings: Settings;
  readonly source: PolicySource;
  readonly store: StateStore;
  readonly log: Logger;
  readonly guestTls?: ConnectionOptions;
  readonly coordinator?: Coordinator;
  /** The devices that are served besides flow switches. */
  readonly kinds?: readonly DeviceKind[];
  readonly companions?: () => readonly Companion[];
}

/** The running proxy: one policy, and a session for each connected switch. It opens no listening port itself. */
export class Proxy implements SessionOwner {
  readonly log: Logger;
  readonly warnings: Warnings;
  readonly alarms: Alarms;
  readonly answeredLate = new Set<Dpid>();
  readonly flusher = new Flusher();
  readonly store: StateStore;
  readonly source: PolicySource;
  readonly kinds: readonly DeviceKind[];
  readonly companions: () => readonly Companion[];
  readonly guestTls: ConnectionOptions;
  readonly failures = new Failures((dpid) => this.#byDpid.get(dpid)?.reassign());
  readonly counters = { reloads: 0, failedReloads: 0, connections: 0, turnedAway: 0, lastReloadMs: 0 };
  settings: Settings;
  policy: Policy;
  #ids: ReadonlyMap<string, number> = new Map();
  readonly #sessions = new Set<Session>();
  readonly #byDpid = new Map<Dpid, Session>();
  readonly #observers = new Set<(event: ProxyEvent) => void>();
  readonly #tracers = new Map<string, number>();
  readonly #coordinator: Coordinator | undefined;
  readonly #duplicates: Duplicates;
  readonly #audits = new AuditRounds(() => this.switches);
  readonly #timer: NodeJS.Timeout;
  #inProcess: InProcessControllers | undefined;
  #ticks = 0;
  #ticking = false;
  #tickedAt = now();
  #excused = false;

  constructor({ settings, source, store, log, guestTls, coordinator, kinds, companions }: ProxyParts) {
    this.#coordinator = coordinator;
    this.settings = settings;
    this.source = source;
    this.store = store;
    this.log = log;
    this.warnings = new Warnings(log);
    this.alarms = new Alarms(this.warnings, (event) => this.report(event));
    this.#duplicates = new Duplicates(
      { get: (dpid) => this.#byDpid.get(dpid), admit: (session, dpid) => this.#admit(session, dpid) },
      this.alarms,
      proxyMark(store.secret),
    );
    this.guestTls = guestTls ?? {};
    this.kinds = kinds ?? [];
    this.companions = companions ?? (() => []);
    this.policy = source.policy;
    this.#adopt(source.policy);
    source.watch(
      () => this.#reloaded(),
      (policy) => this.#prepare(policy),
    );
    // Timers run before the sockets are read. After a stall, answers may be waiting there.
    this.#timer = setInterval(() => setImmediate(() => void inTurns(this.#tick())), TICK_MS);
  }

  /** The switches that are being served. */
  get switches(): Session[] {
    return [...this.#byDpid.values()].filter((session) => session.ready);
  }

  switch(dpid: Dpid): Session | undefined {
    const session = this.#byDpid.get(dpid);
    return session?.ready ? session : undefined;
  }

  /** Whether the switch has a session, which may still be taking it over. */
  isConnected(dpid: Dpid): boolean {
    return this.#byDpid.has(dpid);
  }

  /** Starts the in-process controllers. Call it before the first switch connects. */
  host(controllers: InProcessControllers): void {
    this.#inProcess = controllers;
    controllers.sync();
  }

  /** Takes a new connection from a switch. */
  accept(stream: Duplex, peer: string, vouchedFor = false): void {
    this.counters.connections++;
    if (
      this.#sessions.size < LIMITS.switches &&
      this.#sessions.size - this.#byDpid.size < LIMITS.handshakes
    ) {
      return void this.#sessions.add(new Session(stream, peer, this, vouchedFor));
    }
    this.counters.turnedAway++;
    this.warnings.warn('busy', { peer }, 'too many switch connections; turned one away');
    stream.destroy();
  }

  /** Calls `observer` with each event, from inside the proxy's own work. Returns what unsubscribes. */
  observe(observer: (event: ProxyEvent) => void): () => void {
    this.#observers.add(observer);
    return () => this.#observers.delete(observer);
  }

  /** Turns on `trace` events for a slice, which takes it off the hot path. Returns what turns them off. */
  trace(slice: string): () => void {
    const count = (change: number) => {
      const tracers = (this.#tracers.get(slice) ?? 0) + change;
      if (tracers > 0) this.#tracers.set(slice, tracers);
      else this.#tracers.delete(slice);
      for (const { datapath } of this.#sessions) {
        const virtual = datapath?.slices.get(slice);
        if (virtual) virtual.traced = tracers > 0;
      }
    };
    count(1);
    return () => count(-1);
  }

  /** Takes new per-switch settings. A switch's strategy changes only when it reconnects. */
  reconfigure(settings: Settings): void {
    this.settings = settings;
    for (const session of this.#byDpid.values()) session.reassign();
  }

  /** Closes every connection, and leaves the switches forwarding. */
  async close(): Promise<void> {
    await this.#coordinator?.leave();
    clearInterval(this.#timer);
    this.source.close();
    await this.#inProcess?.close();
    for (const session of this.#sessions) session.channel.close('the proxy is stopping');
    this.store.close();
  }

  assignment(dpid: Dpid): Assignment {
    return {
      ownership: this.policy.on(dpid),
      settings: this.settings.forSwitch(dpid),
      sliceId: (name) => this.#ids.get(name)!,
      failed: (name) => this.failures.get(name, dpid),
    };
  }

  report(event: ProxyEvent): void {
    for (const observer of this.#observers) observer(event);
  }

  traced(slice: string): boolean {
    return this.#tracers.has(slice);
  }

  attachInProcess(slice: string, stream: Duplex): void {
    if (this.#inProcess) this.#inProcess.attach(slice, stream);
    else stream.destroy();
  }

  identified(session: Session): void {
    this.#duplicates.claim(session);
  }

  ended(session: Session): void {
    this.#duplicates.ended(session);
    this.#sessions.delete(session);
    if (session.dpid !== undefined && this.#byDpid.get(session.dpid) === session)
      this.#byDpid.delete(session.dpid);
    this.#coordinator?.ended(session);
  }

  #admit(session: Session, dpid: Dpid): void {
    this.#byDpid.set(dpid, session);
    this.alarms.clear({ kind: 'not_served', dpid });
    if (this.#coordinator) this.#coordinator.offer(session);
    else session.takeOver();
  }

  /** Works out ahead what the switches will need, so that `#adopt` is short. */
  *#prepare(policy: Policy): Work {
    const ids = assignSliceIds(
      this.#ids,
      policy.slices.map((slice) => slice.name),
    );
    const sliceId = (name: string) => ids.get(name)!;
    // The second pass is quick, but for a switch that was taken over or changed during the first.
    for (let pass = 0; pass < 2; pass++) {
      for (const [dpid, session] of this.#byDpid) {
        yield* session.prepare({ ...this.assignment(dpid), ownership: policy.on(dpid), sliceId });
        yield;
      }
    }
  }

  #adopt(policy: Policy): void {
    this.#ids = this.store.sliceIds(policy.slices.map((slice) => slice.name));
    this.policy = policy;
    this.#inProcess?.sync();
    for (const session of this.#byDpid.values()) session.reassign();
  }

  #reloaded(): void {
    const { faults, policy } = this.source;
    if (faults.length === 0) {
      const started = now();
      this.#adopt(policy);
      this.counters.reloads++;
      this.counters.lastReloadMs = now() - started;
      this.log.info({ slices: policy.slices.length }, 'policy reloaded');
    } else {
      this.counters.failedReloads++;
      this.log.error(`the slice files are not valid, so the last good policy stays:\n${faults.join('\n')}`);
    }
    this.report({ type: 'policy', valid: faults.length === 0, faults });
  }

  /** It takes 10 ms for 1,000 switches, and so goes in turns. One that is due before the last has ended is left out. */
  *#tick(): Work {
    if (this.#ticking) return;
    const time = now();
    // After a stall, the peers get one tick to show that they are there.
    this.#excused = !this.#excused && time - this.#tickedAt > STALL_MS;
    this.#tickedAt = time;
    if (this.#excused) return;
    this.#ticking = true;
    for (const session of this.#sessions) {
      session.tick(time);
      yield;
    }
    this.#duplicates.tick(time);
    this.#audits.tick(time);
    if (++this.#ticks % TICKS_PER_SHORTFALL_CHECK === 0) {
      for (const session of this.switches) {
        if (session.ready) session.tellShortfalls();
        yield;
      }
    }
    this.#ticking = false;
  }
}
