import {
  decode,
  MessageType10,
  MessageType13,
  OF10,
  OpenFlowError,
  PortConfig,
  PortReason,
  PortState,
} from '@flowprism/openflow';
import type { Message, PortDesc, PortStatus } from '@flowprism/openflow';
import type { Dpid, Ownership, PortSet } from '@flowprism/policy';
import type { SwitchSettings } from '../switch-settings.ts';
import type { Link, Outbox } from '../wire/outbox.ts';
import { LIMITS } from '../limits.ts';
import { Warnings } from '../warnings.ts';
import type { Logger } from 'pino';
import type { Journal } from '../journal/journal.ts';
import type { Millis } from '../time.ts';
import { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { Work } from '../work.ts';
import type { Driver } from './driver.ts';
import type { ProxyEvent } from './events.ts';
import type { SwitchFacts } from './facts.ts';
import { Lane } from './lane.ts';
import { Scheduler } from './scheduler.ts';
import { SetAside } from './set-aside.ts';

/** All that a datapath needs from the world outside. */
export interface DatapathHost {
  readonly log: Logger;
  /** Signs the tags of discovery probes. */
  readonly secret: Buffer;
  clock(): Millis;
  /** Asks for `wake` to be called within this time. */
  wake(delay: Millis): void;
  /** Runs long work in turns, starting at once. It is dropped if the connection ends. */
  inTurns(work: Work): void;
  report(event: ProxyEvent): void;
  /** Whether someone is watching this slice's messages. */
  traced(slice: string): boolean;
}

/** What the admin wants of one switch. */
export interface Assignment {
  readonly ownership: Ownership;
  readonly settings: SwitchSettings;
  sliceId(name: string): number;
  /** The ports that have a simulated failure inside this slice; all of them fails the switch. */
  failed(name: string): PortSet | undefined;
}

const ASYNCHRONOUS = new Set<Message['type']>(['packetIn', 'flowRemoved', 'portStatus', 'experimenter']);

/** One connected switch and its slices: a state machine without I/O. */
export class Datapath {
  readonly dpid: Dpid;
  readonly facts: SwitchFacts;
  readonly link: Link;
  readonly outbox: Outbox;
  readonly host: DatapathHost;
  readonly journal: Journal;
  readonly warnings: Warnings;
  readonly ports: Map<number, PortDesc>;
  readonly slices = new Map<string, VirtualSwitch>();
  readonly scheduler = new Scheduler(this);
  readonly driver: Driver;
  readonly counters = { messagesIn: 0, malformed: 0, unowned: 0, errors: 0 };
  /** The time of the event being handled. */
  now: Millis;
  ownership: Ownership;
  settings: SwitchSettings;
  /** How many slices may write to this switch. */
  writers = 0;
  readonly #lanes = new Map<number, Lane>();
  readonly #setAside = new SetAside(
    (part) => this.#handle(part),
    () => this.host.wake(0),
  );

  constructor(
    parts: { facts: SwitchFacts; link: Link; host: DatapathHost; journal: Journal },
    assignment: Assignment,
    drive: (datapath: Datapath) => Driver,
  ) {
    this.dpid = parts.facts.dpid;
    this.facts = parts.facts;
    this.link = parts.link;
    this.outbox = parts.link.outbox;
    this.host = parts.host;
    this.journal = parts.journal;
    this.warnings = new Warnings(parts.host.log);
    this.ports = new Map(parts.facts.ports.map((port) => [port.port, port]));
    this.now = parts.host.clock();
    this.ownership = assignment.ownership;
    this.settings = assignment.settings;
    this.#arrange(assignment);
    this.driver = drive(this);
  }

  /** The lane of a slice id; 0 is the proxy's own. It outlives its slice, as late answers do. */
  lane(id: number): Lane {
    let lane = this.#lanes.get(id);
    if (!lane) this.#lanes.set(id, (lane = new Lane(id, this.outbox, this, this.facts.answersBarriers)));
    return lane;
  }

  /** Applies a new policy as one step. */
  assign(assignment: Assignment): void {
    this.now = this.host.clock();
    this.#arrange(assignment);
    this.driver.update();
    this.scheduler.pump();
  }

  receive(view: DataView, bytes: Buffer, start: number, length: number, time: Millis): void {
    this.now = time;
    this.counters.messagesIn++;
    if (this.driver.fromSwitchInPlace(view, start, length)) return;
    const statsReply =
      this.facts.version === OF10 ? MessageType10.STATS_REPLY : MessageType13.MULTIPART_REPLY;
    const message = bytes.subarray(start, start + length);
    if (message[1] === statsReply && this.lane(0).canWait(message.readUInt32BE(4)))
      this.#setAside.add(message);
    else this.#handle(message);
  }

  /** Time has passed, or a peer has made room. */
  wake(): void {
    this.now = this.host.clock();
    this.scheduler.pump();
    this.#setAside.turn();
  }

  tick(): void {
    this.now = this.host.clock();
    this.driver.tick();
    for (const lane of this.#lanes.values()) lane.tick();
    for (const slice of this.slices.values()) slice.tick();
    this.scheduler.pump();
  }

  close(reason: string): void {
    for (const slice of this.slices.values()) slice.close(reason);
    this.driver.close();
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
      const slice = this.slices.get(name) ?? new VirtualSwitch(this, assignment.sliceId(name), share);
      this.slices.set(name, slice);
      slice.configure(share, assignment.failed(name));
    }
    this.writers = [...shares.values()].filter((share) => share.writes).length;
  }

  #handle(bytes: Buffer): void {
    const message = this.#decode(bytes);
    if (!message) return;
    if (message.type === 'error') this.counters.errors++;
    if (message.type === 'portStatus') this.#portChanged(message);
    else if (ASYNCHRONOUS.has(message.type)) this.driver.fromSwitch(message);
    else if (this.#lanes.get(Lane.idOf(message.xid))?.answer(message)) this.scheduler.pump();
    else this.driver.fromSwitch(message);
  }

  #decode(bytes: Buffer): Message | undefined {
    try {
      const message = decode(this.facts.version, Buffer.from(bytes));
      return this.driver.translate?.(message) ?? message;
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      this.counters.malformed++;
      this.warnings.warn(
        'malformed',
        { cause: error.message },
        'skipped a malformed message from the switch',
      );
      const xid = bytes.readUInt32BE(4);
      this.#lanes.get(Lane.idOf(xid))?.garbled(xid);
      return undefined;
    }
  }

  #portChanged({ reason, port }: PortStatus): void {
    const gone = reason === PortReason.DELETE;
    if (gone) this.ports.delete(port.port);
    else if (this.ports.has(port.port) || this.ports.size < LIMITS.portsPerSwitch)
      this.ports.set(port.port, port);
    for (const slice of this.slices.values()) slice.refreshPorts();
    this.driver.update();
    const down = port.state & PortState.LINK_DOWN || port.config & PortConfig.PORT_DOWN;
    const state = gone ? 'gone' : down ? 'down' : 'up';
    this.host.report({ type: 'port', dpid: this.dpid, port: port.port, state });
  }
}
