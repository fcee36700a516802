import { MessageType10, MessageType13, OF10 } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import type { MessageCosts } from '../switch-settings.ts';
import type { Millis } from '../time.ts';
import type { Guest } from '../virtual/guest.ts';
import { BURST_SECONDS } from '../virtual/virtual-switch.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { MUCH_EFFORT } from '../datapath/datapath.ts';
import type { Datapath } from '../datapath/datapath.ts';
import { TokenBucket } from '../datapath/token-bucket.ts';

/** What a message costs that never reaches the switch: it is the proxy's time alone. */
const LOCAL_COST = 0.1;
/** How many waiting messages a slice has handled in a row, where the switch has no budget to share out. */
const RUN = 32;

type Receive = (slice: VirtualSwitch, guest: Guest, view: DataView, start: number) => void;

/**
 * Decides when a guest's message is handled. One that cannot go now waits, in order, in its
 * connection's queue; slices with something waiting take turns. So do the steps of a request that takes several.
 */
export class Scheduler {
  readonly #datapath: Datapath;
  /** In the order of their next turn. */
  readonly #waiting = new Set<VirtualSwitch>();
  readonly #receive: Receive;
  #total: TokenBucket | undefined;
  #costs10: number[] = [];
  #costs13: number[] = [];
  #turnStart: Millis = 0;
  #turnOver = false;

  constructor(datapath: Datapath, receive: Receive) {
    this.#datapath = datapath;
    this.#receive = receive;
  }

  configure(): void {
    const { messagesPerSecond, costs } = this.#datapath.settings;
    this.#total = TokenBucket.retune(this.#total, messagesPerSecond, BURST_SECONDS);
    this.#costs10 = costTable(MessageType10, costs);
    this.#costs13 = costTable(MessageType13, costs);
  }

  submit(slice: VirtualSwitch, guest: Guest, view: DataView, start: number): void {
    if (this.#datapath.now !== this.#turnStart) this.#beginTurn();
    const contended = this.#total !== undefined && this.#waiting.size > 0;
    const free = guest.delayedBytes === 0 && !this.#turnOver && !contended;
    if (free && this.#mayStart(slice, guest)) return this.#run(slice, guest, view, start);
    const first = guest.delayedBytes === 0;
    guest.delay(view, start, this.#datapath.now);
    slice.counters.delayed++;
    if (first) this.schedule(slice);
  }

  schedule(slice: VirtualSwitch): void {
    if (!slice.nextStep && !slice.guests.some((guest) => guest.delayedBytes > 0)) return;
    this.#waiting.add(slice);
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
    if (this.#datapath.now !== this.#turnStart) this.#beginTurn();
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

  /** Gives the slice a step or some messages, or says how long it must wait: Infinity is until something happens. */
  #serve(slice: VirtualSwitch): Millis {
    const { nextStep } = slice;
    const queued = slice.guests.filter((guest) => guest.delayedBytes > 0);
    if (slice.closed || (queued.length === 0 && !nextStep)) this.#waiting.delete(slice);
    const ready = slice.work.size > 0 ? [] : queued.filter(isServable);
    const wait =
      slice.frozen || slice.closed || (ready.length === 0 && !nextStep) ? Infinity : this.#wait(slice);
    if (wait > 0) return wait;
    this.#waiting.delete(slice);
    this.#waiting.add(slice);
    if (nextStep) {
      const sent = this.#begin(slice);
      slice.nextStep = undefined;
      nextStep();
      this.#datapath.effort += MUCH_EFFORT;
      this.#end(slice, sent, this.#datapath.settings.costs.flow_mod, 0);
      return 0;
    }
    const guest = ready[slice.turns++ % ready.length]!;
    let left = this.#total === undefined ? RUN : 1;
    do this.#run(slice, guest, guest.delayed.view, guest.nextDelayed());
    while (guest.tidy() && --left > 0 && !this.#turnOver && this.#mayStart(slice, guest));
    if (guest.closed && guest.delayedBytes === 0) slice.remove(guest);
    return 0;
  }

  #mayStart(slice: VirtualSwitch, guest: Guest): boolean {
    return slice.work.size === 0 && !slice.frozen && isServable(guest) && this.#wait(slice) === 0;
  }

  #wait(slice: VirtualSwitch): Millis {
    const { outbox, now, writers } = this.#datapath;
    const shared = slice.nextStep ? LIMITS.unconfirmedSteps : LIMITS.unconfirmedShared;
    const window = writers > 1 ? shared : LIMITS.unconfirmedAlone;
    if (outbox.waiting > LIMITS.switchCongested || slice.transactions.unconfirmed >= window) return Infinity;
    if (slice.transactions.openQuestions >= LIMITS.openQuestions) return Infinity;
    return Math.max(slice.requests?.wait(now) ?? 0, this.#total?.wait(now) ?? 0);
  }

  #run(slice: VirtualSwitch, guest: Guest, view: DataView, start: number): void {
    const cost = (guest.version === OF10 ? this.#costs10 : this.#costs13)[view.getUint8(start + 1)] ?? 1;
    const sent = this.#begin(slice);
    this.#receive(slice, guest, view, start);
    this.#end(slice, sent, cost, LOCAL_COST);
  }

  #begin(slice: VirtualSwitch): number {
    const { outbox } = this.#datapath;
    if (slice.traced) outbox.tap = (message) => slice.trace('to-switch', message);
    return outbox.messages;
  }

  /** A rule that became twenty entries costs the switch twenty messages. */
  #end(slice: VirtualSwitch, sent: number, cost: number, localCost: number): void {
    const datapath = this.#datapath;
    const { outbox } = datapath;
    outbox.tap = undefined;
    if (outbox.messages > sent) this.#charge(slice, cost * (outbox.messages - sent));
    else slice.requests?.spend(localCost);
    if (++datapath.effort >= MUCH_EFFORT && datapath.isOver()) this.#turnOver = true;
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

function isServable(guest: Guest): boolean {
  return !guest.blocked && guest.replies.size < LIMITS.openQuestions;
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
