/** The rules of a plain, loop-free L2 network. They need no controller once they are in. */
import { EthType, Match, output } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { BPDU_MAC } from '../discovery/frames.ts';
import type { Host } from '../discovery/hosts.ts';
import type { Topology } from '../discovery/topology.ts';
import type { Addresses } from '../steering/addresses.ts';
import { numberOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { HEADERS_TO_CONTROLLER, matchOf, Priority, rule, TO_CONTROLLER, vlanVid } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';

const PER_VLAN_BPDU_MAC = 0x01000ccccccd;
/** No bridge passes on the 16 addresses from the BPDU's up (802.1D, 7.12.6). OpenFlow 1.0 cannot mask them. */
const LINK_LOCAL_MACS = [...Array.from({ length: 15 }, (_, i) => BPDU_MAC + 1 + i), PER_VLAN_BPDU_MAC];

export function controlRules(dpid: Dpid, addresses: Addresses): Rule[] {
  const trap = (priority: number, match: Match) => rule(dpid, priority, match, [TO_CONTROLLER]);
  return [
    rule(dpid, Priority.MISS, Match.ALL, []),
    trap(Priority.CONTROL, matchOf({ eth_type: EthType.LLDP })),
    trap(Priority.CONTROL, matchOf({ eth_type: EthType.BDDP })),
    trap(Priority.DENY, matchOf({ eth_dst: BPDU_MAC })),
    ...LINK_LOCAL_MACS.map((mac) => rule(dpid, Priority.DENY, matchOf({ eth_dst: mac }), [])),
    trap(Priority.MAGNET_TRAP, matchOf({ eth_dst: addresses.locator })),
  ];
}

/** Flooding along `tree`, port by port: a port that comes up while no controller runs stays out of it. */
export function portRules(dpid: Dpid, topology: Topology, tree: ReadonlySet<PortId>): Rule[] {
  const ports = topology.portsOf(dpid);
  return ports.flatMap((port) => {
    const from = matchOf({ in_port: numberOf(port) });
    if (!tree.has(port)) return [rule(dpid, Priority.BLOCKED, from, [])];
    const flood = ports
      .filter((other) => other !== port && tree.has(other))
      .map((to) => output(numberOf(to)));
    const rules = [rule(dpid, Priority.FLOOD, from, flood)];
    if (topology.segmentAt(port)!.kind === 'link') return rules;
    // The copy goes in first: a host whose ARP is flooded unheard would stay unknown until its next.
    return [
      rule(dpid, Priority.ARP, from.with('eth_type', EthType.ARP), [...flood, TO_CONTROLLER]),
      ...rules,
    ];
  });
}

/** A bridge floods what it has not learnt. These rules keep a region's magnets inside it even then. */
export function magnetRules(dpid: Dpid, topology: Topology, addresses: Addresses): Rule[] {
  const own = topology.portsOf(dpid).filter((port) => topology.segmentAt(port)!.kind === 'region');
  const regions = [...new Set(own.map((port) => topology.segmentAt(port)!))];
  const rules = own.map((port) => {
    const match = matchOf({ in_port: numberOf(port), eth_dst: addresses.magnet(port) });
    return rule(dpid, Priority.MAGNET_TRAP, match, [HEADERS_TO_CONTROLLER]);
  });
  const shared = regions.filter(({ ports }) => ports.length > 1).flatMap(({ ports }) => ports);
  for (const field of shared.length > 0 ? (['eth_src', 'eth_dst'] as const) : []) {
    rules.push(rule(dpid, Priority.MAGNET_TRAP, matchOf({ [field]: addresses.sounder }), [TO_CONTROLLER]));
    for (const port of shared) {
      rules.push(rule(dpid, Priority.MAGNET_GUARD, matchOf({ [field]: addresses.magnet(port) }), []));
    }
  }
  return rules;
}

/** Unicast to one host along the tree. Packets of `watched` are also copied to the controller. */
export function hostRules(host: Host, topology: Topology, watched: readonly Match[]): Rule[] {
  const home = topology.segmentAt(host.port);
  const match = matchOf({ eth_dst: host.mac, vlan_vid: vlanVid(host.vlan) });
  const itsPackets = matchOf({ eth_type: EthType.IPV4, ipv4_dst: host.ip }, match);
  const copies = watched.flatMap((flows) => flows.intersect(itsPackets) ?? []);
  return [...(home ? topology.towards(home) : [])].flatMap(([dpid, port]) => {
    const forward = output(numberOf(port));
    // Every flow from another segment passes a switch on the host's own, so one copy is enough.
    const last = home!.ports.includes(port);
    return [
      rule(dpid, Priority.HOST, match, [forward]),
      ...(last ? copies : []).map((flows) =>
        rule(dpid, Priority.NEW_FLOW, flows, [forward, HEADERS_TO_CONTROLLER]),
      ),
    ];
  });
}
