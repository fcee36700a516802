import { OF10, OpenFlowError, ReportedFlow, StatsType } from '@flowprism/openflow';
import type { ErrorKind, FlowFilter, Message, StatsReplyBody, StatsRequestBody } from '@flowprism/openflow';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';
import type { Outbox } from '../wire/outbox.ts';

const SEQUENCE_BITS = 20;
const SEQUENCE_MASK = (1 << SEQUENCE_BITS) - 1;
/** A barrier after this many requests lets the proxy forget them. */
const BARRIER_EVERY = 1_024;
/** A lost barrier holds up a full window until the next one. cbench loses them between its rounds. */
const BARRIER_RETRY_MS = 200;
/** The wait doubles with each retry, or a switch that is only slow would never catch up with them. */
const MAX_DOUBLINGS = 7;
/** A longer gap between ticks is the proxy's own delay, and is not held against the switch. */
const TICK_GAP_MS = 2_000;
/** With no barriers, a request is taken to have succeeded once this many followed it. */
const BLIND_WINDOW = 2_048;

/** What to do if the switch rejects a request. It is called for each piece that it rejects. */
export type OnError = (kind: ErrorKind) => void;

/** Who made a request. With no kind, the switch did not answer. */
export interface Asker {
  rejected(kind: ErrorKind | undefined, request: Buffer): void;
}

/** Keeps what it takes to undo a flow-mod or quote a packet-out, as three integers in place of a closure. */
export interface Ledger {
  failed(asker: Asker, kind: ErrorKind, first: number, second: number, third: number): void;
  settled(first: number, second: number, third: number): void;
}

/** A question for flows, whose reply is read where it lies. */
interface Listing {
  /** Its parts may be handled later than what follows them. */
  readonly canWait: boolean;
  readonly visit: (flow: ReportedFlow) => void;
  readonly done: () => void;
}

const listed = new ReportedFlow();

interface Question {
  readonly patience: Millis;
  deadline: Millis;
  /** The last mark before it. Its time does not run out while the switch is still passing those. */
  readonly mark: number;
  readonly listing: Listing | undefined;
  /** Gets each reply, and returns whether it was the last. */
  readonly reply: (message: Message) => boolean;
  /** With no kind, no whole answer came. */
  readonly failed: (kind?: ErrorKind) => void;
}

/**
 * One slice's requests to one switch. The slice's id is the top of each xid, so answers find their way
 * back and no slice can push another's out. A request is remembered until a barrier confirms it.
 */
export class Transactions {
  /** Barriers answered, and the time that they took together. */
  readonly roundTrips = { count: 0, ms: 0 };
  #ledger: Ledger | undefined;
  readonly #id: number;
  readonly #outbox: Outbox;
  readonly #clock: { readonly now: Millis };
  readonly #answersBarriers: boolean;
  readonly #barriers: { xid: number; sentAt: Millis; done: (() => void) | undefined }[] = [];
  readonly #questions = new Map<number, Question>();
  /** A ring of the requests from `#oldest` to `#next`. */
  #handlers: (Asker | OnError | undefined)[] = [];
  #numbers = new Int32Array(0);
  #oldest = 0;
  #next = 0;
  #sinceBarrier = 0;
  #retries = 0;
  #tickedAt: Millis;
  #passedMark = 0;

  constructor(id: number, outbox: Outbox, clock: { readonly now: Millis }, answersBarriers: boolean) {
    this.#id = id;
    this.#outbox = outbox;
    this.#clock = clock;
    this.#tickedAt = clock.now;
    this.#answersBarriers = answersBarriers;
  }

  static idOf(xid: number): number {
    return xid >>> SEQUENCE_BITS;
  }

  get unconfirmed(): number {
    return (this.#next - this.#oldest) & SEQUENCE_MASK;
  }

  get openQuestions(): number {
    return this.#questions.size;
  }

  /** Starts afresh with a new ledger: the numbers in the ring mean nothing to it. */
  adopt(ledger: Ledger | undefined): void {
    this.#settle(this.#next - 1);
    this.#ledger = ledger;
  }

  /** The xid for a request, which all its pieces share. */
  open(onError?: OnError): number {
    return this.#push(onError, 0, 0, 0) >>> 0;
  }

  /** The same, as a signed integer, for a request in the ledger. Call either before reserving room in the outbox: it may send a barrier. */
  openFor(asker: Asker, first: number, second: number, third: number): number {
    return this.#push(asker, first, second, third);
  }

  ask(
    message: Message,
    reply: Question['reply'],
    failed: Question['failed'],
    patience: Millis = LIMITS.requestMs,
    listing?: Listing,
  ): void {
    const xid = this.open();
    const mark = this.#outbox.marks.sent;
    this.#outbox.send({ ...message, xid });
    this.#questions.set(xid, {
      patience,
      deadline: this.#clock.now + patience,
      mark,
      listing,
      reply,
      failed,
    });
  }

  /** `part` gets each part of the reply; exactly one of `done` and `failed` follows. */
  askStats(
    body: StatsRequestBody,
    part: (body: StatsReplyBody) => void,
    done: () => void,
    failed: Question['failed'],
    patience?: Millis,
  ): void {
    const reply = (message: Message) => {
      if (message.type !== 'statsReply' || message.body.kind !== body.kind) {
        this.garbled(message.xid);
        return true;
      }
      part(message.body);
      if (!message.more) done();
      return !message.more;
    };
    this.ask({ type: 'statsRequest', xid: 0, more: false, body }, reply, failed, patience);
  }

  /** `visit` gets each entry, which is good only during the call; exactly one of `done` and `failed` follows. */
  askFlows(
    filter: FlowFilter,
    visit: Listing['visit'],
    done: () => void,
    failed: Question['failed'],
    canWait = false,
  ): void {
    const request = { type: 'statsRequest', xid: 0, more: false, body: { kind: 'flow', ...filter } } as const;
    const wrongKind = ({ xid }: Message) => (this.garbled(xid), true);
    this.ask(request, wrongKind, failed, LIMITS.answerMs, { visit, done, canWait });
  }

  listing(xid: number): Listing | undefined {
    return this.#questions.get(xid)?.listing;
  }

  /** Takes a part of the reply to a `listing`. Throws if it is malformed. */
  takePart(view: DataView, start: number): void {
    const { version } = this.#outbox;
    const [xid, end] = [view.getUint32(start + 4), start + view.getUint16(start + 2)];
    const question = this.#questions.get(xid)!;
    let at = start + (version === OF10 ? 12 : 16);
    if (at > end) throw new OpenFlowError('badRequest.badLen', 'the reply is cut short');
    if (view.getUint16(start + 8) !== StatsType.flow) return this.garbled(xid);
    question.deadline = this.#clock.now + question.patience;
    for (; at < end; at = listed.end) question.listing!.visit(listed.readListed(version, view, at, end));
    if (view.getUint16(start + 10) & 1) return;
    this.#questions.delete(xid);
    question.listing!.done();
  }

  /** Calls `done` when the switch has dealt with everything sent so far. */
  barrier(done?: () => void): void {
    if (!this.#answersBarriers) return done?.();
    this.#sinceBarrier = 0;
    const xid = this.open();
    this.#sinceBarrier = 0;
    this.#barriers.push({ xid, sentAt: this.#clock.now, done });
    this.#outbox.send({ type: 'barrierRequest', xid });
  }

  /** Takes a reply or an error. Returns false when nobody here waits for it. */
  answer(message: Message): boolean {
    const { xid } = message;
    const question = this.#questions.get(xid);
    if (!question) {
      if (message.type === 'barrierReply') return this.#passed(xid);
      return message.type === 'error' && (this.#passed(xid) || this.#reject(xid, message.kind));
    }
    question.deadline = this.#clock.now + question.patience;
    if (message.type === 'error' || question.reply(message)) this.#questions.delete(xid);
    if (message.type === 'error') question.failed(message.kind);
    return true;
  }

  /** A message with this xid could not be read. If it was a part of an answer, the rest is worth nothing. */
  garbled(xid: number): void {
    const question = this.#questions.get(xid);
    this.#questions.delete(xid);
    question?.failed();
  }

  tick(): void {
    const { now } = this.#clock;
    const lost = Math.max(0, now - this.#tickedAt - TICK_GAP_MS);
    const earlier = this.#passedMark;
    this.#tickedAt = now;
    this.#passedMark = this.#outbox.marks.passed;
    for (const [xid, question] of this.#questions) {
      if (earlier < Math.min(this.#passedMark, question.mark)) question.deadline = Infinity;
      question.deadline = Math.min(question.deadline + lost, now + question.patience);
      if (question.deadline > now) continue;
      this.#questions.delete(xid);
      question.failed();
    }
    const overdue = now - (this.#barriers.at(-1)?.sentAt ?? now) > BARRIER_RETRY_MS << this.#retries;
    if (overdue && this.#retries < MAX_DOUBLINGS) this.#retries++;
    if (overdue || (this.#sinceBarrier > 0 && this.#barriers.length === 0)) this.barrier();
  }

  /** A barrier's reply vouches for every earlier one, so a switch that loses one holds nothing up for long. */
  #passed(xid: number): boolean {
    const index = this.#barriers.findIndex((barrier) => barrier.xid === xid);
    if (index < 0) return false;
    this.roundTrips.count++;
    this.roundTrips.ms += this.#clock.now - this.#barriers[index]!.sentAt;
    // Either the switch has caught up, or it does lose barriers.
    if (index > 0 || this.#barriers.length === 1) this.#retries = 0;
    this.#settle(xid);
    for (const { done } of this.#barriers.splice(0, index + 1)) done?.();
    return true;
  }

  #push(handler: Asker | OnError | undefined, first: number, second: number, third: number): number {
    if (++this.#sinceBarrier > BARRIER_EVERY) this.barrier();
    const held = this.unconfirmed;
    if (held >= (this.#answersBarriers ? SEQUENCE_MASK >> 1 : BLIND_WINDOW)) this.#settle(this.#oldest);
    else if (held === this.#handlers.length) this.#grow();
    const sequence = this.#next;
    const slot = sequence & (this.#handlers.length - 1);
    this.#handlers[slot] = handler;
    this.#numbers[3 * slot] = first;
    this.#numbers[3 * slot + 1] = second;
    this.#numbers[3 * slot + 2] = third;
    this.#next = (sequence + 1) & SEQUENCE_MASK;
    return (this.#id << SEQUENCE_BITS) | sequence;
  }

  #holds(xid: number): boolean {
    return ((xid - this.#oldest) & SEQUENCE_MASK) < this.unconfirmed;
  }

  #reject(xid: number, kind: ErrorKind): boolean {
    const slot = xid & (this.#handlers.length - 1);
    const handler = this.#holds(xid) ? this.#handlers[slot] : undefined;
    const numbers = this.#numbers;
    if (typeof handler === 'function') handler(kind);
    else if (handler) {
      // The asker hears of one piece.
      this.#handlers[slot] = () => {};
      this.#ledger?.failed(handler, kind, numbers[3 * slot]!, numbers[3 * slot + 1]!, numbers[3 * slot + 2]!);
    }
    return handler !== undefined;
  }

  /** Forgets every request up to this one. */
  #settle(xid: number): void {
    if (!this.#holds(xid)) return;
    const end = (xid + 1) & SEQUENCE_MASK;
    for (; this.#oldest !== end; this.#oldest = (this.#oldest + 1) & SEQUENCE_MASK) {
      const slot = this.#oldest & (this.#handlers.length - 1);
      this.#ledger?.settled(
        this.#numbers[3 * slot]!,
        this.#numbers[3 * slot + 1]!,
        this.#numbers[3 * slot + 2]!,
      );
      this.#handlers[slot] = undefined;
    }
  }

  #grow(): void {
    const old = this.#handlers.length;
    const size = Math.max(8, 2 * old);
    const handlers = new Array<Asker | OnError | undefined>(size).fill(undefined);
    const numbers = new Int32Array(3 * size);
    for (let sequence = this.#oldest; sequence < this.#oldest + old; sequence++) {
      const from = sequence & (old - 1);
      const to = sequence & (size - 1);
      handlers[to] = this.#handlers[from];
      for (let i = 0; i < 3; i++) numbers[3 * to + i] = this.#numbers[3 * from + i]!;
    }
    this.#handlers = handlers;
    this.#numbers = numbers;
  }
}
