/**
 * Keeps a node that has lost a switch from writing to it.
 *
 * With roles the switch does that itself (OpenFlow 1.3, section 6.3.4; Nicira's extension on 1.0): there is
 * one master, and a slave's writes are refused. So a node may go on serving while etcd is away.
 * Without roles the node must police itself, and stops the moment that its lease could have expired.
 */
import { NO_BUFFER, OF10, Port, Role } from '@flowprism/openflow';
import type { ErrorKind, Message } from '@flowprism/openflow';
import { LIMITS } from '../../../engine/limits.ts';
import type { Session } from '../../../runtime/sessions/session.ts';

const STALE_ATTEMPTS = 5;
/** Above those of the handshake. */
const FIRST_XID = 0x100;
const NOT_MASTER: readonly ErrorKind[] = ['badRequest.isSlave', 'badRequest.eperm'];
/** With no actions it goes nowhere. */
const EMPTY_FRAME = Buffer.alloc(60);

/** A router's agent holds one connection at a time, which is fence enough. */
export type Fencing = 'generation' | 'role' | 'lease' | 'connection';

export class Fence {
  /** Known after the first `standBy`. */
  kind: Fencing | undefined;
  readonly #session: Session;
  readonly #held: () => boolean;
  readonly #fenced: () => void;
  #generation = 0n;
  #xid = FIRST_XID;
  #errors = 0;
  /** By xid. */
  readonly #waiting = new Map<number, (answer: Message | Error) => void>();

  constructor(session: Session, held: () => boolean, fenced: () => void) {
    this.#session = session;
    this.#held = held;
    this.#fenced = fenced;
    if (session.kind) this.kind = 'connection';
    session.standby = (message) => this.#waiting.get(message.xid)?.(message);
  }

  /** Becomes a slave, which spares this node the packet-ins, and learns the switch's generation id. */
  async standBy(): Promise<void> {
    if (this.kind === 'lease' || this.kind === 'connection') return;
    // A load generator ignores barriers too, so nothing would ever show that it has no roles.
    if (this.#session.facts?.guessed) return void (this.kind = 'lease');
    const old = this.#session.channel.outbox.version === OF10;
    for (let attempt = 0; attempt < STALE_ATTEMPTS; attempt++) {
      let answer = await this.#request(old ? Role.SLAVE : Role.NO_CHANGE, 0n);
      if (answer?.type === 'roleReply' && answer.role !== Role.SLAVE)
        answer = await this.#request(Role.SLAVE, answer.generation);
      if (answer?.type === 'error' && answer.kind === 'roleRequestFailed.stale') continue;
      if (answer?.type === 'roleReply') {
        this.kind = old ? 'role' : 'generation';
        this.#generation = answer.generation;
      } else if (this.kind) break;
      this.kind ??= 'lease';
      return;
    }
    throw new Error('the switch does not answer role requests as it did');
  }

  /**
   * Becomes the master. The generation id is the one that `standBy` read before the claim, plus the claim's
   * revision: so a later claim always has the higher id, whatever an earlier controller left on the switch.
   */
  async seize(term: number): Promise<void> {
    if (this.kind === 'connection') return;
    if (this.kind === 'lease') return this.#gateWrites();
    const answer = await this.#request(Role.MASTER, BigInt.asUintN(64, this.#generation + BigInt(term)));
    if (answer?.type === 'roleReply' && answer.role === Role.MASTER) return;
    throw new Error(
      `the switch refused the master role${answer?.type === 'error' ? ` (${answer.kind})` : ''}`,
    );
  }

  /** Call it a few times a second while serving. */
  tick(held: boolean): void {
    const errors = this.#session.datapath?.counters.errors ?? 0;
    if (!held && this.kind === 'lease') this.#session.channel.close(NO_LEASE);
    else if (!held || errors !== this.#errors) this.check();
    this.#errors = errors;
  }

  /** Neither version tells a master that it was deposed, and 1.0 cannot ask. A write that does nothing finds out. */
  check(): void {
    const { datapath } = this.#session;
    if (!datapath || (this.kind !== 'role' && this.kind !== 'generation')) return;
    const xid = datapath.transactions(0).open((kind) => {
      if (NOT_MASTER.includes(kind)) this.#fenced();
      // Any other refusal of this probe is no reason for the next.
      else this.#errors++;
    });
    const probe = { bufferId: NO_BUFFER, inPort: Port.CONTROLLER, actions: [], data: EMPTY_FRAME };
    datapath.outbox.send({ type: 'packetOut', xid, ...probe });
  }

  /** While standing by: settles once the switch has answered. */
  async roundTrip(): Promise<void> {
    await this.#exchange({ type: 'barrierRequest', xid: ++this.#xid });
  }

  close(): void {
    for (const settle of this.#waiting.values()) settle(new Error('the switch is gone'));
  }

  /** A process that wakes from a pause may read its guests before any timer runs, so each batch is checked. */
  #gateWrites(): void {
    const { outbox, stream } = this.#session.channel;
    const { onFirst } = outbox;
    outbox.onFirst = () => {
      if (!this.#held()) stream.destroy(new Error(NO_LEASE));
      onFirst();
    };
  }

  /** The reply or the error. Undefined if the switch passed the request over, which only a barrier can show. */
  async #request(role: number, generation: bigint): Promise<Message | undefined> {
    const request: Message = { type: 'roleRequest', xid: ++this.#xid, role, generation };
    const barrier: Message[] = this.kind ? [] : [{ type: 'barrierRequest', xid: ++this.#xid }];
    const answer = await this.#exchange(request, ...barrier);
    return answer.xid === request.xid ? answer : undefined;
  }

  /** The first answer to any of the requests. Silence is none, and ends in an error. */
  #exchange(...requests: Message[]): Promise<Message> {
    return new Promise((resolve, reject) => {
      const settle = (answer: Message | Error) => {
        clearTimeout(timer);
        for (const { xid } of requests) this.#waiting.delete(xid);
        if (answer instanceof Error) reject(answer);
        else resolve(answer);
      };
      const silence = `the switch did not answer a role request in ${LIMITS.answerMs / 1000} s`;
      const timer = setTimeout(() => settle(new Error(silence)), LIMITS.answerMs);
      for (const request of requests) {
        this.#waiting.set(request.xid, settle);
        this.#session.channel.outbox.send(request);
      }
    });
  }
}

const NO_LEASE = "the switch has no roles, and this node's lease may have expired";
