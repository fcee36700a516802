/**
 * The controller behind `controller: hybrid`: an ordinary OpenFlow controller that is handed its connections.
 *
 * It starts without touching what it finds. Until the switches that it knew have returned and every port
 * has been listened to, it adds only its traps. Old rules that nothing wants are swept away later still.
 */
import type { Duplex } from 'node:stream';
import type { Match, Message } from '@flowprism/openflow';
import type { Policy, Slice } from '@flowprism/policy';
import { allSteps } from '@flowprism/policy';
import { readPathDocument } from './config/path-spec.ts';
import { settingsOf } from './config/settings.ts';
import type { Settings } from './config/settings.ts';
import { hostKey, Hosts } from './discovery/hosts.ts';
import type { Host } from './discovery/hosts.ts';
import type { HostAddress } from './discovery/station.ts';
import { LegacyKnowledge } from './discovery/legacy.ts';
import { Survey } from './discovery/survey.ts';
import { Topology } from './discovery/topology.ts';
import type { Place } from './discovery/topology.ts';
import { dispatch } from './dispatch.ts';
import type { Extension } from './extension.ts';
import { EXTENSIONS } from './extensions.ts';
import { assetPaths, unguardedAssets } from './forwarding/assets.ts';
import { Forwarding } from './forwarding/forwarding.ts';
import type { Logger, Network } from './network.ts';
import { Isolation } from './paths/isolation.ts';
import { Paths } from './paths/paths.ts';
import type { Surroundings } from './paths/plan.ts';
import { Memory } from './saved-state.ts';
import type { Store } from './saved-state.ts';
import { bindingsOf, topologySnapshot } from './snapshot.ts';
import { Addresses } from './steering/addresses.ts';
import { Audits } from './switches/audits.ts';
import { Channel } from './switches/channel.ts';
import { Outbox } from './switches/outbox.ts';
import { Roster } from './switches/roster.ts';
import { RuleBook } from './switches/rule-book.ts';

const TICK_MS = 25;
const CHORES_MS = 1000;
/** Longer than Open vSwitch's longest wait between attempts to connect. */
const AWAIT_SWITCHES_MS = 15_000;
const COLLECT_MS = 60_000;
/** A longer gap between ticks is our own stall, in which no switch could have been heard. */
const LONGEST_TICK_MS = 250;
const SLOW_SWITCH_MS = 5000;
const SEARCH_MS = 10_000;

/** Runs while the controller is built: keep the controller, and use it from `configure` on. */
export type ExtensionFactory = (controller: HybridController) => Extension;

export interface HybridOptions {
  readonly log: Logger;
  readonly store?: Store;
  readonly extensions?: readonly ExtensionFactory[];
  /** Whether a switch's connection is on its way here, held up by whatever lies in between. */
  readonly isComing?: (dpid: string) => boolean;
}

export class HybridController implements Network, Surroundings {
  readonly log: Logger;
  slice!: Slice;
  policy?: Pick<Policy, 'on'>;
  settings!: Settings;
  topology: Topology;
  /** Discovery has run, and the rules follow it. */
  ready = false;
  /** What an earlier run left and nothing wants has been removed. */
  swept = false;
  watched: readonly Match[] = [];

  private readonly roster = new Roster();
  readonly switches: ReadonlyMap<string, Channel> = this.roster.connected;
  readonly rules = new RuleBook();
  readonly outbox = new Outbox(this.switches);
  readonly addresses = new Addresses((mac) => this.isRealAddress(mac));
  readonly survey = new Survey(this.outbox, this.addresses);
  readonly hosts: Hosts = new Hosts(this);
  readonly paths: Paths = new Paths(this);
  private readonly forwarding = new Forwarding(this);
  private readonly isComing: (dpid: string) => boolean;
  private readonly legacy: LegacyKnowledge;
  private readonly memory: Memory;
  private readonly extensions: Extension[];
  private readonly channels = new Set<Channel>();
  /** Those of them whose switch has yet to report its rules and take the traps. */
  private readonly joining = new Set<Channel>();
  private readonly audits = new Audits(this.survey);
  private readonly routers = new Set<number>();
  private readonly watchers = new Map<string, readonly Match[]>();
  private readonly due = { ready: Infinity, chores: 0, collect: 0 };
  /** The time for which this process has been running, less its stalls. Switches are awaited by it. */
  private awakeMs = 0;
  private tickedAt = this.now();
  private timer?: NodeJS.Timeout;
  private stale = false;
  private closed = false;

  constructor({ log, store, extensions = EXTENSIONS, isComing = () => false }: HybridOptions) {
    this.isComing = isComing;
    this.log = log;
    this.legacy = new LegacyKnowledge(log, () => (this.stale = true));
    this.memory = new Memory(this, store);
    this.topology = new Topology({ switches: [], lost: new Set(), ports: [], legacy: this.legacy.map });
    this.hosts.onChange = (host) => this.hostChanged(host);
    this.survey.onStpChange = () => this.stpChanged();
    this.extensions = extensions.map((create) => create(this));
  }

  now(): number {
    return performance.now();
  }

  /**
   * Call it before the first `attach`, and again whenever the slice or the policy that holds it changes.
   * Without `policy`, every packet is taken for the slice's own.
   */
  configure(slice: Slice, policy?: Pick<Policy, 'on'>): void {
    const edited = slice !== this.slice;
    const settings = edited ? settingsOf(slice) : this.settings;
    if (this.timer && !settings.macPrefix.equals(this.settings.macPrefix)) {
      this.log.warn('the new mac_prefix takes effect at the next start');
    }
    if (!this.timer) this.addresses.begin(slice.name, settings.macPrefix);
    Object.assign(this, { slice, policy, settings, stale: true });
    this.outbox.limit(slice.limits.messagesPerSecond);
    if (edited) {
      this.legacy.configure(settings.legacy);
      this.paths.replaceAll('file', settings.paths);
    }
    this.paths.touchAll();
    for (const dpid of this.switches.keys()) void this.forwarding.switchChanged(dpid, true);
    // A changed flowspace may have cost us rules, or may now admit those that were refused.
    this.audits.hasten();
    for (const extension of this.extensions) extension.configure?.(slice);
    if (this.timer) return;
    this.timer = setInterval(() => this.guard(() => this.tick(this.now())), TICK_MS);
    void this.memory.load();
  }

  /** Takes one switch's connection. Its end is the loss of that switch. */
  attach(stream: Duplex): void {
    if (this.closed) return void stream.destroy();
    const channel = new Channel(stream);
    this.channels.add(channel);
    channel.once('close', (reason) => this.detach(channel, reason));
    this.joining.add(channel);
    this.admit(channel)
      .catch((error: Error) => {
        if (!channel.closed)
          this.log.warn(`switch ${channel.dpid || 'of unknown id'} was dropped: ${error.message}`);
        channel.close(error.message);
      })
      .finally(() => this.joining.delete(channel));
  }

  /** Leaves the switches as they are. */
  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.timer);
    this.paths.stop();
    this.legacy.close();
    for (const channel of this.channels) channel.close('the controller is stopping');
    for (const extension of this.extensions) extension.close?.();
    await this.memory.saveQuietly();
  }

  /** Settles when the paths of the API and the selected routes are stored. Rejects if they cannot be. */
  save(): Promise<void> {
    return this.memory.save();
  }

  /** Settles when what was stored has been read. */
  get loaded(): Promise<void> {
    return this.memory.loaded;
  }

  extension<Kind extends Extension>(name: string): Kind | undefined {
    return this.extensions.find((extension) => extension.name === name) as Kind | undefined;
  }

  /** IPv4 packets of these matches that no path carries are forwarded as ever, and their headers sent as packet-ins. */
  watchFlows(watcher: string, matches: readonly Match[]): void {
    this.watchers.set(watcher, matches);
    this.watched = [...this.watchers.values()].flat();
    this.forwarding.watch(this.watched);
    this.paths.touchAll();
  }

  get isolation(): Isolation | undefined {
    return this.policy && new Isolation(this.slice.name, this.policy, this.topology);
  }

  locate(address: HostAddress, topology = this.topology): { host: Host; place: Place } | undefined {
    const host = this.hosts.get(address);
    const place = host && topology.place(host.port, this.legacy.switchesOf(host));
    return place && { host, place };
  }

  routes(host: Host): boolean {
    return this.routers.has(hostKey(host)) || this.legacy.isRouter(host);
  }

  markRouter(host: Host): void {
    if (this.routers.has(hostKey(host))) return;
    this.routers.add(hostKey(host));
    this.paths.hostChanged(host);
  }

  get knownSwitches(): string[] {
    return this.roster.all;
  }

  get problems(): string[] {
    const late = [...this.channels].flatMap(({ dpid, waitedMs }) =>
      dpid && waitedMs > SLOW_SWITCH_MS ? dpid : [],
    );
    const known = this.ready ? this.roster.all : (this.memory.saved?.switches ?? []);
    const slow = [
      ...new Set([...late, ...known.filter((dpid) => !this.switches.has(dpid) && this.isComing(dpid))]),
    ].map((dpid) => `switch ${dpid} is slow to answer; what depends on it waits, and its rules stay`);
    return [this.memory, this.legacy, this.forwarding, this.hosts]
      .flatMap(({ problems }) => problems)
      .concat(unguardedAssets(this.paths.all()), slow);
  }

  snapshot() {
    return allSteps(this.snapshotInSteps());
  }

  *snapshotInSteps() {
    const [topology, paths] = [yield* topologySnapshot(this), yield* this.paths.listInSteps()];
    const extensions = this.extensions.flatMap((one) =>
      one.snapshot ? [[one.name, one.snapshot()] as const] : [],
    );
    return { topology, paths, ...Object.fromEntries(extensions) };
  }

  describeTopology() {
    return allSteps(topologySnapshot(this));
  }

  topologyInSteps() {
    return topologySnapshot(this);
  }

  bindings() {
    return allSteps(bindingsOf(this));
  }

  bindingsInSteps() {
    return bindingsOf(this);
  }

  private async admit(channel: Channel): Promise<void> {
    await channel.open();
    if (channel.closed || this.extensions.some((extension) => extension.claim?.(channel))) return;
    const { dpid } = channel;
    for (const other of this.channels)
      if (other !== channel && other.dpid === dpid) other.close('the switch has connected again');
    await this.rules.connect(dpid, channel);
    // Probes must not set out before the traps that catch them are in.
    await this.forwarding.switchChanged(dpid, true);
    if (channel.closed) return;
    this.roster.arrive(channel);
    channel.on('message', (message) => this.guard(() => this.receive(channel, message)));
    this.survey.setPorts(dpid, channel.ports.values());
    this.stale = true;
    this.due.ready = Math.min(this.due.ready, this.awakeMs + AWAIT_SWITCHES_MS);
    this.audits.joined(dpid);
    this.paths.touchAll();
    this.log.debug(`switch ${dpid} has joined the hybrid controller`);
  }

  private detach(channel: Channel, reason: string): void {
    this.channels.delete(channel);
    this.rules.disconnect(channel.dpid, channel);
    if (this.switches.get(channel.dpid) !== channel) return;
    this.roster.depart(channel.dpid, this.awakeMs);
    this.audits.left(channel.dpid);
    if (!this.closed) this.log.info(`switch ${channel.dpid} has left the hybrid controller: ${reason}`);
  }

  private receive(channel: Channel, message: Message): void {
    if (message.type === 'packetIn') {
      if (!this.extensions.some((one) => one.packetIn?.(channel, message)))
        dispatch(this, channel.dpid, message);
    } else if (message.type === 'portStatus') this.survey.setPorts(channel.dpid, channel.ports.values());
    else if (message.type === 'flowRemoved') this.paths.balancer.onRemoved(channel.dpid, message);
    else if (message.type === 'error')
      this.log.debug(`switch ${channel.dpid} refused a message: ${message.kind}`);
    // Hosts can send what changes the evidence, so all but a port's own state waits for the tick.
    if (this.ready && message.type === 'portStatus') this.rebuild();
  }

  private tick(now: number): void {
    this.awakeMs += Math.min(now - this.tickedAt, LONGEST_TICK_MS);
    this.tickedAt = now;
    this.outbox.tick(now);
    this.survey.tick(now);
    const { lost, forgotten } = this.roster.tick(this.awakeMs, (dpid) => this.isJoining(dpid));
    for (const dpid of forgotten) {
      this.survey.setPorts(dpid, []);
      void this.forwarding.switchChanged(dpid, false);
    }
    if (!this.ready) this.tryToStart();
    else if (this.stale || this.survey.dirty || lost.length + forgotten.length > 0) this.rebuild();
    if (this.ready) {
      this.hosts.tick(now);
      this.paths.tick(now);
      if (this.due.chores <= now) this.doChores(now);
    }
    for (const extension of this.extensions) extension.tick?.(now);
  }

  private isJoining(dpid: string): boolean {
    return this.isComing(dpid) || [...this.joining].some((channel) => channel.dpid === dpid);
  }

  private tryToStart(): void {
    const { saved } = this.memory;
    if (!saved || this.switches.size === 0 || this.survey.listening) return;
    const missing = saved.switches.filter((dpid) => !this.switches.has(dpid));
    if (missing.some((dpid) => this.awakeMs < this.due.ready || this.isJoining(dpid))) return;
    this.ready = true;
    for (const dpid of this.switches.keys()) this.audits.joined(dpid);
    this.rebuild();
    for (const address of saved.hosts) this.hosts.search(address, SEARCH_MS);
    this.paths.start(this);
  }

  private rebuild(): void {
    const { roster, legacy, topology: before, stale } = this;
    this.stale = false;
    const topology = new Topology({
      switches: roster.all,
      lost: roster.lost,
      ports: this.survey.facts(),
      legacy: legacy.map,
    });
    if (stale) this.paths.touchAll();
    if (topology.digest === before.digest) return;
    this.topology = topology;
    void this.forwarding.topologyChanged();
    this.hosts.topologyChanged(before);
    // Native paths have rules for the host ports of their switches too.
    this.paths.touchAll(topology.graphDigest === before.graphDigest ? 'native' : undefined);
    for (const extension of this.extensions) extension.topologyChanged?.();
  }

  private doChores(now: number): void {
    this.due.chores = now + CHORES_MS;
    for (const address of [...this.settings.legacy.hosts, ...this.settings.assets])
      this.hosts.search(address, SEARCH_MS);
    this.paths.replaceAll('asset', assetPaths(this).map(readPathDocument), true);
    void this.memory.saveQuietly();
    if (!this.paths.idle) return;
    const due = this.audits.take(() => this.hosts.placing || this.paths.probing);
    this.swept ||= due.length > 0;
    if (this.swept && this.due.collect <= now) {
      this.due.collect = now + COLLECT_MS;
      this.addresses.collect(new Set(this.paths.routes().flatMap(({ labels }) => labels)));
    }
    for (const dpid of due) {
      this.rules
        .audit(dpid)
        .catch((error: Error) => this.log.debug(`switch ${dpid} was not audited: ${error.message}`));
    }
  }

  private hostChanged(host: Host): void {
    this.forwarding.hostChanged(host);
    this.paths.hostChanged(host);
    if (this.settings.assets.length > 0) this.due.chores = 0;
  }

  /** Bridges now age their tables fast, or have flushed them; and a link may have gone. */
  private stpChanged(): void {
    this.paths.health.probeAllNow();
    this.paths.seeder.reseedAll();
    this.legacy.pollSoon();
  }

  private isRealAddress(mac: number): boolean {
    return this.hosts.withMac(mac).length > 0 || this.settings.legacy.hosts.some((host) => host.mac === mac);
  }

  /** A fault in handling one event must not take the proxy down with it. */
  private guard(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.log.error(`the hybrid controller hit a fault: ${(error as Error).stack}`);
    }
  }
}
