/** Makes a proxy one node of a cluster. docs/cluster.md says what that promises. */
import { createHmac } from 'node:crypto';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pace } from '../../admin/access/pace.ts';
import type { Route } from '../../admin/api.ts';
import type { Backing } from '../../admin/services.ts';
import { formatAddress } from '../../runtime/config/address.ts';
import type { Address } from '../../runtime/config/address.ts';
import { Warnings } from '../../engine/warnings.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Proxy } from '../../runtime/proxy.ts';
import type { Coordinator } from '../../runtime/sessions/coordinator.ts';
import type { Session } from '../../runtime/sessions/session.ts';
import type { StateFolder } from '../../runtime/state/state-folder.ts';
import { now } from '../../engine/time.ts';
import { VERSION } from '../../engine/version.ts';
import type { HybridState } from '../hybrid/state.ts';
import { shareEvents } from './api/events.ts';
import { relayRoute } from './api/relay.ts';
import { EtcdShelf } from './api/shelf.ts';
import { EtcdTokens } from './api/tokens.ts';
import { ClusterView } from './api/view.ts';
import { HybridHost } from './hybrid-host.ts';
import type { HybridProxy } from './hybrid-host.ts';
import { Journals } from './journals/journals.ts';
import { Membership } from './membership.ts';
import { clusterMetrics } from './metrics.ts';
import { Peers } from './peers/peers.ts';
import { EtcdSource } from './records/etcd-source.ts';
import type { ClusterSettings } from './settings.ts';
import { Balancer } from './switches/balancer.ts';
import { Elections } from './switches/elections.ts';

const TICK_MS = 200;
/** How long a stopping node waits for the others to take its switches and their journals. */
const LEAVE_MS = 3_000;

export class Cluster implements Coordinator {
  readonly membership: Membership;
  readonly source: EtcdSource;
  readonly store: HybridState;
  readonly peers: Peers;
  readonly journals: Journals;
  readonly elections: Elections;
  readonly hybrid: HybridHost;
  readonly #balancer: Balancer;
  readonly #tokens: EtcdTokens;
  readonly #warnings: Warnings;
  #timer: NodeJS.Timeout | undefined;

  /** `listen` is the switch port's address, beside which the other nodes are heard by default. */
  static async join(
    settings: ClusterSettings,
    listen: Address,
    folder: StateFolder,
    log: Logger,
  ): Promise<Cluster> {
    const membership = new Membership(settings, log);
    let cluster: Cluster | undefined;
    try {
      await membership.connect();
      const tokens = await EtcdTokens.open(membership, join(folder.dir, 'admin.token'), log);
      cluster = new Cluster(settings, membership, tokens, folder, log);
      const { host, port } = await cluster.peers.listen(settings.peer ?? { host: listen.host, port: 0 });
      const peer = formatAddress({
        host: settings.advertise ?? (isWildcard(host) ? hostname() : host),
        port,
      });
      await membership.join({ peer, version: VERSION, started: new Date().toISOString() });
      log.info(
        { node: settings.node, peer, nodes: [...membership.directory.nodes.keys()] },
        'joined the cluster',
      );
      if (cluster.source.policy.sources.length === 0)
        log.warn('the cluster has no slices, so no packet has an owner; store some with flowprism apply DIR');
      return cluster;
    } catch (error) {
      cluster?.peers.close();
      await membership.leave();
      folder.close();
      throw error;
    }
  }

  private constructor(
    settings: ClusterSettings,
    membership: Membership,
    tokens: EtcdTokens,
    folder: StateFolder,
    log: Logger,
  ) {
    const { name, directory, secret } = membership;
    const derive = (use: string) => createHmac('sha256', secret).update(use).digest();
    this.membership = membership;
    this.#tokens = tokens;
    this.#warnings = new Warnings(log);
    const source = (this.source = new EtcdSource(membership));
    this.peers = new Peers(name, derive('peers'), directory, this.#warnings);
    const journals = (this.journals = new Journals(name, folder, directory, this.peers, log));
    this.elections = new Elections(membership, journals, this.#warnings, this.peers, source);
    this.#balancer = new Balancer(membership, this.elections, settings.rebalance);
    this.hybrid = new HybridHost(membership, this.peers);
    this.store = {
      secret: derive('probes'),
      runDir: folder.runDir,
      get writable() {
        return journals.writable;
      },
      sliceIds: () => source.sliceIds,
      openJournal: (dpid) => folder.openJournal(dpid),
      hybridStore: (slice) => this.hybrid.store(slice),
      close: () => {
        journals.close();
        folder.close();
      },
    };
  }

  /** What the admin API does in its own way here. */
  get backing(): Backing {
    const { membership, peers } = this;
    return {
      shelf: new EtcdShelf(membership, this.source),
      tokens: this.#tokens,
      view: (local, events) => {
        shareEvents(membership.name, events, peers);
        return new ClusterView(local, membership, peers, this.#warnings);
      },
      metrics: clusterMetrics(this),
    };
  }

  nodes(): readonly object[] {
    return this.membership.directory.rows();
  }

  /** The same route, which now runs on the node of the hybrid slices. */
  relay(route: Route, pace: Pace): Route {
    return relayRoute(route, this.membership, this.peers, pace);
  }

  start(proxy: HybridProxy & Pick<Proxy, 'alarms'>): void {
    const { directory } = this.membership;
    this.hybrid.start(proxy);
    this.elections.witnesses.alarms = proxy.alarms;
    directory.onSwitch = (dpid) => {
      this.elections.review(dpid);
      this.journals.switchChanged(dpid);
    };
    // Not from inside the mirror's update: the rest of that transaction belongs to the picture.
    directory.onNodes = () => queueMicrotask(() => this.#reviewNodes());
    this.#reviewNodes();
    this.#timer = setInterval(() => this.#tick(), TICK_MS);
  }

  offer(session: Session): void {
    if (this.source.blank && this.journals.remembers(session.dpid!)) {
      this.#warnings.warn(
        'blank',
        { dpid: session.dpid },
        'serving a switch without a policy would remove its flows; run flowprism apply DIR',
      );
      return session.channel.close('the cluster has no policy yet');
    }
    if (!session.kind || this.hybrid.keepsRouter(session)) this.elections.offer(session);
  }

  ended(session: Session): void {
    this.elections.ended(session);
  }

  async leave(): Promise<void> {
    const { membership, elections } = this;
    const until = now() + LEAVE_MS;
    const underWay = () =>
      [...membership.directory.owners.values()].some(({ after }) => after?.node === membership.name);
    elections.leaving = true;
    await Promise.race([
      Promise.all([this.hybrid.leave(), membership.held && this.#balancer.giveAll()]),
      sleep(LEAVE_MS, undefined, { ref: false }),
    ]);
    while (membership.held && underWay() && now() < until) await sleep(20);
    clearInterval(this.#timer);
    // No switch may still be written to when the lease goes.
    for (const seat of elections.seats.values()) seat.hangUp('the proxy is stopping');
    this.peers.close();
    await membership.leave();
  }

  #reviewNodes(): void {
    this.peers.tick();
    this.hybrid.review();
  }

  #tick(): void {
    this.membership.tick();
    this.#reviewNodes();
    this.elections.tick(this.membership.lease.ttl / TICK_MS);
    this.#balancer.tick();
  }
}

function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}
