import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';
import { decode, MessageType13, OF10 } from '@flowprism/openflow';
import type { Message } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { SliceQueues } from '../bandwidth/slice-queues.ts';
import { Channel } from '../connections/channel.ts';
import type { Receiver } from '../connections/channel.ts';
import { Datapath } from '../datapath/datapath.ts';
import type { DatapathHost } from '../datapath/datapath.ts';
import type { DeviceKind, Shortfall } from '../datapath/driver.ts';
import { Handshake } from '../datapath/handshake.ts';
import { FlowDriver } from '../flows/flow-driver.ts';
import { attempt } from '../flows/tenant.ts';
import { LIMITS } from '../limits.ts';
import type { Logger } from '../log.ts';
import { Journal } from '../state/journal.ts';
import type { JournalSink } from '../state/journal.ts';
import { now } from '../time.ts';
import type { Millis } from '../time.ts';
import type { SessionContext } from './context.ts';
import { SliceConnections } from './slice-connections.ts';

/** How long a switch may take to finish what a retiring session sent it. */
const RETIRE_MS = 1_000;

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
  datapath: Datapath | undefined;
  ready = false;
  readonly #context: SessionContext;
  readonly #connections = new Map<string, SliceConnections>();
  readonly #queues = new SliceQueues();
  #log: Logger;
  #handshake: Handshake | undefined;
  #handshakeTimer: NodeJS.Timeout | undefined;
  #cancelWake = () => {};
  #wakeAt: Millis = Infinity;
  #told = new Set<string>();
  #retiring = false;
  #closed = false;

  constructor(stream: Duplex, peer: string, context: SessionContext, vouchedFor: boolean) {
    this.vouchedFor = vouchedFor;
    this.#context = context;
    this.#log = context.log.child({ peer });
    this.channel = new Channel(stream, peer, this, context);
  }

  get shortfalls(): readonly Shortfall[] {
    return [...(this.datapath?.driver.shortfalls() ?? []), ...this.#queues.shortfalls];
  }

  opened(): void {
    this.#handshake = new Handshake(this.channel.outbox);
  }

  message(view: DataView, bytes: Buffer, start: number, length: number, time: Millis): void {
    if (this.datapath) return this.datapath.receive(view, bytes, start, length, time);
    if (view.getUint8(start + 1) === MessageType13.PACKET_IN) return;
    const handshake = this.#handshake!;
    const message = attempt(() =>
      decode(this.channel.outbox.version, Buffer.from(bytes.subarray(start, start + length))),
    );
    if (message) handshake.receive(message);
    if (this.dpid !== undefined) return message && this.standby?.(message);
    if (handshake.complete) return this.#identify(handshake);
    if (!handshake.identified) return;
    this.#handshakeTimer ??= setTimeout(() => {
      // After the sockets have been read once more, in case it was the proxy that was slow.
      setImmediate(() => this.#guard(() => handshake.willComplete || this.#identify(handshake)));
    }, LIMITS.optionalRequestMs);
  }

  drained(): void {
    this.#wake(0);
  }

  /** Applies the present policy and settings. */
  reassign(): void {
    this.#guard(() => {
      if (this.#retiring || (this.dpid && !this.#provesToBe(this.dpid))) return;
      this.datapath?.assign(this.#context.assignment(this.datapath.dpid));
      if (this.ready) this.#serve();
    });
  }

  tick(time: Millis): void {
    this.#guard(() => {
      this.channel.tick(time);
      if (!this.dpid && time - this.connectedAt.getTime() > LIMITS.handshakeMs && !this.#closed) {
        if (this.#handshake?.identified) this.#identify(this.#handshake);
        else this.channel.close('the switch did not send its features');
      }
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
    this.#guard(() => this.#drive(sink ?? this.#context.store.openJournal(this.dpid!)));
  }

  /** Sends the guests away, and ends the connection once the switch has done all that they asked. */
  retire(reason: string): void {
    const { datapath } = this;
    if (!datapath || !this.ready) return this.channel.close(reason);
    this.#retiring = true;
    for (const connections of this.#connections.values()) connections.stop();
    for (const slice of datapath.slices.values()) slice.close(reason);
    datapath.lane(0).barrier(() => this.channel.close(reason));
    setTimeout(() => this.channel.close(reason), RETIRE_MS).unref();
  }

  closed(reason: string): void {
    const { datapath, dpid } = this;
    this.#closed = true;
    clearTimeout(this.#handshakeTimer);
    this.#cancelWake();
    this.#queues.close();
    for (const connections of this.#connections.values()) connections.stop();
    datapath?.close(`the switch is gone: ${reason}`);
    for (const connections of this.#connections.values()) connections.close('the switch is gone');
    datapath?.journal.close();
    this.#context.ended(this);
    if (dpid === undefined) {
      return this.#context.warnings.warn(
        'handshake',
        { peer: this.channel.peer },
        `a switch failed to connect: ${reason}`,
      );
    }
    this.#log.info({ reason }, 'switch disconnected');
    if (this.ready) this.#context.report({ type: 'switch', dpid, connected: false, reason });
    this.ready = false;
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
    context.identified(this, dpid);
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
    const host: DatapathHost = {
      log: this.#log,
      secret: context.store.secret,
      clock: now,
      wake: (delay) => this.#wake(delay),
      report: (event) => context.report(event),
      traced: (slice) => context.traced(slice),
    };
    const journal = new Journal(sink, (flush) => context.flusher.journal(flush));
    const parts = { facts, link: this.channel, host, journal };
    const datapath = new Datapath(
      parts,
      context.assignment(dpid),
      (made) => this.kind?.drive(made) ?? new FlowDriver(made),
    );
    this.datapath = datapath;
    datapath.driver.start(() => {
      if (this.#closed) return;
      const { name: strategy, reason: because } = datapath.driver;
      const version = facts.version === OF10 ? '1.0' : '1.3';
      this.ready = true;
      this.#serve();
      this.#log.info({ peer: this.channel.peer, version, strategy, because }, 'switch connected');
      context.report({ type: 'switch', dpid, connected: true });
    });
  }

  /** Makes the guests' connections and the switch's queues match the slices. */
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
        this.#connections.get(name) ?? new SliceConnections(slice, this.#context, () => this.#wake(0));
      this.#connections.set(name, connections);
      connections.dial();
    }
    this.#queues.follow(datapath);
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

  /** Whatever goes wrong with one switch ends that switch's session alone; it reconnects and is recovered. */
  #guard(work: () => unknown): void {
    try {
      if (!this.#closed) work();
    } catch (error) {
      this.#log.error({ err: error }, 'cannot serve the switch');
      this.channel.close(error instanceof Error ? error.message : String(error));
    }
  }
}
