/**
 * Keeps a node that has lost a switch from writing to it.
 *
 * With roles the switch does that itself (OpenFlow 1.3, section 6.3.4; Nicira's extension on 1.0): there is
 * one master, and a slave's writes are refused. So a node may go on serving while etcd is away.
 * Without roles the node must police itself, and stops the moment that its lease could have expired.
 */
import { NO_BUFFER, OF10, Port, Role } from '@flowprism/openflow';
import type { ErrorKind, Message } from '@flowprism/openflow';
import type { Session } from '../../sessions/session.ts';

const ANSWER_MS = 5_000;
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
  #abort = () => {};

  constructor(session: Session, held: () => boolean, fenced: () => void) {
    this.#session = session;
    this.#held = held;
    this.#fenced = fenced;
    if (session.kind) this.kind = 'connection';
  }

  /** Becomes a slave, which spares this node the packet-ins, and learns the switch's generation id. */
  async standBy(): Promise<void> {
    if (this.kind === 'lease' || this.kind === 'connection') return;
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
    const xid = datapath.lane(0).open((kind) => {
      if (NOT_MASTER.includes(kind)) this.#fenced();
      // Any other refusal of this probe is no reason for the next.
      else this.#errors++;
    });
    const probe = { bufferId: NO_BUFFER, inPort: Port.CONTROLLER, actions: [], data: EMPTY_FRAME };
    datapath.outbox.send({ type: 'packetOut', xid, ...probe });
  }

  close(): void {
    this.#abort();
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

  /** The reply or the error. Undefined if the switch passed the request over, which the barrier shows. */
  #request(role: number, generation: bigint): Promise<Message | undefined> {
    const session = this.#session;
    const xid = (this.#xid += 2);
    return new Promise((resolve, reject) => {
      const settle = (finish: () => void) => {
        clearTimeout(timer);
        session.standby = undefined;
        finish();
      };
      const timer = setTimeout(() => settle(() => resolve(undefined)), ANSWER_MS);
      this.#abort = () => settle(() => reject(new Error('the switch is gone')));
      session.standby = (message) => {
        if (message.xid === xid) settle(() => resolve(message));
        else if (message.xid === xid + 1) settle(() => resolve(undefined));
      };
      session.channel.outbox.send({ type: 'roleRequest', xid, role, generation });
      if (!this.kind) session.channel.outbox.send({ type: 'barrierRequest', xid: xid + 1 });
    });
  }
}

const NO_LEASE = "the switch has no roles, and this node's lease may have expired";
