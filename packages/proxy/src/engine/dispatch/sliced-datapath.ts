import {
  bytesIn,
  decode,
  MessageType10,
  MessageType13,
  OF10,
  OpenFlowError,
  PortConfig,
  PortReason,
  PortState,
} from '@flowprism/openflow';
import type { Message, PortStatus } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import { receive } from '../requests/receive.ts';
import type { Millis } from '../time.ts';
import type { Driver } from '../virtual/driver.ts';
import { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { SliceHost } from '../virtual/virtual-switch.ts';
import { viewOf } from '../wire/batch.ts';
import { WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { Datapath } from '../datapath/datapath.ts';
import type { Assignment, DatapathParts } from '../datapath/datapath.ts';
import type { SwitchFacts } from '../datapath/facts.ts';
import { Transactions } from '../datapath/transactions.ts';
import { Scheduler } from './scheduler.ts';

/** A kind of device other than a flow switch. */
export interface DeviceKind {
  claims(facts: SwitchFacts): boolean;
  drive(datapath: SlicedDatapath): Driver;
}

const SHORT_REPLY = 16 * 1024;

const ASYNCHRONOUS = new Set<Message['type']>(['packetIn', 'flowRemoved', 'portStatus', 'experimenter']);

/** One connected switch and its slices: a state machine without I/O. */
export class SlicedDatapath extends Datapath {
  readonly slices = new Map<string, VirtualSwitch>();
  readonly driver: Driver;
  readonly scheduler = new Scheduler(this, (slice, guest, view, start) =>
    receive(this.driver, slice, guest, view, start),
  );
  /** Parts of long listings. They are taken off the connection unread, so that the packet-ins behind them go first. */
  readonly #listings = new WorkQueue(this);
  #listingBytes = 0;
  #arriving = false;
  readonly #sliceHost: SliceHost = {
    joined: (guest) => this.driver.joined(guest),
    left: (guest) => this.driver.left(guest),
    purge: (slice) => this.driver.purge(slice),
    usage: (slice) => this.driver.usage(slice),
    schedule: (slice) => this.scheduler.schedule(slice),
    afford: (slice) => this.scheduler.afford(slice),
  };

  constructor(parts: DatapathParts, assignment: Assignment, drive: (datapath: SlicedDatapath) => Driver) {
    super(parts, assignment);
    this.#arrange(assignment);
    this.driver = drive(this);
  }

  /** Applies a new policy as one step. */
  assign(assignment: Assignment, applied?: () => void): void {
    this.now = this.host.clock();
    this.driver.update(() => this.#arrange(assignment), applied, assignment);
    this.scheduler.pump();
  }

  receive(view: DataView, start: number, time: Millis): void {
    this.now = time;
    this.counters.messagesIn++;
    this.#handle(view, start, false);
  }

  /** Time has passed, or a peer has made room. */
  wake(): void {
    this.now = this.host.clock();
    this.scheduler.pump();
    this.now = this.host.clock();
    if (this.parked.length > 0) this.ready.push(...this.parked.splice(0));
    for (let left = this.ready.length; left > 0; left = this.isOver() ? 0 : left - 1) this.ready.shift()?.();
    if (this.ready.length > 0) this.host.wake(0);
  }

  tick(): void {
    this.now = this.host.clock();
    this.driver.tick();
    for (const transactions of this.transactionsById.values()) transactions.tick();
    for (const slice of this.slices.values()) slice.tick();
    this.wake();
  }

  close(reason: string): void {
    for (const slice of this.slices.values()) slice.close(reason);
    this.driver.close();
    this.ready = this.parked = [];
  }

  #arrange(assignment: Assignment): void {
    const { shares } = (this.ownership = assignment.ownership);
    this.settings = assignment.settings;
    this.scheduler.configure();
    for (const [name, slice] of this.slices) {
      if (shares.has(name)) continue;
      this.slices.delete(name);
      slice.close('the slice no longer has this switch');
    }
    for (const [name, share] of shares) {
      const slice =
        this.slices.get(name) ?? new VirtualSwitch(this, this.#sliceHost, assignment.sliceId(name), share);
      this.slices.set(name, slice);
      slice.configure(share, assignment.failed(name));
    }
    this.writers = [...shares.values()].filter((share) => share.writes).length;
  }

  #handle(view: DataView, start: number, overdue: boolean): void {
    const { version } = this.facts;
    const agreed = view.getUint8(start) === version;
    try {
      if (agreed && this.driver.fromSwitchInPlace?.(view, start)) return;
      const xid = view.getUint32(start + 4);
      const transactions = this.transactionsById.get(Transactions.idOf(xid));
      const statsReply = version === OF10 ? MessageType10.STATS_REPLY : MessageType13.MULTIPART_REPLY;
      const listing =
        agreed && view.getUint8(start + 1) === statsReply ? transactions?.listing(xid) : undefined;
      if (!listing) return this.#dispatch(decode(version, Buffer.from(bytesIn(view, start))), transactions);
      const long = this.#listings.size > 0 || view.getUint16(start + 2) > SHORT_REPLY;
      if (listing.canWait && long && !overdue) return this.#setAside(view, start);
      transactions!.takePart(view, start);
      this.scheduler.pump();
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      this.counters.malformed++;
      this.warnings.warn(
        'malformed',
        { cause: error.message },
        'skipped a malformed message from the switch',
      );
      const xid = view.getUint32(start + 4);
      this.transactionsById.get(Transactions.idOf(xid))?.garbled(xid);
    }
  }

  #dispatch(message: Message, transactions: Transactions | undefined): void {
    if (message.type === 'error') this.counters.errors++;
    if (message.type === 'portStatus') this.#portChanged(message);
    else if (!ASYNCHRONOUS.has(message.type) && transactions?.answer(message)) this.scheduler.pump();
    else this.driver.fromSwitch(message);
  }

  #setAside(view: DataView, start: number): void {
    const part = Buffer.from(bytesIn(view, start));
    this.#listingBytes += part.length;
    this.#arriving = true;
    this.#listings.run(this.#handleLater(part));
    while (this.#listingBytes > LIMITS.setAsideBytes) this.wake();
  }

  *#handleLater(part: Buffer): Work {
    // While more parts come, the turns go to emptying the socket.
    while (this.#arriving && this.#listingBytes < LIMITS.setAsideBytes / 2) {
      this.#arriving = false;
      yield (resume) => this.later(resume);
    }
    this.#listingBytes -= part.length;
    this.#handle(viewOf(part), 0, true);
  }

  #portChanged({ reason, port }: PortStatus): void {
    const gone = reason === PortReason.DELETE;
    this.driver.update(() => {
      if (gone) this.ports.delete(port.port);
      else if (this.ports.has(port.port) || this.ports.size < LIMITS.portsPerSwitch)
        this.ports.set(port.port, port);
      for (const slice of this.slices.values()) slice.refreshPorts();
    });
    const down = port.state & PortState.LINK_DOWN || port.config & PortConfig.PORT_DOWN;
    const state = gone ? 'gone' : down ? 'down' : 'up';
    this.host.report({ type: 'port', dpid: this.dpid, port: port.port, state });
  }
}
