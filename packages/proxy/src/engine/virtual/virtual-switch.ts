import { decode, describe, OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind, Message } from '@flowprism/openflow';
import type { PortSet, Share } from '@flowprism/policy';
import type { Link } from '../wire/outbox.ts';
import type { Datapath } from '../datapath/datapath.ts';
import { Refusal } from '../datapath/events.ts';
import type { Lane } from '../datapath/lane.ts';
import { BURST_SECONDS } from '../datapath/scheduler.ts';
import { TokenBucket } from '../datapath/token-bucket.ts';
import { LIMITS } from '../limits.ts';
import { Guest } from './guest.ts';
import { VirtualPorts } from './ports.ts';
import { canName, handleRequest } from './requests.ts';
import { Roles } from './roles.ts';

class Postponed extends Error {}

/** One slice's view of one switch, shared by all the slice's connections to it. */
export class VirtualSwitch {
  readonly datapath: Datapath;
  readonly name: string;
  readonly id: number;
  readonly lane: Lane;
  readonly ports: VirtualPorts;
  readonly roles = new Roles();
  /** Plain numbers, read at scrape time. */
  readonly counters = {
    messages: 0,
    delayed: 0,
    packetIns: 0,
    packetInsLimited: 0,
    packetInsCongested: 0,
    packetInsUnheard: 0,
    brakes: 0,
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
  /** Rotates the slice's turns among its connections. */
  turns = 0;
  traced = false;
  #closed = false;
  /** The number of the message that last waited for the lane, which the proxy's own requests may keep busy. */
  #awaitedAt = -1;

  constructor(datapath: Datapath, id: number, share: Share) {
    this.datapath = datapath;
    this.name = share.slice.name;
    this.id = id;
    this.share = share;
    this.lane = datapath.lane(id);
    this.ports = new VirtualPorts(datapath.journal.slice(id, this.name).notes('port'));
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
        if (guest.wants('portStatus', change.reason) && canName(guest, change.port.port)) guest.send(change);
      }
    }
  }

  attach(link: Link, management: boolean): Guest {
    const guest = new Guest(this, link, management);
    this.guests = [...this.guests, guest];
    this.datapath.driver.joined(guest);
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
    if (this.#closed) return;
    this.datapath.driver.left(guest);
    const isController = (each: Guest) => each.confirmed && !each.management;
    const wasLast = isController(guest) && !this.guests.some(isController);
    if (wasLast && this.share.slice.onDisconnect === 'purge') this.datapath.driver.purge(this);
  }

  /** Handles one message whose turn has come. Returns whether any of it had to be decoded. */
  receive(guest: Guest, view: DataView, bytes: Buffer, start: number, length: number): boolean {
    this.counters.messages++;
    try {
      const inPlace =
        !this.traced && this.datapath.driver.fromGuestInPlace(guest, view, bytes, start, length);
      if (inPlace !== false) return inPlace !== true;
      this.#handle(guest, Buffer.from(bytes.subarray(start, start + length)));
    } catch (error) {
      // A fault of the proxy's own must cost no other connection.
      this.datapath.host.log.error({ slice: this.name, err: error }, 'internal error');
      this.#drop(guest, 'an internal error');
    }
    return true;
  }

  #handle(guest: Guest, raw: Buffer): void {
    const { outbox } = this.datapath;
    let message: Message | undefined;
    try {
      if (raw[0] !== guest.version)
        throw new OpenFlowError('badRequest.badVersion', 'not the agreed version');
      message = decode(guest.version, raw);
      this.trace('from-guest', message);
      if (this.traced) outbox.tap = (sent) => this.trace('to-switch', sent);
      handleRequest(guest, message, raw);
    } catch (error) {
      if (error instanceof Postponed) {
        this.counters.messages--;
        return this.datapath.scheduler.postpone(guest, raw);
      }
      if (!(error instanceof OpenFlowError)) throw error;
      this.refuse(guest, 'proxy', error, raw, message);
      if (!message && !guest.malformed.take(this.datapath.now))
        this.#drop(guest, 'it sends malformed messages');
    } finally {
      outbox.tap = undefined;
    }
  }

  /**
   * For a message that relies on the books being true; call it before anything is changed. While the switch may yet
   * refuse an earlier request, it throws, and the message is handled again once the switch has answered.
   */
  awaitConfirmation(): void {
    if (this.lane.unconfirmed === 0 || this.#awaitedAt === this.counters.messages) return;
    this.#awaitedAt = this.counters.messages;
    this.lane.pauseUntilConfirmed();
    throw new Postponed();
  }

  /** Passes on the switch's refusal of a request, or its silence. */
  rejected(guest: Guest, kind: ErrorKind | undefined, raw: Buffer): void {
    const reason = kind ? 'the switch refused it' : 'the switch did not answer';
    this.refuse(guest, 'switch', new OpenFlowError(kind ?? 'badRequest.badMultipart', reason), raw);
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
    this.#closed = true;
    for (const guest of this.guests) guest.drop(reason);
  }

  #drop(guest: Guest, reason: string): void {
    this.counters.guestsDropped++;
    guest.drop(reason);
  }

  refuse(guest: Guest, by: 'proxy' | 'switch', error: OpenFlowError, raw: Buffer, decoded?: Message): void {
    const { dpid, host, warnings } = this.datapath;
    const { kind, message: reason } = error;
    this.counters.refusals.set(kind, (this.counters.refusals.get(kind) ?? 0) + 1);
    const at = error instanceof Refusal ? error.at : undefined;
    const message = decoded ? describe(decoded) : describeBytes(guest, raw);
    host.report({ type: 'refusal', dpid, slice: this.name, by, message, error: kind, reason, at });
    warnings.warn(`${this.name} ${kind}`, { slice: this.name, error: kind, message }, `refused: ${reason}`);
    guest.sendError(kind, raw);
  }
}

function describeBytes(guest: Guest, raw: Buffer): string {
  try {
    return describe(decode(guest.version, raw));
  } catch {
    return `a message of type ${raw[1]} and ${raw.readUInt16BE(2)} bytes`;
  }
}
