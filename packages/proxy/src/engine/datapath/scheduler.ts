import { MessageType10, MessageType13, OF10 } from '@flowprism/openflow';
import type { MessageCosts } from '../switch-settings.ts';
import { viewOf } from '../wire/batch.ts';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';
import type { Guest } from '../virtual/guest.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { Datapath } from './datapath.ts';
import { TokenBucket } from './token-bucket.ts';

/** A bucket holds this many seconds of its rate. */
export const BURST_SECONDS = 0.1;
/** What a message costs that never reaches the switch: it is the proxy's time alone. */
const LOCAL_COST = 0.1;

/**
 * Decides when a guest's message is handled. One that cannot go now waits, in order, in its
 * connection's queue; slices with something waiting take turns, one message each.
 */
export class Scheduler {
  readonly #datapath: Datapath;
  /** In the order of their next turn. */
  readonly #waiting = new Set<VirtualSwitch>();
  readonly #postponed = new WeakSet<Guest>();
  #total: TokenBucket | undefined;
  #costs10: number[] = [];
  #costs13: number[] = [];
  #turnStart: Millis = 0;
  #turnOver = false;

  constructor(datapath: Datapath) {
    this.#datapath = datapath;
  }

  configure(): void {
    const { messagesPerSecond, costs } = this.#datapath.settings;
    this.#total = TokenBucket.retune(this.#total, messagesPerSecond, BURST_SECONDS);
    this.#costs10 = costTable(MessageType10, costs);
    this.#costs13 = costTable(MessageType13, costs);
  }

  submit(guest: Guest, view: DataView, bytes: Buffer, start: number, length: number): void {
    const { slice } = guest;
    if (this.#datapath.now !== this.#turnStart) this.#beginTurn();
    const contended = this.#total !== undefined && this.#waiting.size > 0;
    const free = guest.delayedBytes === 0 && !this.#turnOver && !contended;
    if (free && this.#wait(slice) === 0 && !guest.blocked)
      return this.#run(guest, view, bytes, start, length);
    guest.delay(Buffer.from(bytes.subarray(start, start + length)), this.#datapath.now);
    slice.counters.delayed++;
    if (!this.#waiting.has(slice) || guest.delayedBytes === length) this.#datapath.host.wake(0);
    this.#waiting.add(slice);
  }

  /** Makes the message in hand the slice's next again. */
  postpone(guest: Guest, message: Buffer): void {
    guest.putBack(message);
    this.#postponed.add(guest);
    this.#waiting.add(guest.slice);
    this.#datapath.host.wake(0);
  }

  /** Charges the slice for a message that the proxy sends on its behalf, if it can pay now. */
  afford(slice: VirtualSwitch): boolean {
    if (this.#wait(slice) > 0) return false;
    this.#charge(slice, this.#datapath.settings.costs.packet_out);
    return true;
  }

  /** Handles what may go now, and asks to be woken for the rest. */
  pump(): void {
    if (this.#waiting.size === 0) return;
    this.#beginTurn();
    let soonest = Infinity;
    for (let served = true; served && !this.#turnOver;) {
      served = false;
      soonest = Infinity;
      for (const slice of [...this.#waiting]) {
        const wait = this.#turnOver ? Infinity : this.#serve(slice);
        if (wait === 0) served = true;
        else soonest = Math.min(soonest, wait);
      }
    }
    if (this.#turnOver) soonest = 0;
    if (soonest < Infinity) this.#datapath.host.wake(soonest);
  }

  /** Gives the slice one message, or says how long it must wait: Infinity is until something happens. */
  #serve(slice: VirtualSwitch): Millis {
    const queued = slice.guests.filter((guest) => guest.delayedBytes > 0);
    if (queued.length === 0) this.#waiting.delete(slice);
    const ready = queued.filter((guest) => !guest.blocked);
    const wait = ready.length === 0 ? Infinity : this.#wait(slice);
    if (wait > 0) return wait;
    const guest = ready.find((each) => this.#postponed.delete(each)) ?? ready[slice.turns++ % ready.length]!;
    const message = guest.nextDelayed();
    this.#waiting.delete(slice);
    this.#waiting.add(slice);
    this.#run(guest, viewOf(message), message, 0, message.length);
    if (guest.closed && guest.delayedBytes === 0) slice.remove(guest);
    return 0;
  }

  #wait(slice: VirtualSwitch): Millis {
    const { outbox, now, writers } = this.#datapath;
    const window = writers > 1 ? LIMITS.unconfirmedShared : LIMITS.unconfirmedAlone;
    if (outbox.waiting > LIMITS.switchCongested || slice.lane.unconfirmed >= window) return Infinity;
    if (slice.lane.paused || slice.lane.openQuestions >= LIMITS.openQuestions) return Infinity;
    return Math.max(slice.requests?.wait(now) ?? 0, this.#total?.wait(now) ?? 0);
  }

  #run(guest: Guest, view: DataView, bytes: Buffer, start: number, length: number): void {
    const { outbox, host } = this.#datapath;
    const before = outbox.messages;
    const decoded = guest.slice.receive(guest, view, bytes, start, length);
    if (guest.slice.requests !== undefined || this.#total !== undefined) {
      // A rule that became twenty entries costs the switch twenty messages.
      const cost = (guest.version === OF10 ? this.#costs10 : this.#costs13)[view.getUint8(start + 1)] ?? 1;
      if (outbox.messages > before) this.#charge(guest.slice, cost * (outbox.messages - before));
      else guest.slice.requests?.spend(LOCAL_COST);
    }
    if (decoded && host.clock() - this.#turnStart > LIMITS.turnMs) this.#turnOver = true;
  }

  #charge(slice: VirtualSwitch, cost: number): void {
    slice.requests?.spend(cost);
    this.#total?.spend(cost);
  }

  #beginTurn(): void {
    this.#turnStart = this.#datapath.now;
    this.#turnOver = false;
  }
}

function costTable(types: Readonly<Record<string, number>>, costs: MessageCosts): number[] {
  const table: number[] = [];
  const byName: Record<string, number> = {
    FLOW_MOD: costs.flow_mod,
    PACKET_OUT: costs.packet_out,
    GROUP_MOD: costs.group_mod,
    METER_MOD: costs.meter_mod,
    STATS_REQUEST: costs.stats,
    MULTIPART_REQUEST: costs.stats,
    BARRIER_REQUEST: costs.barrier,
  };
  for (const [name, type] of Object.entries(types)) table[type] = byName[name] ?? 1;
  return table;
}
