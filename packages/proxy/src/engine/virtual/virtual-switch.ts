import { decode, describe, OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind, Message } from '@flowprism/openflow';
import type { PortSet, Share } from '@flowprism/policy';
import type { Datapath } from '../datapath/datapath.ts';
import type { Transactions } from '../datapath/transactions.ts';
import { TokenBucket } from '../datapath/token-bucket.ts';
import { LIMITS } from '../limits.ts';
import { outcome, Refusal } from '../refusal.ts';
import type { Link } from '../wire/outbox.ts';
import { awaiting, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { Guest } from './guest.ts';
import type { GuestSlice } from './guest.ts';
import { VirtualPorts } from './ports.ts';
import { Roles } from './roles.ts';

/** A request bucket holds this many seconds of its rate. */
export const BURST_SECONDS = 0.1;

/** What a slice holds on one switch. `flows` counts entries on the switch, `rules` what the guest wrote. */
export interface Usage {
  readonly flows: number;
  readonly rules: number;
  readonly groups: number;
  readonly meters: number;
}

/** What a virtual switch needs from the driver and the scheduler. */
export interface SliceHost {
  joined(guest: Guest): void;
  left(guest: Guest): void;
  purge(slice: VirtualSwitch): void;
  usage(slice: VirtualSwitch): Usage;
  /** The slice may have something to do. */
  schedule(slice: VirtualSwitch): void;
  /** Charges the slice for a message that the proxy sends on its behalf, if it can pay now. */
  afford(slice: VirtualSwitch): boolean;
}

/** One slice's view of one switch, shared by all the slice's connections to it. */
export class VirtualSwitch implements GuestSlice {
  readonly datapath: Datapath;
  readonly host: SliceHost;
  readonly name: string;
  readonly id: number;
  readonly transactions: Transactions;
  readonly ports: VirtualPorts;
  readonly roles = new Roles();
  /** Requests that take more than one step. The slice's next ones wait for them, and the scheduler times each step. */
  readonly work = new WorkQueue(
    {
      isOver: () => true,
      later: (resume) => {
        this.nextStep = resume;
        this.host.schedule(this);
      },
    },
    () => this.host.schedule(this),
  );
  /** Plain numbers, read at scrape time. */
  readonly counters = {
    messages: 0,
    delayed: 0,
    packetIns: 0,
    packetInsLimited: 0,
    packetInsCongested: 0,
    packetInsUnheard: 0,
    dropRules: 0,
    softwareForwarded: 0,
    evicted: 0,
    guestsDropped: 0,
    refusals: new Map<ErrorKind, number>(),
  };
  share: Share;
  /** Ports with a simulated failure. */
  failed: PortSet | undefined;
  guests: readonly Guest[] = [];
  requests: TokenBucket | undefined;
  nextStep: (() => void) | undefined;
  /** The proxy is moving the slice's entries, so nothing else may change them. */
  frozen = false;
  /** Rotates the slice's turns among its connections. */
  turns = 0;
  traced = false;
  closed = false;

  constructor(datapath: Datapath, host: SliceHost, id: number, share: Share) {
    this.datapath = datapath;
    this.host = host;
    this.name = share.slice.name;
    this.id = id;
    this.share = share;
    this.transactions = datapath.transactions(id);
    this.ports = new VirtualPorts(datapath.journal.slice(id, this.name).notes('port'));
  }

  get usage(): Usage {
    return this.host.usage(this);
  }

  configure(share: Share, failed: PortSet | undefined): void {
    this.share = share;
    this.failed = failed;
    this.traced = this.datapath.host.traced(this.name);
    this.requests = TokenBucket.retune(this.requests, share.slice.limits.messagesPerSecond, BURST_SECONDS);
    this.refreshPorts();
  }

  refreshPorts(): void {
    for (const change of this.ports.refresh(this.datapath.ports, this.share.ports, this.failed)) {
      for (const guest of this.guests) {
        if (guest.wants('portStatus', change.reason) && guest.canName(change.port.port)) guest.send(change);
      }
    }
  }

  attach(link: Link, management: boolean): Guest {
    const guest = new Guest(this, link, management);
    this.guests = [...this.guests, guest];
    this.host.joined(guest);
    return guest;
  }

  /** The connection ended. What the guest had already sent is still carried out. */
  detach(guest: Guest): void {
    guest.closed = true;
    if (guest.delayedBytes === 0) this.remove(guest);
  }

  remove(guest: Guest): void {
    if (!this.guests.includes(guest)) return;
    guest.closed = true;
    this.guests = this.guests.filter((other) => other !== guest);
    if (this.closed) return;
    this.host.left(guest);
    const isController = (each: Guest) => each.confirmed && !each.management;
    const wasLast = isController(guest) && !this.guests.some(isController);
    if (wasLast && this.share.slice.onDisconnect === 'purge') this.host.purge(this);
  }

  /** Carries out a request that may take several turns, or have to wait for the switch. */
  perform(guest: Guest, raw: Buffer, work: Work): void {
    this.work.run(this.#guarded(guest, raw, work));
  }

  /** Waits until the switch has accepted or refused all that the slice has sent, and the refused has been undone. */
  *confirmed(): Work {
    if (this.transactions.unconfirmed === 0) return;
    yield* awaiting((done) => this.transactions.barrier(done));
    yield;
  }

  /** Answers a request that threw. If it is malformed as well, that is what the guest is told. */
  fail(guest: Guest, error: unknown, raw: Buffer): void {
    if (!(error instanceof OpenFlowError)) {
      // A fault of the proxy's own must cost no other connection.
      this.datapath.host.log.error({ slice: this.name, err: error }, 'internal error');
      return this.#drop(guest, 'an internal error');
    }
    const message = raw[0] === guest.version ? outcome(() => decode(guest.version, raw)) : error;
    if (!(message instanceof OpenFlowError)) return this.refuse(guest, 'proxy', error, raw, message);
    this.refuse(guest, 'proxy', message, raw);
    if (!guest.malformed.take(this.datapath.now)) this.#drop(guest, 'it sends malformed messages');
  }

  refuse(guest: Guest, by: 'proxy' | 'switch', error: OpenFlowError, raw: Buffer, decoded?: Message): void {
    const { dpid, host, warnings } = this.datapath;
    const { kind, message: reason } = error;
    this.counters.refusals.set(kind, (this.counters.refusals.get(kind) ?? 0) + 1);
    const at = error instanceof Refusal ? error.at : undefined;
    const known = decoded ?? outcome(() => decode(guest.version, raw));
    const message =
      known instanceof OpenFlowError
        ? `a message of type ${raw[1]} and ${raw.readUInt16BE(2)} bytes`
        : describe(known);
    host.report({ type: 'refusal', dpid, slice: this.name, by, message, error: kind, reason, at });
    warnings.warn(`${this.name} ${kind}`, { slice: this.name, error: kind, message }, `refused: ${reason}`);
    guest.sendError(kind, raw);
  }

  trace(direction: 'from-guest' | 'to-switch' | 'to-guest', message: Message): void {
    if (!this.traced) return;
    const { dpid, host } = this.datapath;
    host.report({ type: 'trace', dpid, slice: this.name, direction, message: describe(message) });
  }

  tick(): void {
    for (const guest of this.guests) {
      const flooding = this.datapath.now - (guest.floodingSince ?? Infinity);
      if (flooding > LIMITS.floodMs) this.#drop(guest, 'it keeps sending faster than its limit');
    }
  }

  close(reason: string): void {
    this.closed = true;
    this.work.cancel();
    for (const guest of this.guests) guest.drop(reason);
  }

  *#guarded(guest: Guest, raw: Buffer, work: Work): Work {
    try {
      yield* work;
    } catch (error) {
      this.fail(guest, error, raw);
    }
  }

  #drop(guest: Guest, reason: string): void {
    this.counters.guestsDropped++;
    guest.drop(reason);
  }
}
