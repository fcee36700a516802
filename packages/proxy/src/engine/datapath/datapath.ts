import type { PortDesc } from '@flowprism/openflow';
import type { Dpid, Ownership, PortSet } from '@flowprism/policy';
import type { Logger } from 'pino';
import type { Journal } from '../journal/journal.ts';
import { LIMITS } from '../limits.ts';
import type { SwitchSettings } from '../switch-settings.ts';
import type { Millis } from '../time.ts';
import { Warnings } from '../warnings.ts';
import type { Link, Outbox } from '../wire/outbox.ts';
import type { Turns, Wait } from '../work.ts';
import type { ProxyEvent } from './events.ts';
import type { SwitchFacts } from './facts.ts';
import { Transactions } from './transactions.ts';

/** All that a datapath needs from the world outside. */
export interface DatapathHost {
  readonly log: Logger;
  /** Signs the tags of discovery probes. */
  readonly secret: Buffer;
  clock(): Millis;
  /** Asks for `wake` to be called within this time. */
  wake(delay: Millis): void;
  /** Calls `action` once the event in hand has been dealt with, even if the connection has ended. */
  soon(action: () => void): void;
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

export interface DatapathParts {
  readonly facts: SwitchFacts;
  readonly link: Link;
  readonly host: DatapathHost;
  readonly journal: Journal;
}

/** The `effort` of a step that may have taken long. An ordinary message counts one. */
export const MUCH_EFFORT = 64;

/** One connected switch: what is known of it, the way to it, and the turns that long work on it takes. */
export class Datapath implements Turns {
  readonly dpid: Dpid;
  readonly facts: SwitchFacts;
  readonly link: Link;
  readonly outbox: Outbox;
  readonly host: DatapathHost;
  readonly journal: Journal;
  readonly warnings: Warnings;
  readonly ports: Map<number, PortDesc>;
  readonly counters = { messagesIn: 0, malformed: 0, unowned: 0, errors: 0 };
  /** The time of the event being handled. */
  now: Millis;
  ownership: Ownership;
  settings: SwitchSettings;
  /** How many slices may write to this switch. */
  writers = 0;
  /** Work done since the clock was last read. */
  effort = 0;
  protected readonly transactionsById = new Map<number, Transactions>();
  /** Work that wants a turn, and work that wants one when something has happened. */
  protected ready: (() => void)[] = [];
  protected parked: (() => void)[] = [];

  constructor({ facts, link, host, journal }: DatapathParts, { ownership, settings }: Assignment) {
    this.dpid = facts.dpid;
    this.facts = facts;
    this.link = link;
    this.outbox = link.outbox;
    this.host = host;
    this.journal = journal;
    this.warnings = new Warnings(host.log);
    this.ports = new Map(facts.ports.map((port) => [port.port, port]));
    this.now = host.clock();
    this.ownership = ownership;
    this.settings = settings;
  }

  /** The transactions of a slice id; 0 is the proxy's own. They outlive their slice, as late answers do. */
  transactions(id: number): Transactions {
    let transactions = this.transactionsById.get(id);
    if (!transactions)
      this.transactionsById.set(
        id,
        (transactions = new Transactions(id, this.outbox, this, this.facts.answersBarriers)),
      );
    return transactions;
  }

  isOver(): boolean {
    this.effort = 0;
    return this.host.clock() - this.now > LIMITS.turnMs;
  }

  later(resume: () => void): void {
    this.ready.push(resume);
    this.host.wake(0);
  }

  /** Ends when a peer may have made room. */
  readonly change: Wait = (resume) => void this.parked.push(resume);
}
