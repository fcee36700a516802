/** Random hybrid networks, and a plain model of how they forward. */
import fc from 'fast-check';
import { buildFrame, keyOf, packetKey, Port } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import type { Host } from '../../src/discovery/hosts.ts';
import type { PortFacts } from '../../src/discovery/segments.ts';
import { Topology } from '../../src/discovery/topology.ts';
import type { LegacyMap } from '../../src/discovery/topology.ts';
import type { Surroundings } from '../../src/paths/plan.ts';
import { Addresses } from '../../src/steering/addresses.ts';
import { comparePorts, dpidOf, numberOf, portId } from '../../src/switches/ports.ts';
import type { Rule } from '../../src/switches/rule.ts';

export const dpid = (n: number) => n.toString(16).padStart(16, '0');

/** Switches by number. A region lists the switches that it touches; a host is on a switch, or near a region's port. */
export interface Sketch {
  switches: number;
  links: [number, number][];
  regions: number[][];
  hosts: ({ at: number } | { region: number; near: number })[];
  legacy?: Partial<LegacyMap>;
}

export const sketches: fc.Arbitrary<Sketch> = fc.integer({ min: 1, max: 6 }).chain((switches) => {
  const one = fc.integer({ min: 1, max: switches });
  return fc.record({
    switches: fc.constant(switches),
    links: fc.array(fc.tuple(one, one), { maxLength: 8 }),
    regions: fc.array(fc.array(one, { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 3 }),
    hosts: fc.array(fc.oneof(fc.record({ at: one }), fc.record({ region: fc.nat(), near: fc.nat() })), {
      minLength: 2,
      maxLength: 5,
    }),
  });
});

/** Ports are numbered in the order links, regions, hosts. The nth region's kth bridge is `rNbK`. */
export function build(sketch: Sketch) {
  const used = new Map<number, number>();
  const newPort = (n: number) => portId(dpid(n), used.set(n, (used.get(n) ?? 0) + 1).get(n)!);
  const facts: PortFacts[] = [];
  const names = new Map<string, string>();
  for (const ends of sketch.links) {
    const ports = ends.map(newPort);
    ports.forEach((id, i) =>
      facts.push({ id, heard: [{ port: ports[1 - i]!, silent: false }], neighbours: [ports[1 - i]!] }),
    );
  }
  const regions = sketch.regions.map((members, n) =>
    members.map(newPort).map((id, k) => {
      names.set(`${n}:${k}`, `r${n}b${k}`);
      facts.push({ id, heard: [], neighbours: [], root: `root${n}`, bridge: `${n}:${k}` });
      return id;
    }),
  );
  const hosts = sketch.hosts.map((host, n): Host => {
    const ports = 'at' in host ? [newPort(host.at)] : regions[host.region % regions.length]!;
    const port = ports['at' in host ? 0 : host.near % ports.length]!;
    if ('at' in host) facts.push({ id: port, heard: [], neighbours: [] });
    return { ip: 0x0a000001 + n, vlan: 0, mac: 0x020000000001 + n, port };
  });
  const topology = new Topology({
    switches: Array.from({ length: sketch.switches }, (_, n) => dpid(n + 1)),
    lost: new Set(),
    ports: facts.sort((a, b) => comparePorts(a.id, b.id)),
    legacy: { names, links: [], attachments: new Map(), ...sketch.legacy },
  });
  const world: Surroundings = {
    topology,
    addresses: new Addresses(() => false),
    watched: [],
    routes: () => false,
    locate({ ip }) {
      const host = hosts.find((one) => one.ip === ip);
      return host && { host, place: topology.place(host.port)! };
    },
  };
  return { ...world, hosts };
}

/** What one switch does with a packet: the copies that leave it, by port. */
export function forward(
  rules: readonly Rule[],
  port: string,
  packet: Match,
): { port: string; packet: Match }[] {
  const key = packetKey(buildFrame(keyOf(packet)), numberOf(port));
  const hits = rules.filter((rule) => rule.dpid === dpidOf(port) && rule.match.matches(key));
  const best = hits.filter(({ priority }) => hits.every((other) => other.priority <= priority));
  if (new Set(best.map(({ cookie }) => cookie)).size > 1) throw new Error(`two rules tie at ${port}`);
  return (best[0]?.actions ?? []).flatMap((action) => {
    if (action.type === 'setField') packet = packet.with(action.field, action.value);
    if (action.type !== 'output' || action.port === Port.CONTROLLER || action.port === numberOf(port))
      return [];
    return { port: action.port === Port.IN_PORT ? port : portId(dpidOf(port), action.port), packet };
  });
}
