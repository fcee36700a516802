import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { Shortfall } from '../../engine/virtual/driver.ts';
import type { Companion } from '../../runtime/sessions/companion.ts';
import { QueueKeeper } from './queue-keeper.ts';

/** Keeps one switch's queues in step with its slices, where the settings name an OVSDB. */
export class SliceQueues implements Companion {
  #keeper: QueueKeeper | undefined;
  #keptFor = '';

  get shortfalls(): Shortfall[] {
    return (this.#keeper?.shortfalls ?? []).map((shortfall) => ({ ...shortfall, limit: 'bandwidth.min' }));
  }

  follow({ dpid, settings, slices }: SlicedDatapath): void {
    const { ovsdb: address, portSpeed, queues } = settings;
    if (this.#keptFor !== `${address} ${portSpeed}`) this.close();
    if (address === undefined) return;
    this.#keptFor = `${address} ${portSpeed}`;
    this.#keeper ??= new QueueKeeper({ address, dpid, portSpeed, onShortfalls: () => {} });
    this.#keeper.want(
      [...slices.values()].flatMap(({ name: slice, id: queueId, share }) => {
        const { min, dscp } = share.slice.limits.bandwidth ?? {};
        return min && share.writes && !queues.has(slice)
          ? [{ slice, queueId, min, dscp, ports: share.ports }]
          : [];
      }),
    );
  }

  close(): void {
    this.#keeper?.close();
    this.#keeper = undefined;
  }
}
