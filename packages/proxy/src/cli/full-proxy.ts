import type { Duplex } from 'node:stream';
import { SliceQueues } from '../features/bandwidth/slice-queues.ts';
import type { Cluster } from '../features/cluster/cluster.ts';
import { HybridSlices } from '../features/hybrid/slices.ts';
import type { HybridState } from '../features/hybrid/state.ts';
import { Routers } from '../features/routers/routers.ts';
import { Proxy } from '../runtime/proxy.ts';
import type { ProxyParts } from '../runtime/proxy.ts';
import type { AllSettings } from './settings.ts';

interface Parts extends Pick<ProxyParts, 'source' | 'log' | 'guestTls'> {
  readonly settings: AllSettings;
  readonly store: HybridState;
  readonly cluster?: Cluster;
}

/** The proxy with its features plugged in. Programs get it as `Service.proxy`. */
export class FullProxy extends Proxy {
  declare settings: AllSettings;
  declare readonly store: HybridState;
  readonly routers: Routers;
  readonly hybrid: HybridSlices;
  readonly #cluster: Cluster | undefined;

  constructor({ cluster, ...parts }: Parts) {
    const routers = new Routers();
    super({ ...parts, coordinator: cluster, kinds: [routers], companions: () => [new SliceQueues()] });
    this.routers = routers;
    this.#cluster = cluster;
    this.hybrid = new HybridSlices(
      this.log,
      (slice) => this.store.hybridStore(slice),
      () => this.policy,
      (dpid) => this.isConnected(dpid),
    );
    this.host({
      sync: () => this.syncHybrid(),
      attach: (slice, stream) => this.attachHybrid(slice, stream),
      close: () => this.hybrid.close(),
    });
    cluster?.start(this);
  }

  /** Carries a hybrid slice's connection to wherever its controller runs. */
  attachHybrid(slice: string, stream: Duplex): void {
    (this.#cluster?.hybrid ?? this.hybrid).attach(slice, stream);
  }

  /** Starts and stops the hybrid controllers, to match the policy and the cluster's election. */
  syncHybrid(): void {
    this.hybrid.sync((this.#cluster?.hybrid.running ?? true) ? this.policy.slices : []);
  }
}
