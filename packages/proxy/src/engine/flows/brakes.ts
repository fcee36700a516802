import { FlowCommand } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';
import type { Progress } from '../datapath/progress.ts';
import type { Entry } from '../strategies/entry.ts';
import { command, deletion } from '../strategies/transition.ts';
import type { Millis } from '../time.ts';

/** A switch may be this late in timing an entry out. */
const SLACK_SECONDS = 2;

/** Drop rules that hold a flood of packet-ins off. The switch removes them by itself, so none can outlive the proxy. */
export class Brakes {
  readonly #datapath: Datapath;
  readonly #applied = new Map<string, { entry: Entry; sentAt: Millis; lasts: Millis; until: Millis }>();

  constructor(datapath: Datapath) {
    this.#datapath = datapath;
  }

  apply(entries: readonly Entry[], seconds: number): void {
    const datapath = this.#datapath;
    for (const entry of entries) {
      const brake = command(FlowCommand.ADD, { ...entry, flags: 0, hardTimeout: seconds });
      datapath.outbox.send({ ...brake, xid: datapath.lane(0).open(() => {}) });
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
    const lane = this.#datapath.lane(0);
    for (const { entry } of this.#applied.values()) {
      this.#datapath.outbox.send({ ...deletion(entry), xid: lane.open(() => {}) });
    }
    this.#applied.clear();
    lane.barrier();
  }

  /** A brake's time runs from when the switch has it. */
  tick(time: Millis, progress: Progress): void {
    for (const [key, brake] of this.#applied) {
      if (brake.until === Infinity && progress.confirms(brake.sentAt)) brake.until = time + brake.lasts;
      if (brake.until <= time) this.#applied.delete(key);
    }
  }
}
