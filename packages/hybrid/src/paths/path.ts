/**
 * One path's life. Every change takes the same steps, which keep each packet on one whole route:
 * install the core, wait for the barrier, flip the ingress, let the old route drain, remove it.
 */
import type { PathSpec } from '../config/path-spec.ts';
import type { Network } from '../network.ts';
import { describeCheck } from '../steering/health.ts';
import type { Health } from '../steering/health.ts';
import type { Seeder } from '../steering/seeder.ts';
import type { PortId } from '../switches/ports.ts';
import type { Rule } from '../switches/rule.ts';
import type { Lease } from '../switches/rule-book.ts';
import { checkRules, refusalOf } from './admission.ts';
import { balancingRules } from './balancing-rules.ts';
import { Clash } from './isolation.ts';
import type { Route } from './plan.ts';
import { Refusal } from './resolve.ts';

/**
 * - `active`: on its chosen route. `backup`: on another of its routes.
 * - `tree`: its routes have failed, and the hosts use plain L2 until one is back.
 * - `standby`: installed, with nothing steered into it.
 * - `pending`: awaits a host, a switch or a confirmation. `refused`: cannot be had as it stands.
 */
export const PATH_STATES = ['active', 'backup', 'tree', 'standby', 'pending', 'refused'] as const;
export type PathState = (typeof PATH_STATES)[number];

export interface Services {
  readonly network: Network;
  readonly health: Health<Path>;
  readonly seeder: Seeder<Path>;
  /** Releases the leases once these ports' switches have made the flip, and the packets under way have arrived. */
  drain(leases: readonly Lease[], entrances: readonly PortId[]): void;
}

export interface RouteReport {
  readonly route?: Route;
  /** Why it cannot carry traffic now. */
  readonly fault?: Refusal;
  /** It is feasible, and its probes have failed or are yet to be answered. */
  readonly probes?: 'down' | 'unknown';
}

let created = 0;

export class Path {
  /** The route that the user has selected. */
  preferred = 0;
  reports: RouteReport[] = [];
  /** The index of the route that carries the traffic. */
  carrying?: number;
  /** A switch or the proxy refused a rule, which may be worth trying again. */
  retry = false;
  /** Another path holds an ARP entry that one of its routes needs. */
  contested = false;
  /** The reports are of an earlier plan, whose route carries the traffic until the new one is confirmed. */
  outdated = false;
  /** While set, a refusal is only noted here, and whatever carried the traffic before goes on doing so. */
  trial?: { refusal?: Refusal };
  /** Orders paths by age. */
  readonly serial = ++created;
  private moves = 0;
  /** It has carried traffic as now written, so a refusal is a failure and not a mistake. */
  private proven = false;
  /** An earlier run may have seeded its hosts, under a policy that allowed that. */
  private mayBeSeeded = true;
  private readonly cores = new Map<string, Lease>();
  private steering?: { id: string; ingress: Lease; entry: Lease; entrances: readonly PortId[] };

  constructor(
    private current: PathSpec,
    readonly origin: string,
    private readonly services: Services,
  ) {}

  get spec(): PathSpec {
    return this.current;
  }

  set spec(spec: PathSpec) {
    this.current = spec;
    this.proven = false;
    this.trial = undefined;
    if (this.preferred >= spec.routes.length + spec.computedBackups) this.preferred = 0;
  }

  get state(): PathState {
    if (this.carrying !== undefined) {
      if (!this.services.seeder.confirmed(this)) return 'pending';
      return this.carrying === this.preferred ? 'active' : 'backup';
    }
    const first = this.reports[this.preferred] ?? this.reports[0];
    if (first && !first.fault) return 'standby';
    if (first?.fault instanceof Clash) return 'refused';
    if (this.proven || first?.probes === 'down') return 'tree';
    return !first || first.fault!.pending ? 'pending' : 'refused';
  }

  get reason(): string | undefined {
    if (this.carrying !== undefined && this.state === 'pending') return 'a host has yet to confirm its seed';
    if (this.reports.length === 0) return 'discovery has not finished';
    return (this.reports[this.preferred] ?? this.reports[0])!.fault?.reason;
  }

  /** The routes that could carry traffic now. */
  get usable(): Route[] {
    return this.reports.flatMap(({ route, fault }) => (route && !fault ? route : []));
  }

  /** How often it has left a route since the last call. */
  takeMoves(): number {
    const { moves } = this;
    this.moves = 0;
    return moves;
  }

  /** With no routes, withdraws the path. Calls must not overlap. */
  async realise(planned: readonly (Route | Refusal)[]): Promise<void> {
    const { health, seeder } = this.services;
    const { spec } = this;
    this.retry = this.contested = this.outdated = false;
    health.watch(
      this,
      planned.flatMap((route) => (route instanceof Refusal ? [] : route.checks)),
    );
    const installed = await Promise.all(planned.map((route) => this.install(route)));
    const reports = installed.map((route) =>
      route instanceof Refusal ? { fault: route } : this.examine(route),
    );
    const order = [...reports.keys()].sort(
      (a, b) => Number(b === this.preferred) - Number(a === this.preferred),
    );
    if (reports.some(({ fault }) => this.failsTrial(fault, spec))) return;
    const before = this.steering;
    let carrying: number | undefined;
    for (const index of spec.standby ? [] : order) {
      const { route, fault, probes } = reports[index]!;
      // Whatever carries the traffic now goes on doing so until the new route's seeds are confirmed.
      if (probes === 'unknown' && !this.mustLeave(reports)) {
        if (this.steering) this.outdated = true;
        else this.reports = reports;
        return;
      }
      if (!route || fault) continue;
      const refusal = await this.steer(route, spec);
      if (!refusal) {
        carrying = index;
        break;
      }
      if (this.failsTrial(refusal, spec)) return;
      reports[index] = { route, fault: refusal };
    }
    if (carrying === undefined) this.leave();
    const route = reports[carrying ?? -1]?.route;
    seeder.set(this, route?.attractions ?? [], route?.lures ?? []);
    this.undoOldSeeds(reports);
    this.reports = reports;
    this.carrying = carrying;
    if (carrying === this.preferred && spec === this.spec) this.proven = true;
    const spent = before && before !== this.steering ? [before.entry] : [];
    for (const [id, lease] of this.cores) {
      if (reports.some((report) => report.route?.id === id && (!report.fault || report.probes))) continue;
      this.cores.delete(id);
      spent.push(lease);
    }
    this.services.drain(spent, [...(before?.entrances ?? []), ...(this.steering?.entrances ?? [])]);
  }

  private undoOldSeeds(reports: readonly RouteReport[]): void {
    const clash = reports.map(({ fault }) => fault).find((fault) => fault instanceof Clash);
    if (!clash || !this.mayBeSeeded) return;
    this.mayBeSeeded = false;
    const { seeder } = this.services;
    const { source, target } = clash.traffic;
    if (seeder.attracts(source, target.ip) || seeder.attracts(target, source.ip)) return;
    seeder.revert(source, target);
    seeder.revert(target, source);
  }

  private failsTrial(fault: Refusal | undefined, spec: PathSpec): boolean {
    if (!this.trial || !fault || fault.pending || spec !== this.spec) return false;
    this.trial.refusal = fault;
    return true;
  }

  /** The route in use has failed, or may be the one that now harms another slice. */
  private mustLeave(reports: readonly RouteReport[]): boolean {
    if (!this.steering) return false;
    const current = reports.find(({ route }) => route && this.steering!.id.startsWith(`${route.id}/`));
    return current ? current.probes === 'down' : reports.some(({ fault }) => fault instanceof Clash);
  }

  private examine(route: Route): RouteReport {
    const { health, seeder } = this.services;
    for (const probes of ['down', 'unknown'] as const) {
      const check = route.checks.find((check) => health.verdict(check) === probes);
      if (!check) continue;
      const reason = probes === 'down' ? describeCheck(check) : 'its seeds are not yet confirmed';
      return { route, probes, fault: new Refusal(reason, true) };
    }
    const [rival] = route.attractions.flatMap((attraction) => seeder.rival(this, attraction) ?? []);
    if (!rival || this.spec.standby) return { route };
    this.contested = true;
    const reason = `path ${rival.spec.name} draws the same hosts to another port, and ARP can name only one`;
    return { route, fault: new Refusal(reason) };
  }

  private async install(route: Route | Refusal): Promise<Route | Refusal> {
    if (route instanceof Refusal || this.cores.has(route.id)) return route;
    const lease = await this.hold(route.core, [...route.ingress, ...route.entry]);
    if (lease instanceof Refusal) return lease;
    if (this.cores.has(route.id)) lease.release();
    else this.cores.set(route.id, lease);
    return route;
  }

  private async steer(route: Route, spec: PathSpec): Promise<Refusal | undefined> {
    const id = `${route.id}/${spec.balance ?? ''}`;
    if (this.steering?.id === id) return undefined;
    const rules = (list: Rule[]) => (spec.balance ? balancingRules(list) : list);
    const [ingress, entry] = await Promise.all([
      this.hold(rules(route.ingress)),
      this.hold(rules(route.entry)),
    ]);
    if (ingress instanceof Refusal || entry instanceof Refusal) {
      for (const lease of [ingress, entry]) if (!(lease instanceof Refusal)) lease.release();
      return [ingress, entry].find((lease) => lease instanceof Refusal);
    }
    this.leave();
    this.steering = { id, ingress, entry, entrances: route.entrances };
    return undefined;
  }

  private leave(): void {
    if (!this.steering) return;
    this.moves++;
    this.steering.ingress.release();
    this.steering = undefined;
  }

  /** All of the rules or none. `later` are those that must also fit. */
  private async hold(rules: readonly Rule[], later: readonly Rule[] = []): Promise<Lease | Refusal> {
    const { slice, rules: book } = this.services.network;
    let refusal = checkRules(slice, book, [...rules, ...later]);
    if (!refusal) {
      const lease = book.hold(rules);
      const [failure] = await lease.confirmed;
      if (!failure) return lease;
      lease.release();
      refusal = refusalOf(slice, failure);
    }
    this.retry = true;
    return refusal;
  }
}
