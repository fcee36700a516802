import { now } from '../../../engine/time.ts';
import type { Membership } from '../membership.ts';
import { Keys } from '../records/keys.ts';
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
    if (!held || now() < this.#notBefore || !(draining || (this.#rebalance && this.#hasSurplus()))) return;
    this.#notBefore = Infinity;
    void this.#move(draining, MOVES_PER_ROUND).then(() => (this.#notBefore = now() + ROUND_MS));
  }

  giveAll(): Promise<void> {
    return this.#move(true, Infinity);
  }

  /** Spares an even cluster the walk through its switches. */
  #hasSurplus(): boolean {
    const { directory, name } = this.#membership;
    const load = (node: string) => directory.loads.get(node) ?? 0;
    return [...directory.nodes.keys()].some(
      (node) => !directory.drained.has(node) && load(node) < load(name) - 1,
    );
  }

  async #move(draining: boolean, limit: number): Promise<void> {
    const { directory, name, etcd } = this.#membership;
    const elections = this.#elections;
    const choose = () => {
      const movable = this.#movable(draining ? Infinity : now() - SETTLED_MS);
      return [...chooseMoves(movable, { node: name, loads: directory.loads, draining, limit })];
    };
    // The lease outlasts etcd's quorum by seconds, and a switch let go in those would find no new node.
    if (choose().length === 0 || !(await etcd.get(Keys.NODES + name).catch(() => undefined))) return;
    await Promise.all(choose().map(([dpid, node]) => elections.handOver(elections.seats.get(dpid)!, node)));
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
