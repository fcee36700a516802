/** What the nodes ask each other about a switch that is connected to several of them. */
import type { Dpid } from '@flowprism/policy';
import type { Alarms } from '../../../runtime/sessions/alarms.ts';
import { Backoff } from '../backoff.ts';
import type { Peers } from '../peers/peers.ts';
import type { Seat } from './seat.ts';

const Topic = { HEARS: 'switch.hears', ADDRESSES: 'switch.addresses' } as const;
const HEARS_MS = 30_000;
const ADDRESSES_MS = 2_000;
const MAX_REMEMBERED = 20_000;

export class Witnesses {
  /** Set once there is a proxy. */
  alarms: Alarms | undefined;
  readonly #peers: Peers;
  readonly #hangUps = new Map<Dpid, Backoff>();

  constructor(peers: Peers, seats: ReadonlyMap<Dpid, Seat>) {
    this.#peers = peers;
    const seatOf = (dpid: Dpid) => seats.get(dpid) ?? fail('the switch is not connected there');
    peers.handle<Dpid>(Topic.HEARS, async ({ value: dpid }) => {
      const seat = seatOf(dpid);
      if (seat.term) fail('it serves the switch');
      await seat.fence.roundTrip();
      if (seat.open) await seat.fence.roundTrip();
      return { value: seat.open || fail('the switch is gone') };
    });
    peers.handle<Dpid>(Topic.ADDRESSES, ({ value: dpid }) => ({ value: addressesOf(seatOf(dpid)) }));
  }

  /** Hangs up on a served switch that answers one of `nodes` and not this one. `patience` is in ticks. */
  checkPulse(seat: Seat, nodes: () => Iterable<string>, patience: number): void {
    const { dpid } = seat;
    const hears = async (node: string) => (await this.#peers.call(node, Topic.HEARS, dpid, HEARS_MS), node);
    const factor = this.#hangUps.get(dpid)?.factor() ?? 1;
    const witness = seat.pulse.tick(patience * factor, () => Promise.any([...nodes()].map(hears)));
    if (witness === undefined) return;
    if (this.#hangUps.size >= MAX_REMEMBERED) this.#hangUps.delete(this.#hangUps.keys().next().value!);
    if (!this.#hangUps.has(dpid)) this.#hangUps.set(dpid, new Backoff());
    this.#hangUps.get(dpid)!.ranOut();
    seat.hangUp(`the switch is silent here, and answers node ${witness}`);
  }

  /**
   * Two switches with one id may each reach a node of their own. They would then take turns at one journal, so
   * the one that is not being served is refused. It is known by having no port's address in common with the
   * other. Throws if `node` cannot say.
   */
  async refuseDouble(seat: Seat, node: string): Promise<void> {
    const { dpid, session } = seat;
    const theirs = new Set(
      (await this.#peers.call<number[]>(node, Topic.ADDRESSES, dpid, ADDRESSES_MS)).value,
    );
    const ours = addressesOf(seat);
    if (seat.term || theirs.size === 0 || ours.length === 0 || ours.some((mac) => theirs.has(mac))) return;
    const message = `the switch at ${session.channel.peer} has the datapath id ${dpid} of another, which node ${node} serves; it is refused, so give it an id of its own`;
    this.alarms?.raise({ kind: 'duplicate_dpid', dpid, message });
    seat.hangUp(message);
  }
}

function addressesOf({ session: { datapath, facts } }: Seat): number[] {
  return [...(datapath?.ports.values() ?? facts?.ports ?? [])].map(({ mac }) => mac).filter(Boolean);
}

function fail(reason: string): never {
  throw new Error(reason);
}
