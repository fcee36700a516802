/** The controller's view as plain data, for the API and the console. */
import { formatIpv4, formatMac } from '@flowprism/openflow';
import { mapInSteps, type Steps } from '@flowprism/policy';
import type { Segment } from './discovery/segments.ts';
import type { TopologyNode } from './discovery/topology.ts';
import type { Network } from './network.ts';
import type { Paths } from './paths/paths.ts';
import type { HostAddress } from './discovery/station.ts';
import type { Place, Topology } from './discovery/topology.ts';
import { dpidOf, numberOf, portId } from './switches/ports.ts';

interface Shown extends Pick<Network, 'topology' | 'switches' | 'rules' | 'hosts' | 'addresses'> {
  readonly paths: Paths;
  readonly ready: boolean;
  readonly problems: string[];
  locate(address: HostAddress, topology: Topology): { place: Place } | undefined;
}

export interface TopologySnapshot {
  /** False while the controller waits for its switches after a start. */
  readonly ready: boolean;
  readonly nodes: readonly (TopologyNode & { connected?: boolean; flows?: number })[];
  readonly links: readonly {
    readonly from: string;
    readonly to: string;
    readonly fromPort?: number;
    readonly toPort?: number;
    /** Whether a path may use it, and whether broadcasts do. */
    readonly usable: boolean;
    readonly tree: boolean;
    readonly reason?: string;
  }[];
  readonly regions: readonly Pick<Segment, 'root' | 'ports'>[];
  readonly hosts: readonly { ip: string; mac: string; vlan: number; node: string; port?: number }[];
  readonly problems: readonly string[];
}

/** An address pair that the controller puts in ARP frames, and the port from which they enter. */
export interface Binding {
  readonly ip: string;
  readonly mac: string;
  readonly vlan: number;
  readonly switch: string;
  readonly port: number;
}

export function* topologySnapshot(controller: Shown): Steps<TopologySnapshot> {
  const { topology, switches, rules, hosts } = controller;
  const name = (node: number) => topology.nodes[node]!.id;
  return {
    ready: controller.ready,
    nodes: yield* mapInSteps(topology.nodes, (node) =>
      node.kind === 'switch'
        ? { ...node, connected: switches.has(node.id), flows: rules.size(node.id) }
        : node,
    ),
    links: yield* mapInSteps(topology.edges, ({ a, b, aPort, bPort, usable, unusableBecause }) => ({
      from: name(a),
      to: name(b),
      fromPort: aPort,
      toPort: bPort,
      usable,
      tree: aPort === undefined ? usable : topology.tree.has(portId(name(a), aPort)),
      reason: unusableBecause,
    })),
    regions: topology.segments
      .filter(({ kind }) => kind === 'region')
      .map(({ root, ports }) => ({ root, ports })),
    hosts: yield* mapInSteps(hosts.all(), (host) => {
      const place = controller.locate(host, topology)?.place;
      const address = { ip: formatIpv4(host.ip), mac: formatMac(host.mac), vlan: host.vlan };
      return place && { ...address, node: name(place.node), port: place.port };
    }),
    problems: controller.problems,
  };
}

/** What Dynamic ARP Inspection must permit: each steered address, on every route, and the probes. */
export function* bindingsOf({ paths, topology, addresses }: Shown): Steps<Binding[]> {
  const bindings = new Map<string, Binding>();
  const add = (ip: number, mac: number, vlan: number, port: string) => {
    const binding = {
      ip: formatIpv4(ip),
      mac: formatMac(mac),
      vlan,
      switch: dpidOf(port),
      port: numberOf(port),
    };
    bindings.set(Object.values(binding).join(), binding);
  };
  const vlans = new Set([0]);
  for (const { reports } of paths.all()) {
    for (const { source, target, mac, port } of reports.flatMap(({ route }) => route?.attractions ?? [])) {
      vlans.add(source.vlan);
      add(target.ip, mac, source.vlan, port);
    }
    yield;
  }
  for (const { kind, ports } of topology.segments) {
    for (const port of kind === 'region' ? ports : []) {
      for (const vlan of vlans)
        for (const mac of [addresses.magnet(port), addresses.sounder]) add(0, mac, vlan, port);
      yield;
    }
  }
  return [...bindings.values()];
}
