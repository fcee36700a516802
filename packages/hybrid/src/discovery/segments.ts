/** Sorts ports into segments, and picks the ports that carry broadcasts. */
import type { Dpid } from '@flowprism/policy';
import { UnionFind } from '../graph/index.ts';
import { dpidOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';

export interface PortFacts {
  readonly id: PortId;
  /** The ports that a probe has joined to this one; `silent` if not lately. */
  readonly heard: readonly { readonly port: PortId; readonly silent: boolean }[];
  /** Those of them that LLDP reached. */
  readonly neighbours: readonly PortId[];
  readonly root?: string;
  readonly bridge?: string;
}

/** The OpenFlow ports that share one broadcast domain. */
export interface Segment {
  /** An edge is one port with hosts behind it, a link joins two switches, a region is made of legacy switches. */
  readonly kind: 'edge' | 'link' | 'region';
  readonly ports: readonly PortId[];
  /** False for a link that has stopped passing probes. */
  readonly alive: boolean;
  readonly root?: string;
}

/** `facts` come in port order, which makes the result the same in every run. */
export function findSegments(facts: readonly PortFacts[], declaredLegacy: ReadonlySet<PortId>): Segment[] {
  const index = new Map(facts.map(({ id }, i) => [id, i]));
  const sets = new UnionFind(facts.length);
  const byRoot = new Map<string, number>();
  facts.forEach(({ root, heard }, i) => {
    if (root !== undefined) sets.union(i, byRoot.get(root) ?? i);
    if (root !== undefined) byRoot.set(root, i);
    for (const { port, silent } of heard) {
      const other = index.get(port);
      if (other === undefined) continue;
      const theirs = facts[other]!.root;
      const split = silent && root !== undefined && theirs !== undefined && root !== theirs;
      if (!split) sets.union(i, other);
    }
  });
  const groups = new Map<number, PortFacts[]>();
  facts.forEach((port, i) => groups.set(sets.find(i), [...(groups.get(sets.find(i)) ?? []), port]));

  return [...groups.values()].map((group): Segment => {
    const ports = group.map(({ id }) => id);
    const root = group.find((port) => port.root !== undefined)?.root;
    const legacy = root !== undefined || ports.some((port) => declaredLegacy.has(port));
    if (!legacy && group.length <= 2 && group.every(({ neighbours }) => neighbours.length === 1)) {
      const alive = group.length === 2 && group.every(({ heard }) => heard.some(({ silent }) => !silent));
      return { kind: 'link', ports, alive };
    }
    return { kind: legacy || group.length > 1 ? 'region' : 'edge', ports, alive: true, root };
  });
}

/**
 * A spanning forest over switches and segments, as the set of ports that forward. Kruskal's algorithm
 * in a fixed order: a restart finds the same tree, and one failure changes as little as it can.
 */
export function broadcastTree(segments: readonly Segment[]): Set<PortId> {
  const switches = new Map<Dpid, number>();
  for (const port of segments.flatMap(({ ports }) => ports)) {
    if (!switches.has(dpidOf(port))) switches.set(dpidOf(port), switches.size);
  }
  const node = (port: PortId) => switches.get(dpidOf(port))!;
  const sets = new UnionFind(switches.size + segments.length);
  const tree = new Set<PortId>();
  for (const { kind, ports, alive } of segments) {
    if (kind !== 'link' || !alive || !sets.union(node(ports[0]!), node(ports[1]!))) continue;
    for (const port of ports) tree.add(port);
  }
  segments.forEach(({ kind, ports }, i) => {
    if (kind === 'link') return;
    for (const port of ports) if (sets.union(node(port), switches.size + i)) tree.add(port);
  });
  return tree;
}
