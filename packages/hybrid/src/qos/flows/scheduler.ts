/** Gives each flow a path, books its bandwidth, and replaces the path when it fails or breaks the SLA. */
import { formatIpv4 } from '@flowprism/openflow';
import type { Network } from '../../network.ts';
import type { Paths } from '../../paths/paths.ts';
import type { Surroundings } from '../../paths/plan.ts';
import { barredEntrance } from '../../paths/plan.ts';
import type { Gauges } from '../measurement/gauges.ts';
import { type End, reversed, type Stretch, stretchKey } from '../measurement/stretches.ts';
import { ExactRouter } from '../routing/exact.ts';
import { chainQuality, missedMetrics, type QosRouter } from '../routing/quality.ts';
import { Saqr } from '../routing/saqr.ts';
import type { QosSettings } from '../slas/settings.ts';
import type { Flow } from './flow.ts';
import type { FlowTable } from './flow-table.ts';
import { Ledger } from './ledger.ts';
import { RouteMap, waypointsOf } from './route-map.ts';

const ORIGIN = 'qos';
const SEARCH_MS = 10_000;

/** What it takes to put a flow on a route. */
export interface Steering extends Pick<Network, 'log' | 'hosts'>, Surroundings {
  readonly paths: Paths;
}

export class Scheduler {
  readonly ledger: Ledger;
  /** How often a flow has changed its path. */
  moves = 0;
  /** How often the policy has changed. */
  policies = 0;
  private readonly routers: Record<QosSettings['algorithm'], QosRouter> = {
    exact: new ExactRouter(),
    saqr: new Saqr(),
  };

  constructor(
    private readonly controller: Steering,
    private readonly gauges: Gauges,
    private readonly flows: FlowTable,
    private readonly settings: () => QosSettings,
    /** The flow needs another look, since a sibling has taken its hosts to other ports. */
    private readonly onDisplaced: (flow: Flow) => void,
  ) {
    this.ledger = new Ledger(gauges);
  }

  /** Places the flow, or checks its path. Only a look with `newReadings` counts towards a move by choice. */
  review(flow: Flow, now: number, newReadings: boolean): void {
    const ends = this.locate(flow);
    if (!ends) return this.withdraw(flow);
    const basis = JSON.stringify([
      this.policies,
      this.controller.topology.digest,
      ends.map(({ port, place }) => [port, place.node]),
    ]);
    const works =
      flow.route?.every((stretch) => this.isUp(stretch)) &&
      (flow.basis === basis || this.mapFor(flow, ends).has(flow.route));
    flow.basis = basis;
    if (!works) return this.place(flow, ends, now);

    this.assess(flow);
    if (!newReadings || flow.waiting) return;
    const failing = this.pathFault(flow) !== undefined;
    if (!flow.hysteresis.observe(flow.missed.length === 0 && !failing, now, this.settings().holdMs)) return;
    const route = this.search(flow, ends);
    if (!route || sameRoute(route, flow.route!)) return;
    const missed = missedMetrics(this.qualityOf(route, flow), flow.sla.requirement);
    if (!failing && missed.length >= flow.missed.length) return;
    this.controller.log.info(
      `flow ${flow.name} moves, since ${failing ? 'its path does not work' : `it misses its ${flow.missed.join(' and ')}`}`,
    );
    this.install(flow, route, now, true);
  }

  /** Gives up the flow's path and booking. Its packets follow the spanning tree. */
  withdraw(flow: Flow): void {
    if (this.controller.paths.status(flow.name)?.origin === ORIGIN)
      this.controller.paths.remove(flow.name, ORIGIN);
    Object.assign(flow, { route: undefined, measured: undefined, missed: [], booked: 0 });
    this.ledger.erase(flow);
  }

  /** Why the controller does not carry the flow on its route, if it has said that it cannot. */
  pathFault(flow: Flow): string | undefined {
    const path = this.controller.paths.status(flow.name);
    return path?.state === 'refused' || path?.state === 'tree' ? (path.reason ?? path.state) : undefined;
  }

  private locate(flow: Flow): [End, End] | undefined {
    const { from, to, vlan } = flow.ends;
    const [a, b] = [from, to].map((ip) => {
      const found = this.controller.locate({ ip, vlan });
      if (found) return { place: found.place, port: found.host.port };
      this.controller.hosts.search({ ip, vlan }, SEARCH_MS);
      flow.obstacle = `host ${formatIpv4(ip)} has not answered ARP`;
      return undefined;
    });
    return a && b && [a, b];
  }

  private place(flow: Flow, ends: [End, End], now: number): void {
    const route = this.search(flow, ends);
    if (route) return this.install(flow, route, now, false);
    this.withdraw(flow);
    flow.obstacle = flow.barred ?? 'no way between its hosts answers probes';
  }

  private search(flow: Flow, ends: [End, End]): Stretch[] | undefined {
    return this.mapFor(flow, ends).search(this.routers[this.settings().algorithm], flow.sla.requirement);
  }

  /**
   * A host has one ARP entry for another, so all flows between two hosts enter and leave by the same ports.
   * A flow keeps to those of its siblings, unless they no longer work or the siblings have no traffic.
   */
  private mapFor(flow: Flow, ends: [End, End]): RouteMap {
    const open = this.openEntrances(flow);
    const mapOf = (allowed: (stretch: Stretch) => boolean) =>
      new RouteMap(
        this.gauges.stretches,
        ends,
        (stretch) => allowed(stretch) && open(stretch) && this.isUp(stretch),
        (stretch) => this.ledger.quality(stretch, flow),
      );
    const free = mapOf(() => true);
    const shared = this.flows
      .siblings(flow)
      .map((sibling) =>
        sibling.basis === '' || (sibling.waiting && !flow.waiting) ? [] : routeAsSeenBy(flow, sibling),
      )
      .find((route) => route.length > 1 && free.has(route));
    return shared ? mapOf((stretch) => sharesEnds(stretch, shared)) : free;
  }

  /** Leaves out the ports to which a host cannot be drawn without harm to another slice, and notes why. */
  private openEntrances(flow: Flow): (stretch: Stretch) => boolean {
    const { controller } = this;
    const { from, to, vlan } = flow.ends;
    const [a, b] = [controller.hosts.get({ ip: from, vlan })!, controller.hosts.get({ ip: to, vlan })!];
    flow.barred = undefined;
    return ({ from: last, to: first }) => {
      const clash =
        (first && !last && barredEntrance(controller, first, a, b)) ||
        (last && !first && !flow.sla.oneWay && barredEntrance(controller, last, b, a));
      if (clash) flow.barred = clash.reason;
      return !clash;
    };
  }

  private install(flow: Flow, route: Stretch[], now: number, byChoice: boolean): void {
    const { from, to, vlan } = flow.ends;
    const { match, one_way } = flow.sla.document;
    const ends = { from: formatIpv4(from), to: formatIpv4(to), vlan: vlan || undefined };
    try {
      this.controller.paths.put(
        { name: flow.name, ...ends, match, one_way, via: waypointsOf(route) },
        ORIGIN,
      );
    } catch (error) {
      this.withdraw(flow);
      flow.obstacle = (error as Error).message;
      return;
    }
    if (flow.route) {
      flow.moves++;
      this.moves++;
    }
    Object.assign(flow, { route, booked: 0, obstacle: undefined });
    flow.hysteresis.moved(now, byChoice);
    this.assess(flow);
    for (const sibling of route.length > 1 ? this.flows.siblings(flow) : []) {
      if (routeAsSeenBy(flow, sibling).every((stretch) => sharesEnds(stretch, route))) continue;
      sibling.basis = '';
      this.onDisplaced(sibling);
    }
  }

  /** A flow is admitted once its path has its bandwidth, and keeps the booking for as long as the path. */
  private assess(flow: Flow): void {
    const { requirement } = flow.sla;
    flow.measured = this.qualityOf(flow.route!, flow);
    flow.missed = missedMetrics(flow.measured, requirement);
    if (flow.waiting || this.pathFault(flow)) flow.booked = 0;
    else if (!flow.missed.includes('bandwidth')) flow.booked = requirement.bandwidth ?? 0;
    this.ledger.enter(flow);
  }

  private qualityOf(route: readonly Stretch[], flow: Flow) {
    return chainQuality(route.map((stretch) => this.ledger.quality(stretch, flow)));
  }

  private isUp(stretch: Stretch): boolean {
    return [stretch, reversed(stretch)].every((way) => this.gauges.read(way).state === 'up');
  }
}

function sameRoute(a: readonly Stretch[], b: readonly Stretch[]): boolean {
  return a.map(stretchKey).join() === b.map(stretchKey).join();
}

/** The sibling's route, in the direction of the flow. */
function routeAsSeenBy(flow: Flow, { route = [], ends }: Flow): readonly Stretch[] {
  return ends.from === flow.ends.from ? route : route.map(reversed).reverse();
}

/** False for a stretch that joins a host to another port than the route does. */
function sharesEnds({ from, to }: Stretch, route: readonly Stretch[]): boolean {
  return (from !== undefined || to === route[0]!.to) && (to !== undefined || from === route.at(-1)!.from);
}
