import { FlowCommand } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';
import type { Progress } from '../datapath/progress.ts';
import type { Entry } from '../strategies/entry.ts';
import { command, deletion } from '../strategies/transition.ts';
import type { Millis } from '../time.ts';

/** A switch may be this late in timing an entry out. */
const SLACK_SECONDS = 2;

/** Drop rules that hold a flood of packet-ins off. The switch removes them by itself, so none can outlive the proxy. */
export class DropRules {
  readonly #datapath: Datapath;
  readonly #applied = new Map<string, { entry: Entry; sentAt: Millis; lasts: Millis; until: Millis }>();

  constructor(datapath: Datapath) {
    this.#datapath = datapath;
  }

  apply(entries: readonly Entry[], seconds: number): void {
    const datapath = this.#datapath;
    for (const entry of entries) {
      const drop = command(FlowCommand.ADD, { ...entry, flags: 0, hardTimeout: seconds });
      datapath.outbox.send({ ...drop, xid: datapath.transactions(0).open(() => {}) });
      this.#applied.set(entry.key, {
        entry,
        sentAt: datapath.now,
        lasts: 1000 * (seconds + SLACK_SECONDS),
        until: Infinity,
      });
    }
  }

  /** Before a change of policy, after which their packets may be another slice's. */
  lift(): void {
    if (this.#applied.size === 0) return;
    const transactions = this.#datapath.transactions(0);
    for (const { entry } of this.#applied.values()) {
      this.#datapath.outbox.send({ ...deletion(entry), xid: transactions.open(() => {}) });
    }
    this.#applied.clear();
    transactions.barrier();
  }

  /** A drop rule's time runs from when the switch has it. */
  tick(time: Millis, progress: Progress): void {
    for (const [key, drop] of this.#applied) {
      if (drop.until === Infinity && progress.confirms(drop.sentAt)) drop.until = time + drop.lasts;
      if (drop.until <= time) this.#applied.delete(key);
    }
  }
}
