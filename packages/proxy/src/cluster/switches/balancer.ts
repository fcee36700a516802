import { now } from '../../time.ts';
import type { Membership } from '../membership.ts';
import type { Elections } from './elections.ts';
import { chooseMoves } from './placement.ts';
import type { Movable } from './placement.ts';

const ROUND_MS = 500;
const MOVES_PER_ROUND = 64;
/** For evenness alone, a switch moves only when it has been served, and connected to its next node, for this long. */
const SETTLED_MS = 5_000;

/** Gives switches away: the surplus over the other nodes, or all of them when this node is drained or stops. */
export class Balancer {
  readonly #membership: Membership;
  readonly #elections: Elections;
  readonly #rebalance: boolean;
  #notBefore = 0;

  constructor(membership: Membership, elections: Elections, rebalance: boolean) {
    this.#membership = membership;
    this.#elections = elections;
    this.#rebalance = rebalance;
  }

  tick(): void {
    const { held, directory, name } = this.#membership;
    const draining = directory.drained.has(name);
    if (!held || now() < this.#notBefore || !(draining || this.#rebalance)) return;
    this.#notBefore = Infinity;
    void this.#move(draining, MOVES_PER_ROUND).then(() => (this.#notBefore = now() + ROUND_MS));
  }

  giveAll(): Promise<void> {
    return this.#move(true, Infinity);
  }

  async #move(draining: boolean, limit: number): Promise<void> {
    const { directory, name } = this.#membership;
    const elections = this.#elections;
    const movable = this.#movable(draining ? Infinity : now() - SETTLED_MS);
    const moves = chooseMoves(movable, { node: name, loads: directory.loads, draining, limit });
    await Promise.all([...moves].map(([dpid, node]) => elections.handOver(elections.seats.get(dpid)!, node)));
  }

  *#movable(settledBy: number): Iterable<Movable> {
    const { directory, name } = this.#membership;
    for (const { dpid, session, servedAt } of this.#elections.seats.values()) {
      if (!session.ready || servedAt > settledBy) continue;
      const others: string[] = [];
      for (const [node, since] of directory.connections(dpid))
        if (node !== name && since <= settledBy && !directory.drained.has(node)) others.push(node);
      yield { dpid, others };
    }
  }
}
