/**
 * Spreads a path's flows over its routes. The ingress rule forwards on one route and copies to the
 * controller, which pins each new flow; with no controller, every new flow simply takes that route.
 */
import { createHash } from 'node:crypto';
import { IpProto, Match, Port } from '@flowprism/openflow';
import type { FieldName, FlowRemoved, PacketKey } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Network } from '../network.ts';
import { portId } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { Priority, rule, ruleKey } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';
import type { Lease } from '../switches/rule-book.ts';
import { checkRules } from './admission.ts';
import { classifies } from './balancing-rules.ts';
import type { Path } from './path.ts';
import type { Route } from './plan.ts';

const MAX_PINS = 16_384;
const PIN_IDLE_SECONDS = 30;
const POLL_MS = 1000;
/** Loads closer than this, in bytes per second, count as equal; the number of flows then decides. */
const LOAD_STEP = 125_000;

const PORT_FIELDS: Record<number, FieldName[]> = {
  [IpProto.TCP]: ['tcp_src', 'tcp_dst'],
  [IpProto.UDP]: ['udp_src', 'udp_dst'],
};

interface Pin {
  readonly path: Path;
  readonly route: string;
  readonly lease: Lease;
}

export class Balancer {
  private readonly paths = new Map<Path, { turns: Map<string, number> }>();
  private readonly pins = new Map<string, Pin>();
  private readonly loads = new Map<PortId, { bytes: bigint; at: number; rate: number }>();
  /** A switch is not asked again before it has answered. */
  private readonly polling = new Set<Dpid>();
  private pollAt = 0;

  constructor(private readonly network: Network) {}

  /** Unpins the flows of the routes that the path can no longer use. */
  update(path: Path): void {
    const balanced = path.spec.balance !== undefined && path.carrying !== undefined;
    if (!balanced && !this.paths.delete(path)) return;
    if (balanced && !this.paths.has(path)) this.paths.set(path, { turns: new Map() });
    const usable = new Set(balanced ? path.usable.map(({ id }) => id) : []);
    for (const [key, pin] of this.pins) if (pin.path === path && !usable.has(pin.route)) this.unpin(key);
  }

  flows(path: Path, route: Route): number {
    if (!this.paths.has(path)) return 0;
    return [...this.pins.values()].filter((pin) => pin.path === path && pin.route === route.id).length;
  }

  /** False if no balanced path takes this packet. */
  onPacket(dpid: Dpid, packet: PacketKey): boolean {
    const [best] = [...this.paths.keys()]
      .flatMap((path) => {
        const classifier = this.classifier(path.reports[path.carrying ?? -1]?.route, dpid, packet);
        return classifier ? { path, classifier } : [];
      })
      .sort((a, b) => b.classifier.priority - a.classifier.priority);
    if (best) this.pin(best.path, best.classifier, packet);
    return best !== undefined;
  }

  onRemoved(dpid: Dpid, removed: FlowRemoved): void {
    const key = `${dpid}/${ruleKey(removed.priority, removed.match)}`;
    if (!this.pins.has(key)) return;
    this.network.rules.expired(dpid, removed);
    this.unpin(key);
  }

  tick(now: number): void {
    if (this.pollAt > now) return;
    this.pollAt = now + POLL_MS;
    const watched = [...this.paths.keys()].filter(({ spec }) => spec.balance === 'least_loaded');
    const hops = watched.flatMap((path) => path.usable).flatMap((route) => route.hops);
    for (const dpid of new Set(hops.map((hop) => hop.switch))) {
      if (this.polling.has(dpid)) continue;
      this.polling.add(dpid);
      this.poll(dpid)
        .catch((error: Error) => this.network.log.debug(`no port statistics: ${error.message}`))
        .finally(() => this.polling.delete(dpid));
    }
  }

  private classifier(route: Route | undefined, dpid: Dpid, packet: PacketKey): Rule | undefined {
    return [...(route?.ingress ?? []), ...(route?.entry ?? [])].find(
      (one) => one.dpid === dpid && classifies(one) && one.match.matches(packet),
    );
  }

  private pin(path: Path, classifier: Rule, packet: PacketKey): void {
    const { dpid } = classifier;
    const headers = Match.ofKey(packet);
    const fields = ['ip_proto' as const, ...(PORT_FIELDS[headers.exact('ip_proto')!] ?? [])];
    const match = fields.reduce((flow, name) => flow.with(name, headers.exact(name)!), classifier.match);
    const key = `${dpid}/${ruleKey(Priority.PIN, match)}`;
    if (this.pins.has(key) || this.pins.size >= MAX_PINS) return;
    const routes = path.usable.filter((route) => this.classifier(route, dpid, packet));
    const route = this.choose(path, routes, classifier, match);
    const pin = rule(
      dpid,
      Priority.PIN,
      match,
      this.classifier(route, dpid, packet)!.actions,
      PIN_IDLE_SECONDS,
    );
    if (checkRules(this.network.slice, this.network.rules, [pin])) return;
    const lease = this.network.rules.hold([pin]);
    this.pins.set(key, { path, route: route.id, lease });
    void lease.confirmed.then((failures) => failures.length > 0 && this.unpin(key));
  }

  private choose(path: Path, routes: readonly Route[], classifier: Rule, flow: Match): Route {
    if (path.spec.balance === 'hash') {
      return routes[createHash('sha1').update(flow.id()).digest().readUInt32BE(0) % routes.length]!;
    }
    if (path.spec.balance === 'round_robin') {
      const { turns } = this.paths.get(path)!;
      const turn = turns.get(classifier.key) ?? 0;
      turns.set(classifier.key, turn + 1);
      return routes[turn % routes.length]!;
    }
    // The ports that all routes share say nothing about which to take.
    const ports = routes.map(({ hops }) =>
      hops.flatMap((hop) => [hop.in, hop.out].map((port) => portId(hop.switch, port))),
    );
    const ranked = routes.map((route, i) => {
      const own = ports[i]!.filter((port) => !ports.every((others) => others.includes(port)));
      const load = Math.max(0, ...own.map((port) => this.loads.get(port)?.rate ?? 0));
      return { route, load: Math.round(load / LOAD_STEP), flows: this.flows(path, route) };
    });
    return ranked.sort((a, b) => a.load - b.load || a.flows - b.flows)[0]!.route;
  }

  private unpin(key: string): void {
    this.pins.get(key)?.lease.release();
    this.pins.delete(key);
  }

  private async poll(dpid: Dpid): Promise<void> {
    const parts = await this.network.switches.get(dpid)?.stats({ kind: 'port', port: Port.ANY });
    const at = this.network.now();
    for (const { port, txBytes: bytes } of parts?.flatMap(({ entries }) => entries) ?? []) {
      const before = this.loads.get(portId(dpid, port));
      const rate = before && at > before.at ? (Number(bytes - before.bytes) * 1000) / (at - before.at) : 0;
      this.loads.set(portId(dpid, port), { bytes, at, rate });
    }
  }
}
