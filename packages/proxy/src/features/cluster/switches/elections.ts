/**
 * Elects the node that serves each switch.
 *
 * A node lists each switch that is connected to it, and claims one by creating its owner key, both under its
 * lease. Nothing here remembers what it meant to do: `#next` compares this node's connections with the
 * directory and takes one step, so a failed or lost write is simply made again.
 */
import type { Dpid } from '@flowprism/policy';
import type { Warnings } from '../../../engine/warnings.ts';
import type { Session } from '../../../runtime/sessions/session.ts';
import { Unavailable } from '../../../runtime/state/unavailable.ts';
import { now } from '../../../engine/time.ts';
import { Batcher } from '../etcd/batcher.ts';
import type { Change } from '../etcd/etcd.ts';
import type { Journals } from '../journals/journals.ts';
import type { Membership } from '../membership.ts';
import type { Peers } from '../peers/peers.ts';
import type { Owner, OwnerRecord } from '../records/directory.ts';
import type { EtcdSource } from '../records/etcd-source.ts';
import { Keys } from '../records/keys.ts';
import { claimOrder } from './placement.ts';
import { Seat } from './seat.ts';
import { Witnesses } from './witnesses.ts';

/** How long each node in the order of claiming waits for the one before it. */
const TURN_MS = 300;
/** How long a new switch is given to reach the other nodes too. */
const ARRIVAL_MS = 300;

/** Thousands of take-overs in one turn of the event loop would keep this node from renewing its lease. */
const STEPS_AT_ONCE = 48;
/** A step that takes longer is waiting for a silent peer, and makes room for the next. */
const STEP_MS = 2_000;

type Step = () => Promise<void>;

type PolicyState = Pick<EtcdSource, 'current' | 'loading'>;

export class Elections {
  readonly seats = new Map<Dpid, Seat>();
  readonly counters = { takeOvers: 0, handOvers: 0, fenced: 0 };
  /** Claim nothing more. */
  leaving = false;
  readonly witnesses: Witnesses;
  readonly #membership: Membership;
  readonly #policy: PolicyState;
  readonly #journals: Journals;
  readonly #warnings: Warnings;
  readonly #batcher: Batcher;
  /** The switches to look at: at once, and at the next tick. */
  readonly #due = new Set<Dpid>();
  readonly #later = new Set<Dpid>();
  /** Those with a step under way. One at a time also keeps a key from being twice in one transaction. */
  readonly #busy = new Set<Dpid>();
  readonly #counted = new Set<Step>();
  #scheduled = false;

  constructor(
    membership: Membership,
    journals: Journals,
    warnings: Warnings,
    peers: Peers,
    policy: PolicyState,
  ) {
    this.witnesses = new Witnesses(peers, this.seats);
    this.#policy = policy;
    this.#membership = membership;
    this.#journals = journals;
    this.#warnings = warnings;
    this.#batcher = new Batcher(membership.etcd);
  }

  offer(session: Session): void {
    const seat = new Seat(session, () => this.#membership.held, this.#depose);
    this.seats.set(seat.dpid, seat);
    this.review(seat.dpid);
  }

  ended(session: Session): void {
    const seat = this.seats.get(session.dpid ?? '');
    if (seat?.session !== session) return;
    this.seats.delete(seat.dpid);
    seat.end();
    this.review(seat.dpid);
  }

  /** Something about this switch has changed. */
  review(dpid: Dpid): void {
    this.#due.add(dpid);
    this.#schedule();
  }

  /** `patience` is the lease's length in ticks. */
  tick(patience: number): void {
    const { held, directory } = this.#membership;
    for (const dpid of this.#later) this.review(dpid);
    this.#later.clear();
    for (const seat of this.seats.values()) {
      if (seat.term === 0) continue;
      seat.fence.tick(held);
      const nodes = directory.connections(seat.dpid);
      if (nodes.size > 1) this.witnesses.checkPulse(seat, () => nodes.keys(), patience);
    }
  }

  /** Passes a served switch to another node, with no moment at which both write. */
  async handOver(seat: Seat, node: string): Promise<void> {
    const { directory, name } = this.#membership;
    const { dpid } = seat;
    if (this.#busy.has(dpid) || !seat.open) return;
    await this.#run(dpid, async () => {
      seat.session.retire(`the switch moves to node ${node}`);
      await seat.ended;
      const lease = directory.nodes.get(node)?.lease;
      const record: OwnerRecord = { node, after: { node: name, position: this.#journals.position(dpid) } };
      if (lease && (await this.#write(ownerChange(dpid, seat.term, record, lease))))
        this.counters.handOvers++;
    });
  }

  #schedule(): void {
    if (!this.#scheduled && this.#due.size > 0) setImmediate(() => this.#work());
    this.#scheduled ||= this.#due.size > 0;
  }

  #work(): void {
    this.#scheduled = false;
    for (const dpid of this.#due) {
      if (this.#counted.size >= STEPS_AT_ONCE) return;
      this.#due.delete(dpid);
      const step = this.#busy.has(dpid) ? undefined : this.#next(dpid);
      if (!step) continue;
      const release = () => {
        clearTimeout(timer);
        this.#counted.delete(step);
        this.#schedule();
      };
      const timer = setTimeout(release, STEP_MS).unref();
      this.#counted.add(step);
      void this.#run(dpid, step).then(release);
    }
  }

  #next(dpid: Dpid): Step | undefined {
    const { directory, mirror, name, held } = this.#membership;
    const seat = this.seats.get(dpid);
    const owner = directory.owners.get(dpid);
    const mine = owner?.node === name;
    const key = `${Keys.CONNECTIONS}${dpid}/${name}`;
    const listed = mirror.get(key);
    const writing = (change: Change) => async () => void (await this.#write(change));
    const wait = () => void this.#later.add(dpid);

    if (seat && !seat.fence.kind) return () => this.#orHangUp(seat, () => seat.fence.standBy());
    if (seat?.term && owner && !mine && owner.revision > seat.term) return void this.#depose(seat);
    if (seat && owner) seat.vacantAt = undefined;
    if (!seat && !mine && !listed) return undefined;
    if (!held) return wait();
    if (!seat || (!seat.term && !this.#fitToServe())) {
      if (mine) return writing(ownerChange(dpid, owner.revision));
      return listed ? writing({ key, expect: { [key]: listed.revision } }) : wait();
    }
    // The lease expired and nobody took the switch: it is served on, without a break.
    if (seat.term && (!owner || (mine && owner.revision > seat.term)))
      return () => this.#reclaim(seat, owner);
    if (owner && !mine && !seat.term) this.#compare(seat, owner.node);
    if (!listed && seat.screening === 'under way') return undefined;
    if (!listed) return writing({ key, value: '', lease: this.#membership.lease.id });
    if (seat.term && !mirror.get(Keys.SERVED + dpid)) return writing({ key: Keys.SERVED + dpid, value: '' });
    if (seat.term || this.leaving || (owner && !mine)) return undefined;
    return mine || this.#myTurn(seat) ? () => this.#claim(seat, owner) : wait();
  }

  /** A take-over removes the rules of every slice that this node does not know. */
  #fitToServe(): boolean {
    if (this.#policy.current) return true;
    const message =
      'this node cannot read the policy in etcd, so it takes no switch over; see flowprism status';
    this.#warnings.warn('unfit', {}, message, 60);
    return false;
  }

  /** Beside the steps, so that a silent node does not delay the claim that follows its death. */
  #compare(seat: Seat, node: string): void {
    if (seat.comparedWith === node || seat.session.kind) return;
    seat.comparedWith = node;
    if (seat.screening === 'not yet') seat.screening = 'under way';
    void this.witnesses
      .refuseDouble(seat, node)
      .catch(() => {
        if (seat.comparedWith === node) seat.comparedWith = undefined;
      })
      .finally(() => {
        seat.screening = 'over';
        this.#later.add(seat.dpid);
      });
  }

  #myTurn(seat: Seat): boolean {
    const { directory, name } = this.#membership;
    const nodes = directory.connections(seat.dpid);
    const time = now();
    if (nodes.size < directory.nodes.size && time < seat.connectedAt + ARRIVAL_MS) return false;
    seat.vacantAt ??= time;
    return (
      time >= seat.vacantAt + TURN_MS * claimOrder(seat.dpid, nodes.keys(), directory.drained).indexOf(name)
    );
  }

  /** Asking the switch first also shows that this node's connection to it still works. */
  async #claim(seat: Seat, owner: Owner | undefined): Promise<void> {
    const { dpid, fence, session } = seat;
    const { directory, mirror } = this.#membership;
    await this.#orHangUp(seat, () => fence.standBy());
    const term = seat.open ? await this.#writeClaim(dpid, owner) : undefined;
    // Without a generation id, only the lease says that no later claim has been acted on.
    if (!term || (fence.kind !== 'generation' && !this.#membership.held)) return;
    await this.#orHangUp(seat, async () => {
      await fence.seize(term);
      await this.#catchUp(seat, term);
      const served = mirror.get(Keys.SERVED + dpid) !== undefined;
      const wanted = () => seat.open && (directory.owners.get(dpid)?.revision ?? term) <= term;
      const sink = await this.#journals.open(dpid, term, owner?.after, { served, wanted });
      void seat.ended.then(() => sink.close());
      while (this.#policy.loading) await this.#policy.loading;
      if (!this.#fitToServe()) throw new Error('this node cannot read the policy');
      seat.term = term;
      seat.servedAt = now();
      this.counters.takeOvers++;
      session.takeOver(sink);
    });
    await mirror.reaches(term);
  }

  /** Once this node sees its own claim, it has seen every policy that the node before it can have served by. */
  async #catchUp(seat: Seat, term: number): Promise<void> {
    const { mirror } = this.#membership;
    for (await mirror.reaches(term); mirror.revision < term; await mirror.reaches(term)) {
      if (!seat.open || this.leaving) throw new Error('the take-over was given up');
      this.#warnings.warn(
        'behind',
        { dpid: seat.dpid },
        'a take-over waits for the latest changes from etcd',
      );
    }
  }

  async #reclaim(seat: Seat, owner: Owner | undefined): Promise<void> {
    const term = await this.#writeClaim(seat.dpid, owner);
    if (!term) return;
    seat.term = term;
    // Another node may have had the switch in the meantime.
    seat.fence.check();
    await this.#membership.mirror.reaches(term);
  }

  #writeClaim(dpid: Dpid, owner: Owner | undefined): Promise<number | undefined> {
    const { name, lease } = this.#membership;
    return this.#batcher.write(ownerChange(dpid, owner?.revision ?? 0, { node: name }, lease.id));
  }

  async #write(change: Change): Promise<number | undefined> {
    const revision = await this.#batcher.write(change);
    await this.#membership.mirror.reaches(revision);
    return revision;
  }

  /** A step that changed nothing is tried again at the next tick, and not at once, or it would spin. */
  async #run(dpid: Dpid, step: Step): Promise<void> {
    const { mirror } = this.#membership;
    const before = [mirror.revision, this.seats.get(dpid)?.fence.kind];
    this.#busy.add(dpid);
    try {
      await step();
      if (before[0] !== mirror.revision || before[1] !== this.seats.get(dpid)?.fence.kind) this.review(dpid);
    } catch (error) {
      const fields = error instanceof Unavailable ? { cause: error.message } : { err: error };
      this.#warnings.warn('election', { dpid, ...fields }, 'cannot record who serves a switch; retrying');
    }
    this.#busy.delete(dpid);
    this.#later.add(dpid);
  }

  async #orHangUp(seat: Seat, work: Step): Promise<void> {
    try {
      if (seat.open) await work();
    } catch (error) {
      seat.hangUp((error as Error).message);
    }
  }

  readonly #depose = (seat: Seat): void => {
    if (seat.open) this.counters.fenced++;
    seat.hangUp('another node has taken the switch over');
  };
}

function ownerChange(dpid: Dpid, revision: number, record?: OwnerRecord, lease?: string): Change {
  const key = Keys.OWNERS + dpid;
  return { key, value: record && JSON.stringify(record), lease, expect: { [key]: revision } };
}
