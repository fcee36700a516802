import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';
import { decode, MessageType13, OF10 } from '@flowprism/openflow';
import type { Message } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { Channel } from '../connections/channel.ts';
import type { Receiver } from '../connections/channel.ts';
import { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { Assignment, DatapathHost } from '../../engine/datapath/datapath.ts';
import type { DeviceKind } from '../../engine/dispatch/sliced-datapath.ts';
import type { Shortfall } from '../../engine/virtual/driver.ts';
import { Handshake } from '../../engine/datapath/handshake.ts';
import { canBeListed } from '../../engine/datapath/facts.ts';
import type { SwitchFacts } from '../../engine/datapath/facts.ts';
import { Unservable } from '../../engine/refusal.ts';
import { FlowDriver } from '../../engine/dispatch/flow-driver.ts';
import { attempt } from '../../engine/refusal.ts';
import { LIMITS } from '../../engine/limits.ts';
import type { Logger } from '../log.ts';
import { Journal } from '../../engine/journal/journal.ts';
import type { JournalSink } from '../../engine/journal/journal.ts';
import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';
import type { Work } from '../../engine/work.ts';
import type { Companion } from './companion.ts';
import type { SessionContext } from './context.ts';
import { discarding, preread } from './sinks.ts';
import { SliceConnections } from './slice-connections.ts';

/** Keeps track of the sessions. */
export interface SessionOwner extends SessionContext {
  /** The session knows its datapath id; unless another has a better claim to it, this one is taken over. */
  identified(session: Session): void;
  ended(session: Session): void;
}

/** One switch's connection, from its handshake to its end, with the sockets and timers that its datapath needs. */
export class Session implements Receiver {
  readonly channel: Channel;
  readonly connectedAt = new Date();
  /** It comes through another node, which has checked its certificate. */
  readonly vouchedFor: boolean;
  dpid: Dpid | undefined;
  /** Set for a device that is not a flow switch. */
  kind: DeviceKind | undefined;
  /** Hears the switch between the handshake and `takeOver`. */
  standby: ((message: Message) => void) | undefined;
  /** Set by `takeOver`. Guests are served only once `ready`. */
  datapath: SlicedDatapath | undefined;
  ready = false;
  readonly #context: SessionOwner;
  readonly #connections = new Map<string, SliceConnections>();
  readonly #companions: readonly Companion[];
  #log: Logger;
  #handshake: Handshake | undefined;
  /** The journal, while the switch has been given to this session and its handshake is not over. */
  #waitingSink: JournalSink | undefined;
  #tickedAt = now();
  /** Since the handshake's last answer, the take-over or the call to `retire`. */
  #waited: Millis = 0;
  #cancelWake = () => {};
  #wakeAt: Millis = Infinity;
  #told = new Set<string>();
  #retiring: string | undefined;
  #closed = false;

  constructor(stream: Duplex, peer: string, context: SessionOwner, vouchedFor: boolean) {
    this.vouchedFor = vouchedFor;
    this.#context = context;
    this.#companions = context.companions();
    this.#log = context.log.child({ peer });
    this.channel = new Channel(stream, peer, this, context);
  }

  get shortfalls(): readonly Shortfall[] {
    return [
      ...(this.datapath?.driver.shortfalls() ?? []),
      ...this.#companions.flatMap((each) => each.shortfalls),
    ];
  }

  /** What the switch has said of itself so far, once it has sent its features. */
  get facts(): SwitchFacts | undefined {
    return this.#handshake?.identified ? this.#handshake.facts() : undefined;
  }

  /** What the proxy needs of the switch before it can serve it. A switch that waits for the proxy owes nothing. */
  get #awaited(): string | undefined {
    if (this.datapath) return this.ready ? undefined : 'a list of what it holds, or a barrier reply';
    const owing = this.dpid === undefined || this.#waitingSink;
    return owing && !this.#handshake?.complete ? (this.#handshake?.awaited ?? 'HELLO') : undefined;
  }

  opened(): void {
    this.#handshake = new Handshake(this.channel.outbox);
  }

  message(view: DataView, bytes: Buffer, start: number, length: number, time: Millis): void {
    const { datapath } = this;
    if (!datapath && view.getUint8(start + 1) === MessageType13.PACKET_IN) return;
    if (!datapath) return this.#greet(bytes.subarray(start, start + length));
    if (datapath.facts.guessed && this.#answersLate(view, start)) return;
    try {
      datapath.receive(view, start, time);
    } catch (error) {
      if (!(error instanceof Unservable)) throw error;
      this.#refuse(error.message);
    }
  }

  drained(): void {
    this.#wake(0);
  }

  /** Does ahead what would make `reassign` slow, if it found this assignment. */
  *prepare(assignment: Assignment): Work {
    const work = this.datapath?.driver.prepare?.(assignment);
    if (work) yield* this.#guarded(work);
  }

  /** Applies the present policy and settings. */
  reassign(): void {
    this.#guard(() => {
      if (this.#retiring || (this.dpid && !this.#provesToBe(this.dpid))) return;
      this.datapath?.assign(
        this.#context.assignment(this.datapath.dpid),
        () => this.ready && !this.#retiring && this.#serve(),
      );
    });
  }

  tick(time: Millis): void {
    this.#guard(() => {
      this.channel.tick(time);
      this.#waited += Math.min(time - this.#tickedAt, LIMITS.tickGapMs);
      this.#tickedAt = time;
      if (!this.#closed) this.#checkPatience();
      if (this.#closed) return;
      this.datapath?.tick();
      for (const connections of this.#connections.values()) connections.tick(time);
    });
  }

  /** Logs each shortfall when it first appears. */
  tellShortfalls(): void {
    const lines = new Map(this.shortfalls.map((shortfall) => [JSON.stringify(shortfall), shortfall]));
    for (const [line, { reason, ...fields }] of lines) {
      if (!this.#told.has(line)) this.#log.warn(fields, `cannot enforce ${fields.limit}: ${reason}`);
    }
    this.#told = new Set(lines.keys());
  }

  /** Starts to serve the switch: recovers its tables, then lets the guests in. */
  takeOver(sink?: JournalSink): void {
    this.#guard(() => {
      const journal = preread(sink ?? this.#context.store.openJournal(this.dpid!));
      const facts = this.#handshake!.facts();
      if (this.kind || canBeListed(facts)) return this.#drive(journal.sink);
      if (!journal.used) return this.#drive(discarding(journal.sink));
      this.#waitingSink = journal.sink;
      this.#resume();
    });
  }

  /** Sends the guests away, and ends the connection once the switch has done all that they asked. */
  retire(reason: string): void {
    const { datapath } = this;
    if (!datapath || !this.ready) return this.channel.close(reason);
    this.#retiring = reason;
    this.#waited = 0;
    for (const connections of this.#connections.values()) connections.stop();
    for (const slice of datapath.slices.values()) slice.close(reason);
    datapath.transactions(0).barrier(() => this.channel.close(reason));
  }

  closed(reason: string): void {
    const { datapath, dpid } = this;
    this.#closed = true;
    this.#waitingSink?.close();
    this.#cancelWake();
    for (const companion of this.#companions) companion.close();
    for (const connections of this.#connections.values()) connections.stop();
    datapath?.close(`the switch is gone: ${reason}`);
    for (const connections of this.#connections.values()) connections.close('the switch is gone');
    datapath?.journal.close();
    this.#context.ended(this);
    if (this.#awaited) this.#notServed(reason);
    if (dpid === undefined) {
      return this.#context.warnings.warn(
        'handshake',
        { peer: this.channel.peer },
        `a switch failed to connect: ${reason}`,
      );
    }
    this.#log.info({ peer: this.channel.peer, reason }, 'switch disconnected');
    if (this.ready) this.#context.report({ type: 'switch', dpid, connected: false, reason });
    this.ready = false;
  }

  /** Takes a message that comes before there is a datapath. */
  #greet(bytes: Buffer): void {
    const handshake = this.#handshake!;
    const { answers } = handshake;
    const message = attempt(() => decode(this.channel.outbox.version, Buffer.from(bytes)));
    if (message) handshake.receive(message);
    else handshake.garbled(bytes.readUInt32BE(4));
    if (handshake.answers !== answers) this.#waited = 0;
    if (handshake.failure) this.channel.close(handshake.failure);
    else if (this.#waitingSink) this.#guard(() => this.#resume());
    else if (this.dpid !== undefined) return message && this.standby?.(message);
    else if (handshake.complete) this.#identify(handshake);
  }

  /** A switch with a journal holds slices' rules, so it is served only on its own word. */
  #resume(): void {
    const facts = this.#handshake!.facts();
    if (canBeListed(facts)) return this.#drive(this.#waitingSink!);
    if (facts.guessed) return;
    this.#refuse(
      'it refuses to list its flows, so its journal cannot be checked; what it holds is left as it is',
    );
  }

  /** Ends the connection if the switch answers what it was thought to ignore. */
  #answersLate(view: DataView, start: number): boolean {
    const packet = view.getUint8(start + 1) === MessageType13.PACKET_IN;
    if (packet || !this.#handshake!.asked(view.getUint32(start + 4))) return false;
    const { answeredLate } = this.#context;
    if (answeredLate.size < LIMITS.switches) answeredLate.add(this.dpid!);
    this.#refuse('it answered after all; at its next connection the proxy will wait for it');
    return true;
  }

  #checkPatience(): void {
    const [handshake, waited, awaited] = [this.#handshake, this.#waited, this.#awaited];
    if (this.#retiring && waited > LIMITS.retireMs) {
      this.#log.warn('hanging up, though the switch has not confirmed the last requests');
      return this.channel.close(this.#retiring);
    }
    if (!awaited) return;
    const mayGuess =
      this.dpid === undefined && handshake?.skipsRequests && waited >= LIMITS.optionalRequestMs;
    if (mayGuess && !this.#context.answeredLate.has(handshake.facts().dpid)) this.#identify(handshake);
    // A datapath's own questions have their own deadlines.
    else if (waited > LIMITS.answerMs && !this.datapath) this.channel.close(`it did not send ${awaited}`);
    else if (waited > LIMITS.slowMs) this.#notServed(`waiting for ${awaited}`);
  }

  #refuse(reason: string): void {
    this.#notServed(reason);
    this.channel.close(reason);
  }

  #notServed(reason: string): void {
    const { facts } = this;
    if (facts?.features.auxiliaryId !== 0) return;
    const { dpid } = facts;
    this.#context.alarms.raise({
      kind: 'not_served',
      dpid,
      message: `switch ${dpid} is not served: ${reason}`,
    });
  }

  #identify(handshake: Handshake): void {
    const context = this.#context;
    if (this.dpid !== undefined || this.#closed) return;
    const facts = handshake.facts();
    const { dpid } = facts;
    if (facts.features.auxiliaryId !== 0)
      return this.channel.close('auxiliary connections are not supported');
    if (!this.#provesToBe(dpid)) return;
    this.dpid = dpid;
    this.#log = context.log.child({ dpid });
    this.kind = context.kinds.find((each) => each.claims(facts));
    context.identified(this);
  }

  /** Ends the connection if the datapath id is pinned to a certificate that it did not show. */
  #provesToBe(dpid: Dpid): boolean {
    const { stream } = this.channel;
    const pinned = !this.vouchedFor && this.#context.assignment(dpid).settings.certificate;
    if (!pinned || (stream instanceof TLSSocket && stream.getPeerCertificate().fingerprint256 === pinned))
      return true;
    this.channel.close(`its certificate is not the one pinned to ${dpid}`);
    return false;
  }

  #drive(sink: JournalSink): void {
    const context = this.#context;
    const facts = this.#handshake!.facts();
    const { dpid } = facts;
    this.#waitingSink = undefined;
    if (facts.guessed)
      this.#log.warn(
        { unanswered: this.#handshake!.awaited },
        'the switch skips requests; serving it on its features',
      );
    const host: DatapathHost = {
      log: this.#log,
      secret: context.store.secret,
      clock: now,
      wake: (delay) => this.#wake(delay),
      soon: (action) => setImmediate(action),
      report: (event) => context.report(event),
      traced: (slice) => context.traced(slice),
    };
    const journal = new Journal(sink, (flush) => context.flusher.journal(flush));
    const parts = { facts, link: this.channel, host, journal };
    const datapath = new SlicedDatapath(
      parts,
      context.assignment(dpid),
      (made) => this.kind?.drive(made) ?? new FlowDriver(made),
    );
    this.datapath = datapath;
    this.channel.outbox.startMarking();
    this.#waited = 0;
    datapath.driver.start(() => {
      if (this.#closed) return;
      const { name: strategy, reason: because } = datapath.driver;
      const version = facts.version === OF10 ? '1.0' : '1.3';
      this.ready = true;
      context.alarms.clear({ kind: 'not_served', dpid });
      this.#serve();
      this.#log.info({ peer: this.channel.peer, version, strategy, because }, 'switch connected');
      context.report({ type: 'switch', dpid, connected: true });
    });
  }

  /** Makes the guests' connections and the companions match the slices. */
  #serve(): void {
    const datapath = this.datapath!;
    for (const [name, connections] of this.#connections) {
      const slice = datapath.slices.get(name);
      if (slice === connections.slice && !slice.failed?.isAll) continue;
      this.#connections.delete(name);
      connections.close(slice ? 'a simulated failure of the switch' : 'the slice no longer has this switch');
    }
    for (const [name, slice] of datapath.slices) {
      if (slice.failed?.isAll) continue;
      const connections =
        this.#connections.get(name) ??
        new SliceConnections(datapath, slice, this.#context, () => this.#wake(0));
      this.#connections.set(name, connections);
      connections.dial();
    }
    for (const companion of this.#companions) companion.follow(datapath);
    this.tellShortfalls();
  }

  #wake(delay: Millis): void {
    const at = now() + delay;
    if (at >= this.#wakeAt || this.#closed) return;
    this.#cancelWake();
    this.#wakeAt = at;
    const fire = () => {
      this.#wakeAt = Infinity;
      this.#guard(() => this.datapath?.wake());
    };
    if (delay === 0) {
      const immediate = setImmediate(fire);
      this.#cancelWake = () => clearImmediate(immediate);
    } else {
      const timer = setTimeout(fire, Math.min(Math.ceil(delay), 1000));
      this.#cancelWake = () => clearTimeout(timer);
    }
  }

  *#guarded(work: Work): Work {
    for (;;) {
      let step: ReturnType<Work['next']> | undefined;
      this.#guard(() => (step = work.next()));
      if (!step || step.done) return;
      yield step.value;
    }
  }

  /** Whatever goes wrong with one switch ends that switch's session alone; it reconnects and is recovered. */
  #guard(work: () => unknown): void {
    try {
      if (!this.#closed) work();
    } catch (error) {
      if (error instanceof Unservable) return this.#refuse(error.message);
      this.#log.error({ err: error }, 'cannot serve the switch');
      this.channel.close(error instanceof Error ? error.message : String(error));
    }
  }
}
