import { EthType, EVERY_FLOW, formatDpid, Match, OF10, OF13, PortReason } from '@flowprism/openflow';
import type { ErrorKind, FeaturesReply, Message, PortDesc } from '@flowprism/openflow';
import type { StatsReply, StatsRequestBody } from '@flowprism/openflow';
import type { Outbox } from '../wire/outbox.ts';
import { LIMITS } from '../limits.ts';
import type { SwitchFacts } from './facts.ts';
import { withTables } from './table-facts.ts';

/** No slice has these xids, so an answer that comes after the handshake is known for what it is. */
const FIRST_BARRIER = 0xfff00001;
const FEATURES = FIRST_BARRIER + 1;
const LAST_BARRIER = FIRST_BARRIER + 2;

/** A listing that is short on any switch. */
const FEW_FLOWS = { kind: 'flow', ...EVERY_FLOW, match: Match.ALL.with('eth_type', EthType.LLDP) } as const;

interface Question {
  readonly kind: StatsRequestBody['kind'];
  /** A part of the reply has come. */
  begun: boolean;
}

/**
 * Asks a new switch what it is. It is complete when each question has its whole reply or an error, in whatever
 * order they come. Silence says nothing, and nor does a barrier's reply, which may overtake a listing.
 */
export class Handshake {
  /** Why the facts can never be complete on this connection. */
  failure: string | undefined;
  /** How many answers, or parts of one, have come. */
  answers = 0;
  readonly #outbox: Outbox;
  readonly #ports = new Map<number, PortDesc>();
  readonly #questions = new Map<number, Question>();
  readonly #barriersPassed = new Set<number>();
  #lastXid = LAST_BARRIER;
  #features: FeaturesReply | undefined;
  #known: Omit<SwitchFacts, 'dpid' | 'version' | 'features' | 'ports' | 'answersBarriers'> = {
    answersFlowStats: false,
    tables: [],
  };

  constructor(outbox: Outbox) {
    this.#outbox = outbox;
    outbox.send({ type: 'barrierRequest', xid: FIRST_BARRIER });
    outbox.send({ type: 'featuresRequest', xid: FEATURES });
  }

  get identified(): boolean {
    return this.#features !== undefined;
  }

  get complete(): boolean {
    return this.#barriersPassed.has(LAST_BARRIER) && this.#questions.size === 0 && !this.failure;
  }

  /**
   * Whether it behaves like a load generator such as cbench, which ignores what it does not know: it has answered
   * a later request and not an earlier one. Only a 1.0 switch names its ports without being asked for more.
   */
  get skipsRequests(): boolean {
    const inOrder = this.#barriersPassed.size > 0 && !this.#barriersPassed.has(LAST_BARRIER);
    return this.identified && this.#outbox.version === OF10 && !inOrder && !this.complete;
  }

  /** What has not been answered, in words. */
  get awaited(): string {
    if (!this.identified) return 'its features';
    const kinds = [...this.#questions.values()].map(({ kind }) => kind);
    return kinds.length > 0 ? `its statistics (${kinds.join(', ')})` : 'a barrier reply';
  }

  /** Whether a message with this xid is about one of the handshake's requests. */
  asked(xid: number): boolean {
    return xid >= FIRST_BARRIER && xid <= this.#lastXid;
  }

  /** What is known so far; call it once `identified`. */
  facts(): SwitchFacts {
    const features = this.#features!;
    return {
      ...this.#known,
      answersBarriers: this.#barriersPassed.size > 0,
      guessed: !this.complete,
      dpid: formatDpid(features.dpid),
      version: this.#outbox.version,
      features,
      ports: [...this.#ports.values()],
    };
  }

  receive(message: Message): void {
    const { xid } = message;
    const question = this.#questions.get(xid);
    if (message.type === 'portStatus') {
      if (message.reason === PortReason.DELETE) this.#ports.delete(message.port.port);
      else this.#addPorts([message.port]);
      return;
    }
    const barrier = xid === FIRST_BARRIER || (xid === LAST_BARRIER && this.identified);
    if (message.type === 'featuresReply' && !this.#features) this.#identify(message);
    // An error in its turn orders requests as well as a reply does.
    else if (barrier && (message.type === 'barrierReply' || message.type === 'error'))
      this.#barriersPassed.add(xid);
    else if (question && message.type === 'statsReply') this.#learn(question, message);
    else if (question && message.type === 'error') this.#refused(xid, question, message.kind);
    else if (xid === FEATURES && message.type === 'error')
      this.failure = `it refused to send its features (${message.kind})`;
    else return;
    this.answers++;
  }

  /** A message with this xid could not be read. */
  garbled(xid: number): void {
    const what = xid === FEATURES ? 'features' : this.#questions.get(xid)?.kind;
    if (what) this.failure = `its ${what} reply is malformed`;
  }

  #identify(features: FeaturesReply): void {
    this.#features = features;
    this.#addPorts(features.ports);
    const bodies: StatsRequestBody[] = [{ kind: 'desc' }, { kind: 'aggregate', ...EVERY_FLOW }];
    if (this.#outbox.version === OF13) {
      bodies.push({ kind: 'portDesc' }, { kind: 'groupFeatures' }, { kind: 'meterFeatures' });
      bodies.push({ kind: 'tableFeatures', entries: [] });
    }
    for (const body of bodies) this.#ask(body);
    this.#outbox.send({ type: 'barrierRequest', xid: LAST_BARRIER });
  }

  #ask(body: StatsRequestBody): void {
    const xid = ++this.#lastXid;
    this.#questions.set(xid, { kind: body.kind, begun: false });
    this.#outbox.send({ type: 'statsRequest', xid, more: false, body });
  }

  #learn(question: Question, { xid, body, more }: StatsReply): void {
    if (body.kind !== question.kind) return this.garbled(xid);
    const known = this.#known;
    question.begun = true;
    if (!more) this.#questions.delete(xid);
    if (body.kind === 'portDesc') this.#addPorts(body.entries);
    else if (body.kind === 'aggregate' || body.kind === 'flow')
      this.#known = { ...known, answersFlowStats: true };
    else if (body.kind === 'desc') this.#known = { ...known, description: body };
    else if (body.kind === 'groupFeatures') this.#known = { ...known, groups: body };
    else if (body.kind === 'meterFeatures') this.#known = { ...known, meters: body };
    else if (body.kind === 'tableFeatures') {
      this.#known = { ...known, tables: withTables(known.tables, body.entries) };
    }
  }

  /** An error says that the switch lacks the thing, but it cannot stand for the ports or for half a reply. */
  #refused(xid: number, { kind, begun }: Question, error: ErrorKind): void {
    this.#questions.delete(xid);
    if (begun) this.failure = `its ${kind} reply broke off (${error})`;
    else if (kind === 'portDesc') this.failure = `it refused to list its ports (${error})`;
    // A switch that cannot count its flows may still list them.
    else if (kind === 'aggregate') this.#ask(FEW_FLOWS);
  }

  #addPorts(ports: readonly PortDesc[]): void {
    for (const port of ports) if (this.#ports.size < LIMITS.portsPerSwitch) this.#ports.set(port.port, port);
  }
}
