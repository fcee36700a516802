/** One way out of a node. */
export interface Arc {
  readonly to: number;
  readonly edge: number;
}

/** `edges[i]` joins `nodes[i]` and `nodes[i + 1]`. */
export interface GraphPath {
  readonly nodes: readonly number[];
  readonly edges: readonly number[];
}

/** The price of crossing an edge out of a node: zero or more, or Infinity where that way is closed. */
export type EdgeCost = (edge: number, from: number) => number;

/**
 * An undirected multigraph. Nodes and edges are numbered from 0, so callers keep what they know about
 * either in plain arrays, and a search can price the two directions of an edge differently.
 */
export class Graph {
  readonly arcs: readonly (readonly Arc[])[];

  constructor(
    readonly size: number,
    readonly edges: readonly (readonly [number, number])[],
  ) {
    const arcs = Array.from({ length: size }, (): Arc[] => []);
    edges.forEach(([a, b], edge) => {
      arcs[a]!.push({ to: b, edge });
      if (a !== b) arcs[b]!.push({ to: a, edge });
    });
    this.arcs = arcs;
  }

  degree(node: number): number {
    return this.arcs[node]!.length;
  }

  otherEnd(edge: number, node: number): number {
    const [a, b] = this.edges[edge]!;
    return a === node ? b : a;
  }
}

export function pathCost(path: GraphPath, cost: EdgeCost): number {
  return path.edges.reduce((sum, edge, i) => sum + cost(edge, path.nodes[i]!), 0);
}

/** Follows `head` as far as its node number `at`, then `tail`, which starts there. */
export function splicePaths(head: GraphPath, at: number, tail: GraphPath): GraphPath {
  return {
    nodes: [...head.nodes.slice(0, at), ...tail.nodes],
    edges: [...head.edges.slice(0, at), ...tail.edges],
  };
}
