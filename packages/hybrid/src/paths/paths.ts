/** All paths of the slice: who asked for each, which of them must be looked at again, and when. */
import { EventEmitter } from 'node:events';
import { allSteps, mapInSteps, type Steps } from '@flowprism/policy';
import { readPathDocument } from '../config/path-spec.ts';
import type { PathDocument, PathSpec } from '../config/path-spec.ts';
import { MAX_PATHS } from '../config/schema.ts';
import { hostKey } from '../discovery/hosts.ts';
import type { Host } from '../discovery/hosts.ts';
import type { Network } from '../network.ts';
import { SetMap } from '../set-map.ts';
import { Health } from '../steering/health.ts';
import { Seeder } from '../steering/seeder.ts';
import type { PortId } from '../switches/ports.ts';
import type { Rule } from '../switches/rule.ts';
import type { Lease } from '../switches/rule-book.ts';
import { checkStation } from './admission.ts';
import { Balancer } from './balancer.ts';
import { Claims } from './claims.ts';
import { Clash } from './isolation.ts';
import { PathError } from './path-error.ts';
import { Path } from './path.ts';
import type { PathState, Services } from './path.ts';
import { planRoutes, stationsOf } from './plan.ts';
import type { Route, Surroundings } from './plan.ts';
import { Refusal } from './resolve.ts';
import { statusOf } from './status.ts';
import type { PathStatus } from './status.ts';

const RETRY_MS = 5000;
const LISTENING_RETRY_MS = 250;
/** Planning yields to the sockets after this long, since the proxy shares the thread. */
const TURN_MS = 10;
const SEARCH_MS = 2 * RETRY_MS;

/** Emits `change` with a path's name when its state or route has changed, or it is gone. */
export class Paths extends EventEmitter<{ change: [name: string, message: string] }> implements Services {
  readonly health: Health<Path>;
  readonly seeder: Seeder<Path>;
  readonly balancer: Balancer;
  /** How often a path has moved from one route to another, or to the tree. */
  moves = 0;
  private readonly byName = new Map<string, Path>();
  private readonly byHost = new SetMap<number, Path>();
  private readonly claims = new Claims();
  private readonly dirty = new Set<Path>();
  private readonly busy = new Set<Path>();
  private readonly contested = new Set<Path>();
  private readonly draining: { at: number; lease: Lease }[] = [];
  private readonly told = new WeakMap<Path, string>();
  private readonly progress = new EventEmitter<Record<string, []>>().setMaxListeners(0);
  private world?: Surroundings;
  private scheduled = false;
  private retryAt = 0;

  constructor(readonly network: Network) {
    super();
    this.health = new Health(network, (path) => this.touch(path));
    this.seeder = new Seeder(network, {
      onContest: (path) => this.touch(path),
      onConfirm: (path) => this.report(path),
      onRelease: () => this.contested.forEach((path) => this.touch(path)),
    });
    this.balancer = new Balancer(network);
  }

  /** Adds or replaces a path, written as in the slice file. Throws BadPath or PathError. */
  put(document: PathDocument, origin: string): string {
    const spec = readPathDocument(document);
    this.set(spec, origin);
    return spec.name;
  }

  /** As `put`, but waits for the outcome. A path that is refused changes nothing, and the reason is thrown. */
  async submit(
    document: PathDocument,
    origin: string,
    timeoutMs: number,
    mayReplace = true,
  ): Promise<PathStatus> {
    const spec = readPathDocument(document);
    const before = this.byName.get(spec.name)?.spec;
    if (before && !mayReplace)
      throw new PathError(
        'conflict',
        `there is already a path named ${spec.name}; give another name, or replace it by name`,
      );
    this.set(spec, origin);
    const path = this.named(spec.name);
    const trial: Path['trial'] = {};
    if (path.spec === spec) path.trial = trial;
    const status = await this.settled(spec.name, timeoutMs);
    if (!status) throw new PathError('conflict', `path ${spec.name} was removed meanwhile`);
    const current = path.trial === trial;
    if (current) path.trial = undefined;
    if (!trial.refusal) return status;
    if (current && before) this.set(before, origin);
    else if (current) this.remove(spec.name, origin);
    throw new PathError('refused', trial.refusal.reason);
  }

  /** Makes these the only paths of their origin. Their names win over those of other origins, unless `yields`. */
  replaceAll(origin: string, specs: readonly PathSpec[], yields = false): void {
    const names = new Set(specs.map(({ name }) => name));
    for (const spec of specs) {
      const holder = this.byName.get(spec.name)?.origin ?? origin;
      const full = this.byName.size >= MAX_PATHS && !this.byName.has(spec.name);
      if (yields && (holder !== origin || full)) continue;
      if (holder !== origin) this.remove(spec.name, holder);
      this.set(spec, origin);
    }
    for (const [name, path] of this.byName)
      if (path.origin === origin && !names.has(name)) this.remove(name, origin);
  }

  remove(name: string, origin: string): void {
    const path = this.owned(name, origin);
    this.byName.delete(name);
    this.index(path, false);
    this.touch(path);
  }

  /** Moves the traffic to one of the path's installed routes. */
  select(name: string, route: number): void {
    const path = this.named(name);
    const count = Math.max(path.reports.length, path.spec.routes.length);
    if (route >= count) throw new PathError('conflict', `path ${name} has only routes 0 to ${count - 1}`);
    path.preferred = route;
    this.touch(path);
  }

  /** As `select`, for a choice from an earlier run: the path may be gone, or its backups not yet computed. */
  reselect(name: string, route: number): void {
    const path = this.byName.get(name);
    if (path && route < path.spec.routes.length + path.spec.computedBackups) path.preferred = route;
  }

  status(name: string): PathStatus | undefined {
    const path = this.byName.get(name);
    return path && statusOf(path, (route) => this.balancer.flows(path, route));
  }

  list(): PathStatus[] {
    return allSteps(this.listInSteps());
  }

  listInSteps(): Steps<PathStatus[]> {
    return mapInSteps([...this.byName.keys()], (name) => this.status(name));
  }

  all(): Path[] {
    return [...this.byName.values()];
  }

  /** Every route that could be planned, of every path. */
  routes(): Route[] {
    return this.all().flatMap(({ reports }) => reports.flatMap(({ route }) => route ?? []));
  }

  state(name: string): PathState | undefined {
    return this.byName.get(name)?.state;
  }

  states(): PathState[] {
    return this.all().map((path) => path.state);
  }

  /** The rules that first see the path's packets. Their counters are the path's. */
  ingressRules(name: string): Rule[] {
    const path = this.byName.get(name);
    const route = path?.reports[path.carrying ?? -1]?.route;
    return route ? [...route.ingress, ...route.entry] : [];
  }

  /** The path's status once the last request has been acted on and nothing is pending, or else at the timeout. */
  async settled(name: string, timeoutMs: number): Promise<PathStatus | undefined> {
    const path = this.byName.get(name);
    const waiting = () =>
      path &&
      this.byName.get(name) === path &&
      !path.trial?.refusal &&
      (this.dirty.has(path) || this.busy.has(path) || path.outdated || path.state === 'pending');
    if (waiting()) {
      await new Promise<void>((resolve) => {
        const check = () => waiting() || finish();
        const finish = () => {
          clearTimeout(timer);
          this.progress.off(`path ${name}`, check);
          resolve();
        };
        const timer = setTimeout(finish, timeoutMs);
        this.progress.on(`path ${name}`, check);
      });
    }
    return this.status(name);
  }

  /** Nothing is planned or installed before this, nor after `stop`. */
  start(world: Surroundings): void {
    this.world = world;
    this.touchAll();
  }

  stop(): void {
    this.world = undefined;
  }

  touchAll(method?: PathSpec['method']): void {
    for (const path of this.byName.values()) if (!method || path.spec.method === method) this.touch(path);
  }

  hostChanged(host: Host): void {
    for (const path of this.byHost.get(hostKey(host))) this.touch(path);
  }

  drain(leases: readonly Lease[], entrances: readonly PortId[]): void {
    if (leases.length === 0) return;
    void this.network.outbox.flushed(...entrances).then(() => {
      const at = this.network.now() + this.network.settings.drainMs;
      this.draining.push(...leases.map((lease) => ({ at, lease })));
    });
  }

  /** Some route awaits the first answer to its probes. */
  get probing(): boolean {
    return this.all().some(
      (path) => path.outdated || path.reports.some(({ probes }) => probes === 'unknown'),
    );
  }

  get idle(): boolean {
    return this.dirty.size + this.busy.size === 0;
  }

  tick(now: number): void {
    this.health.tick(now);
    this.seeder.tick(now);
    this.balancer.tick(now);
    const waiting = this.draining.findIndex(({ at }) => at > now);
    for (const { lease } of this.draining.splice(0, waiting < 0 ? Infinity : waiting)) lease.release();
    if (this.retryAt > now) return;
    this.retryAt = now + RETRY_MS;
    for (const path of this.byName.values()) if (path.retry || path.carrying === undefined) this.touch(path);
  }

  private named(name: string): Path {
    const path = this.byName.get(name);
    if (!path) throw new PathError('unknown', `there is no path named ${name}`);
    return path;
  }

  private owned(name: string, origin: string): Path {
    const path = this.named(name);
    if (path.origin === origin) return path;
    const where =
      path.origin === 'file'
        ? 'the slice file; change it there'
        : `${path.origin}, and only that may change it`;
    throw new PathError('conflict', `path ${name} comes from ${where}`);
  }

  private set(spec: PathSpec, origin: string): void {
    let path = this.byName.has(spec.name) ? this.owned(spec.name, origin) : undefined;
    if (path && JSON.stringify(path.spec.document) === JSON.stringify(spec.document)) return;
    if (path) {
      this.index(path, false);
      path.spec = spec;
    } else if (this.byName.size < MAX_PATHS || origin === 'file') {
      this.byName.set(spec.name, (path = new Path(spec, origin, this)));
    } else throw new PathError('conflict', `a slice holds at most ${MAX_PATHS} paths`);
    this.index(path, true);
    this.touch(path);
  }

  private index(path: Path, add: boolean): void {
    for (const key of stationsOf(path.spec).map(hostKey)) this.byHost[add ? 'add' : 'delete'](key, path);
    for (const other of add ? this.claims.add(path) : this.claims.delete(path)) this.touch(other);
  }

  private touch(path: Path): void {
    this.dirty.add(path);
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled || !this.world) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      const until = performance.now() + TURN_MS;
      for (const path of this.dirty) {
        if (!this.world) return;
        if (performance.now() > until) return this.schedule();
        if (!this.busy.has(path)) void this.run(path, this.world);
      }
    });
  }

  private async run(path: Path, world: Surroundings): Promise<void> {
    this.dirty.delete(path);
    this.busy.add(path);
    try {
      await path.realise(this.byName.get(path.spec.name) === path ? this.plan(path, world) : []);
      this.balancer.update(path);
    } catch (error) {
      this.network.log.error(`path ${path.spec.name} could not be updated: ${(error as Error).stack}`);
    }
    this.busy.delete(path);
    if (path.contested) this.contested.add(path);
    else this.contested.delete(path);
    if (this.dirty.has(path)) this.schedule();
    this.report(path);
  }

  private plan(path: Path, world: Surroundings): (Route | Refusal)[] {
    const { slice, hosts } = this.network;
    const missing = stationsOf(path.spec).filter((address) => !hosts.get(address));
    const refusal =
      this.claims.check(path) ?? missing.flatMap((address) => checkStation(slice, address) ?? [])[0];
    if (refusal instanceof Refusal) return [refusal];
    for (const address of missing) hosts.search(address, SEARCH_MS);
    const routes = planRoutes(path.spec, world);
    // A port that has just come up is not in the topology yet, so no refusal is final.
    const provisional = (route: Route | Refusal) =>
      route instanceof Refusal && !route.pending && !(route instanceof Clash);
    if (!routes.some(provisional) || !this.network.survey.listening) return routes;
    this.retryAt = Math.min(this.retryAt, this.network.now() + LISTENING_RETRY_MS);
    return routes.map((route) => (provisional(route) ? new Refusal((route as Refusal).reason, true) : route));
  }

  private report(path: Path): void {
    const { name } = path.spec;
    const state = this.byName.get(name) === path ? path.state : 'removed';
    const route = path.reports[path.carrying ?? -1]?.route;
    const news = `${state}${route ? ` through ${route.through.join(', ')}` : ''}${path.reason && state !== 'removed' ? `: ${path.reason}` : ''}`;
    this.progress.emit(`path ${name}`);
    this.moves += path.takeMoves();
    if (this.told.get(path) === news) return;
    this.told.set(path, news);
    const trouble = state === 'refused' || state === 'tree' || state === 'backup';
    const level = trouble ? 'warn' : state === 'pending' || this.byName.size > 100 ? 'debug' : 'info';
    this.network.log[level](`path ${name} is ${news}`);
    this.emit('change', name, `path ${name} is ${news}`);
  }
}
