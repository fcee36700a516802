/**
 * Turns one leg of a path into rules, seeds and checks.
 *
 * Between OpenFlow switches the destination address is a label, and the core matches nothing else.
 * Across a legacy stretch it is the magnet of the port ahead. Magnets are shared, so there the label
 * rides in the source address, and a packet keeps to the route that it began on.
 */
import { EthType, formatMatch, Match, output, Port } from '@flowprism/openflow';
import type { Action } from '@flowprism/openflow';
import { arpFrame } from '../discovery/frames.ts';
import type { Topology } from '../discovery/topology.ts';
import type { Addresses } from '../steering/addresses.ts';
import type { Check } from '../steering/health.ts';
import type { Attraction, Lure } from '../steering/seeder.ts';
import { numberOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import {
  HEADERS_TO_CONTROLLER,
  matchOf,
  Priority,
  rule,
  setMac,
  TO_CONTROLLER,
  vlanVid,
} from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';
import type { Arrival, Isolation } from './isolation.ts';
import { arrivalsOf, clashOnWay, exemptions } from './later-hops.ts';
import { inPort, outPort } from './leg.ts';
import type { Leg } from './leg.ts';
import { Refusal } from './resolve.ts';

export interface Program {
  /** Harmless until something is steered into them. */
  readonly core: Rule[];
  /** They take a host's ordinary packets, and go the moment that the route is left. */
  readonly ingress: Rule[];
  /** They take packets that ARP has steered, and stay until those have drained. */
  readonly entry: Rule[];
  readonly attractions: Attraction[];
  readonly lures: Lure[];
  readonly checks: Check[];
  readonly labels: number[];
  /** The first port of each leg. */
  readonly entrances: PortId[];
}

export function emptyProgram(): Program {
  return {
    core: [],
    ingress: [],
    entry: [],
    attractions: [],
    lures: [],
    checks: [],
    labels: [],
    entrances: [],
  };
}

function refuse(refusal: Refusal | undefined): void {
  if (refusal) throw refusal;
}

export class Compiler {
  constructor(
    private readonly topology: Topology,
    private readonly addresses: Addresses,
    private readonly program: Program,
    private readonly isolation?: Isolation,
  ) {}

  steered(leg: Leg): void {
    const first = leg.hops[0];
    if (!first) return;
    this.addChecks(leg);
    const { source, target } = leg;
    const { core, ingress, entry, attractions, labels } = this.program;
    const fromRegion = this.isRegion(inPort(first));
    const atPort = matchOf({ in_port: first.in, vlan_vid: vlanVid(source.vlan) });
    const attract = (mac: number) => {
      refuse(this.isolation?.checkSeed(leg, inPort(first), mac));
      attractions.push({ source, target, port: inPort(first), mac, exposed: leg.exposed && fromRegion });
      if (mac === this.addresses.magnet(inPort(first))) return;
      const answers = matchOf({ in_port: first.in, eth_dst: mac, eth_type: EthType.ARP });
      entry.push(rule(first.switch, Priority.SEED_TRAP, answers, [TO_CONTROLLER]));
    };

    if (leg.steer === 'rewrite') {
      const base = fromRegion ? atPort.with('eth_dst', target.mac) : atPort;
      const { actions, arrivals } = this.carry(leg);
      const rules = this.classify(leg, base, actions);
      ingress.push(...exemptions(this.topology, this.isolation, leg, arrivals, rules), ...rules);
    } else if (!fromRegion) {
      const { actions, label, arrivals } = this.carry(
        { ...leg, label: leg.label === 'pair' ? 'path' : leg.label },
        true,
      );
      core.push(rule(first.switch, Priority.LABEL, matchOf({ eth_dst: label! }), actions));
      attract(label!);
      refuse(clashOnWay(this.isolation, leg, arrivals));
    } else {
      // A router is also sent other destinations' packets, so its magnet must name it.
      const own =
        leg.targetRoutes && this.addresses.label(`${inPort(first)} to ${target.mac}/${target.vlan}`);
      const mac = own || this.addresses.magnet(inPort(first));
      const base = matchOf({ eth_dst: mac, eth_src: source.mac }, atPort);
      if (own) labels.push(own);
      attract(mac);
      const main = this.carry(leg);
      const rules = this.classify(leg, base, main.actions);
      refuse(clashOnWay(this.isolation, leg, main.arrivals, rules));
      entry.push(...rules);
      if (leg.remainder) {
        const toTarget = matchOf({ eth_type: EthType.IPV4, ipv4_dst: target.ip }, base);
        const { actions, arrivals } = this.carry({ ...leg, hops: leg.remainder, label: 'path' });
        refuse(clashOnWay(this.isolation, leg, arrivals, undefined, rules));
        entry.push(rule(first.switch, Priority.REMAINDER, own ? base : toTarget, actions));
        for (const copied of leg.watched.flatMap((flows) => flows.intersect(toTarget) ?? []))
          entry.push(
            rule(first.switch, Priority.NEW_FLOW_IN_REMAINDER, copied, [HEADERS_TO_CONTROLLER, ...actions]),
          );
      }
    }
  }

  /** The paper's baseline: seeds that bear the target's own address, and no rewriting of the source's packets. */
  native(leg: Leg): void {
    const { source, target, hops } = leg;
    if (hops.length === 0) return;
    this.addChecks(leg);
    const { core, ingress, lures } = this.program;
    const toTarget = matchOf({ eth_dst: target.mac, vlan_vid: vlanVid(target.vlan) });
    const home = this.topology.segmentAt(target.port)!;
    // A bridge that is taught to send the target's frames to a port drops those that come from it.
    const blocksTheTree = hops.some(
      (hop) => this.isRegion(inPort(hop)) && this.topology.towards(home).get(hop.switch) === inPort(hop),
    );
    hops.forEach((hop, i) => {
      const rules = i === 0 ? ingress : core;
      const match = toTarget.with('in_port', hop.in);
      const send = output(hop.out);
      // Bridges may learn an address on this port only if the path brings its answers back from there.
      const hides = this.isRegion(outPort(hop));
      const onward = hides ? [setMac('eth_src', this.addresses.magnet(outPort(hop))), send] : [send];
      rules.push(rule(hop.switch, Priority.LABEL, match, onward));
      if (hides && !leg.exposed)
        rules.push(rule(hop.switch, Priority.REMAINDER, match.with('eth_src', source.mac), [send]));
      for (const port of blocksTheTree ? this.sideEntrances(leg, i) : [])
        ingress.push(rule(hop.switch, Priority.LABEL, toTarget.with('in_port', numberOf(port)), onward));
      if (!this.isRegion(inPort(hop))) return;
      refuse(this.isolation?.checkLure(leg, inPort(hop)));
      const dst = i === 0 ? source.mac : this.addresses.magnet(outPort(hops[i - 1]!));
      const sha = this.addresses.magnet(inPort(hop));
      const frame = arpFrame({ dst, src: target.mac, sha, vlan: source.vlan, tpa: source.ip });
      lures.push({ port: inPort(hop), frame, host: target });
    });
    refuse(clashOnWay(this.isolation, leg, arrivalsOf(hops, [])));
  }

  /** The ports by which plain L2 brings other sources' packets to a hop's switch. They join at its last hop. */
  private sideEntrances({ hops, target }: Leg, index: number): PortId[] {
    const { topology } = this;
    const visits = hops.filter((hop) => hop.switch === hops[index]!.switch);
    if (visits.at(-1) !== hops[index]) return [];
    const taken = [...visits.map(inPort), outPort(hops[index]!), ...topology.segmentAt(target.port)!.ports];
    return topology
      .portsOf(hops[index]!.switch)
      .filter((port) => topology.tree.has(port) && !taken.includes(port));
  }

  private isRegion(port: string): boolean {
    return this.topology.segmentAt(port)?.kind === 'region';
  }

  private classify(leg: Leg, base: Match, actions: readonly Action[]): Rule[] {
    // ARP steers a host, whichever of its addresses it sends from.
    const byHost = leg.steer === 'arp' && leg.from === leg.source.ip;
    const ipv4 = matchOf(
      { eth_type: EthType.IPV4, ipv4_dst: leg.to, ...(byHost ? {} : { ipv4_src: leg.from }) },
      base,
    );
    const other = matchOf({ eth_src: leg.source.mac, eth_dst: leg.target.mac }, base);
    const ipv4Only =
      leg.steer === 'arp' || leg.label === 'pair' || leg.from !== leg.source.ip || leg.to !== leg.target.ip;
    const rules = (leg.flows ?? [Match.ALL]).flatMap((flows) => {
      const type = flows.exact('eth_type') ?? EthType.IPV4;
      if (type === EthType.ARP || (type !== EthType.IPV4 && ipv4Only)) return [];
      const match = flows.intersect(type === EthType.IPV4 ? ipv4 : other);
      const priority = Math.min(Priority.INGRESS + flows.fields().length, Priority.PIN - 2);
      return match ? rule(leg.hops[0]!.switch, priority, match, actions) : [];
    });
    if (rules.length > 0) return rules;
    throw new Refusal(`no packet between these hosts fits ${leg.flows!.map(formatMatch).join(' or ')}`);
  }

  /** Adds the rules of every hop but the first, and returns what the first must do. */
  private carry(
    leg: Leg,
    arrivesLabelled = false,
  ): { actions: Action[]; label?: number; arrivals: Arrival[] } {
    const { hops, target } = leg;
    const labels = this.labelHops(leg, arrivesLabelled);
    const actions = hops.map((hop, i): Action[] => {
      const next = hops[i + 1];
      const send = output(hop.out === hop.in ? Port.IN_PORT : hop.out);
      if (this.isRegion(outPort(hop))) {
        const src = next ? this.labelFrom(leg, i) : this.addresses.magnet(outPort(hop));
        const dst = next ? this.addresses.magnet(inPort(next)) : target.mac;
        return [setMac('eth_src', src), setMac('eth_dst', dst), send];
      }
      const dst = next ? labels[i + 1]! : target.mac;
      return dst === labels[i] ? [send] : [setMac('eth_dst', dst), send];
    });
    hops.forEach((hop, i) => {
      if (i === 0) return;
      let match =
        labels[i] === undefined
          ? matchOf({
              in_port: hop.in,
              eth_dst: this.addresses.magnet(inPort(hop)),
              eth_src: this.labelFrom(leg, i - 1),
            })
          : matchOf({ eth_dst: labels[i] });
      if (leg.label === 'pair' && i === hops.length - 1) {
        match = matchOf({ eth_type: EthType.IPV4, ipv4_dst: leg.to, vlan_vid: vlanVid(target.vlan) }, match);
      }
      this.program.core.push(rule(hop.switch, Priority.LABEL, match, actions[i]!));
    });
    return { actions: actions[0]!, label: labels[0], arrivals: arrivalsOf(hops, actions, labels[0]) };
  }

  /** The label with which packets reach each hop. It is swapped only where a switch is met again. */
  private labelHops(leg: Leg, arrivesLabelled: boolean): (number | undefined)[] {
    let label: number | undefined;
    let seen = new Set<string>();
    return leg.hops.map((hop, i) => {
      if (i === 0 ? !arrivesLabelled : this.isRegion(inPort(hop))) return (label = undefined);
      if (label === undefined || seen.has(hop.switch)) {
        label = this.labelFrom(leg, i);
        seen = new Set();
      }
      seen.add(hop.switch);
      return label;
    });
  }

  /** Legs that do the same from this hop on get the same label. */
  private labelFrom({ hops, target, label }: Leg, start: number): number {
    const exit = outPort(hops.at(-1)!);
    const host = `${target.mac}/${target.vlan} at ${exit}`;
    const steps = hops.slice(start).flatMap((hop) => [hop.in, hop.switch, hop.out]);
    const onLinks =
      hops.slice(1).every((hop) => !this.isRegion(inPort(hop))) && hops.every((hop) => hop.in !== hop.out);
    const key =
      label === 'tree' && onLinks
        ? `tree ${this.topology.graphDigest} ${host}`
        : label === 'pair'
          ? `pair ${steps.slice(0, this.isRegion(exit) ? undefined : -1).join()}`
          : `path ${steps.join()} ${host}`;
    const mac = this.addresses.label(key);
    this.program.labels.push(mac);
    return mac;
  }

  /** The frames that seed each magnet are also the probes of its stretch. */
  private addChecks({ hops, source, target }: Leg): void {
    const { checks, entrances } = this.program;
    const [first, last] = [inPort(hops[0]!), outPort(hops.at(-1)!)];
    entrances.push(first);
    if (this.isRegion(first)) checks.push({ kind: 'host', port: first, host: source });
    if (this.isRegion(last)) checks.push({ kind: 'host', port: last, host: target });
    for (let i = 1; i < hops.length; i++) {
      const [behind, ahead] = [outPort(hops[i - 1]!), inPort(hops[i]!)];
      checks.push(
        this.isRegion(ahead)
          ? { kind: 'stretch', port: ahead, peer: behind, host: target }
          : { kind: 'link', port: behind, peer: ahead },
      );
    }
  }
}
