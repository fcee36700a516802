import { type Graph, UnionFind } from '../graph/index.ts';

/** One byte a switch: 1 where it speaks OpenFlow. */
export type Placement = Uint8Array;

/**
 * The connected sets of legacy switches, each in order. OpenFlow switches pass no BPDUs, so each set runs a
 * spanning tree of its own.
 */
export function legacyRegions(graph: Graph, placement: Placement): number[][] {
  const sets = new UnionFind(graph.size);
  for (const [a, b] of graph.edges) if (!placement[a] && !placement[b]) sets.union(a, b);
  const regions = new Map<number, number[]>();
  for (let node = 0; node < graph.size; node++) {
    if (!placement[node] && !regions.get(sets.find(node))?.push(node)) regions.set(sets.find(node), [node]);
  }
  return [...regions.values()];
}

/**
 * The links that STP blocks, with equal link costs and bridge ids in the order of the switches. A region's
 * root is its first member among `roots`, or else its first switch.
 */
export function blockedLinks(graph: Graph, placement: Placement, roots: readonly number[] = []): number[] {
  const depth = new Int32Array(graph.size).fill(-1);
  const rootPort = new Int32Array(graph.size).fill(-1);
  function grow(root: number): void {
    if (placement[root] || depth[root]! >= 0) return;
    depth[root] = 0;
    const queue = [root];
    for (const node of queue) {
      for (const { to, edge } of graph.arcs[node]!) {
        if (placement[to]) continue;
        if (depth[to]! < 0) {
          depth[to] = depth[node]! + 1;
          rootPort[to] = edge;
          queue.push(to);
        } else if (depth[to] === depth[node]! + 1 && node < graph.otherEnd(rootPort[to]!, to)) {
          // 802.1D: of equal ways to the root, the one through the lowest bridge id.
          rootPort[to] = edge;
        }
      }
    }
  }
  roots.forEach(grow);
  for (let node = 0; node < graph.size; node++) grow(node);

  const blocked: number[] = [];
  graph.edges.forEach(([a, b], edge) => {
    if (!placement[a] && !placement[b] && rootPort[a] !== edge && rootPort[b] !== edge) blocked.push(edge);
  });
  return blocked;
}

/**
 * For each legacy switch, how many fewer links STP would block if it were upgraded: its legacy links, less
 * the pieces that its region would fall into. One depth-first search finds those, as it finds cut vertices.
 */
export function linksFreedBy(graph: Graph, placement: Placement): Int32Array {
  const freed = new Int32Array(graph.size);
  const entered = new Int32Array(graph.size);
  const low = new Int32Array(graph.size);
  const cursor = new Int32Array(graph.size);
  let clock = 0;
  for (let root = 0; root < graph.size; root++) {
    if (placement[root] || entered[root]) continue;
    entered[root] = low[root] = ++clock;
    for (const stack = [root]; stack.length > 0;) {
      const node = stack[stack.length - 1]!;
      const arc = graph.arcs[node]![cursor[node]!++];
      if (!arc) {
        stack.pop();
        const parent = stack[stack.length - 1];
        if (parent === undefined) break;
        low[parent] = Math.min(low[parent]!, low[node]!);
        if (low[node]! >= entered[parent]!) freed[parent]!--;
      } else if (!placement[arc.to]) {
        freed[node]!++;
        if (entered[arc.to]) {
          low[node] = Math.min(low[node]!, entered[arc.to]!);
        } else {
          entered[arc.to] = low[arc.to] = ++clock;
          freed[arc.to] = -1;
          stack.push(arc.to);
        }
      }
    }
  }
  return freed;
}
