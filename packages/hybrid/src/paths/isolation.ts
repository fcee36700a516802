/**
 * Keeps steering from cutting off packets that are not the slice's.
 *
 * A rule touches only the slice's own packets. But a seed redirects everything that a host or a bridge sends
 * to an address, and a label stays on a packet when it reaches a switch where another slice owns it. That
 * slice forwards by real addresses, and we cannot mend its packets: our rules never see them.
 */
import { EthType, formatIpv4, formatMatch, Match, packetKey } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { findJourney, formatLocation } from '@flowprism/policy';
import type { Policy, Slice } from '@flowprism/policy';
import type { Host } from '../discovery/hosts.ts';
import type { Topology } from '../discovery/topology.ts';
import { describePort, dpidOf, numberOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { matchOf, vlanVid } from '../switches/rule.ts';
import { Refusal } from './resolve.ts';

/** A route that would harm packets of others. */
export class Clash extends Refusal {
  constructor(
    readonly traffic: Traffic,
    reason: string,
    /** The line of the ownership list that holds the packets at fault, as it applies to them when sent. */
    readonly cube?: Match,
  ) {
    super(reason);
  }
}

/** What one host sends to another. Where one is a router, its address is not the one in the packets. */
export interface Traffic {
  readonly source: Host;
  readonly target: Host;
  readonly sourceRoutes: boolean;
  readonly targetRoutes: boolean;
}

/** A packet reaches this port, with these headers rewritten. */
export interface Arrival {
  readonly port: PortId;
  readonly set: Match;
}

interface Harm {
  readonly text: string;
  readonly cube?: Match;
}

type Stop = Arrival & { wanted(owner: Slice | undefined): boolean };

export class Isolation {
  constructor(
    private readonly slice: string,
    private readonly policy: Pick<Policy, 'on'>,
    private readonly topology: Topology,
  ) {}

  owns(port: PortId, frame: Buffer): boolean {
    return this.policy.on(dpidOf(port)).ownerOf(packetKey(frame, numberOf(port)))?.name === this.slice;
  }

  /** The source's ARP entry for the target is to name `mac`, which leads to `port`. */
  checkSeed(traffic: Traffic, port: PortId, mac: number): Clash | undefined {
    const packets = packetsOf(traffic);
    const drawn = { port, set: matchOf({ eth_dst: mac }) };
    const harm = this.harmAt(drawn, traffic, packets) ?? this.harmAt(unchanged(port), traffic, packets);
    if (!harm) return undefined;
    const [from, to] = [traffic.source, traffic.target].map(({ ip }) => formatIpv4(ip));
    const passes = this.topology.leadsOn(port, this.topology.segmentAt(traffic.target.port)!);
    const otherWay = passes ? 'use steer: auto' : 'let the path enter by another port';
    return new Clash(
      traffic,
      `an ARP seed would draw all that ${from} sends to ${to} to ${describePort(port)}, whatever the match, and there ${harm.text}; give this slice all of those packets on that port, or ${otherWay}`,
    );
  }

  /** The bridges are to send all frames for the target's own address to `port`. */
  checkLure(traffic: Traffic, port: PortId): Clash | undefined {
    const { target } = traffic;
    if (this.topology.leadsOn(port, this.topology.segmentAt(target.port)!)) return undefined;
    const frames = matchOf({ eth_dst: target.mac, vlan_vid: vlanVid(target.vlan) });
    const harm = this.harmAt(unchanged(port), traffic, frames);
    if (!harm) return undefined;
    return new Clash(
      traffic,
      `method: native would draw every host's packets for ${formatIpv4(target.ip)} to ${describePort(port)}, and there ${harm.text}; give this slice all of those packets on that port, or use method: magnet`,
    );
  }

  /** The slice's packets of `flows`, less those of `except`, are to be carried from the first arrival through the others. */
  checkWay(
    traffic: Traffic,
    flows: readonly Match[],
    except: readonly Match[],
    [first, ...later]: readonly Arrival[],
  ): Clash | undefined {
    const taken = { ...first!, wanted: (owner?: Slice) => owner?.name === this.slice };
    const home = this.topology.segmentAt(traffic.target.port)!;
    const changed = later.filter(({ port, set }) => set.span > 0 || !this.topology.leadsOn(port, home));
    for (const packets of flows) {
      for (const arrival of changed) {
        const harm = this.harmAt(arrival, traffic, packets, except, [taken]);
        if (!harm) continue;
        return new Clash(
          traffic,
          `the route would bring packets from ${formatIpv4(traffic.source.ip)} to ${describePort(arrival.port)}, and there ${harm.text}; give this slice those packets on that port, leave them out with match, or choose other waypoints`,
          harm.cube,
        );
      }
    }
    return undefined;
  }

  /** Says whose packets would be lost at this port. Those of nobody count unless plain L2 loses them too. */
  private harmAt(
    arrival: Arrival,
    { source, target }: Traffic,
    packets: Match,
    except: readonly Match[] = [],
    earlier: readonly Stop[] = [],
  ): Harm | undefined {
    const find = (...stops: Stop[]) =>
      findJourney(
        packets,
        except,
        [...stops, ...earlier].map(({ port, set, wanted }) => ({
          ownership: this.policy.on(dpidOf(port)),
          set: set.with('in_port', numberOf(port)),
          wanted,
        })),
      );
    let found = find({ ...arrival, wanted: (owner) => owner !== undefined && owner.name !== this.slice });
    if (!found) {
      const { topology } = this;
      const home = topology.segmentAt(target.port)!;
      const exit = topology.exit(topology.segmentAt(source.port)!, home);
      if (exit && topology.leadsOn(arrival.port, home)) return undefined;
      const passesToday = exit
        ? [{ ...unchanged(exit), wanted: (owner?: Slice) => owner !== undefined }]
        : [];
      found = find({ ...arrival, wanted: (owner) => owner === undefined }, ...passesToday);
    }
    if (found === 'undecided')
      return { text: 'the flowspace is too intricate to show that they are all of this slice' };
    return found && this.describeOwner(found, arrival);
  }

  private describeOwner(packet: PacketKey, { port, set }: Arrival): Harm {
    const arriving = Match.ofKey(packet).overlay(set).with('in_port', numberOf(port));
    const entry = this.policy.on(dpidOf(port)).enclosing(arriving);
    const cube = entry?.cube.forget(set);
    if (entry?.owner) {
      const which = formatMatch(entry.cube) || 'all packets';
      return { text: `slice ${entry.owner.name} owns ${which} (${formatLocation(entry.rule.at)})`, cube };
    }
    const kind = ['eth_src', 'eth_dst', 'in_port', 'vlan_vid'] as const;
    const example = arriving
      .fields()
      .filter((name) => arriving.get(name)!.value === 0n)
      .concat(kind)
      .reduce((match, name) => match.without(name), arriving);
    return {
      text: `no slice owns packets such as ${formatMatch(example)}, which the switch would drop`,
      cube,
    };
  }
}

/** The IPv4 packets, as the source sends them when nothing steers it. */
export function packetsOf({ source, target, sourceRoutes, targetRoutes }: Traffic): Match {
  return matchOf({
    eth_src: source.mac,
    eth_dst: target.mac,
    vlan_vid: vlanVid(source.vlan),
    eth_type: EthType.IPV4,
    ...(sourceRoutes ? {} : { ipv4_src: source.ip }),
    ...(targetRoutes ? {} : { ipv4_dst: target.ip }),
  });
}

function unchanged(port: PortId): Arrival {
  return { port, set: Match.ALL };
}
