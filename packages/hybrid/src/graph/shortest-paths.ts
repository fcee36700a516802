import { type EdgeCost, type Graph, type GraphPath, pathCost, splicePaths } from './graph.ts';
import { MinHeap } from './min-heap.ts';

export const hopCount: EdgeCost = () => 1;

export interface ShortestTree {
  /** From the root; Infinity where a node cannot be reached. */
  readonly distance: readonly number[];
  /** The edge by which each node is reached; -1 at the root and where it is not reached. */
  readonly via: readonly number[];
}

/** Dijkstra's algorithm. With `target`, it stops there and only the way to the target is final. */
export function shortestTree(graph: Graph, root: number, cost = hopCount, target = -1): ShortestTree {
  const distance = new Array<number>(graph.size).fill(Infinity);
  const via = new Array<number>(graph.size).fill(-1);
  const settled = new Uint8Array(graph.size);
  const open = new MinHeap<number>();
  distance[root] = 0;
  for (let node: number | undefined = root; node !== undefined && node !== target; node = open.pop()) {
    if (settled[node]) continue;
    settled[node] = 1;
    for (const { to, edge } of graph.arcs[node]!) {
      if (settled[to]) continue;
      const reached = distance[node]! + cost(edge, node);
      if (reached < distance[to]!) {
        distance[to] = reached;
        via[to] = edge;
        open.push(reached, to);
      }
    }
  }
  return { distance, via };
}

/** The way from the tree's root to a node. */
export function pathInTree(graph: Graph, tree: ShortestTree, to: number): GraphPath | undefined {
  if (tree.distance[to] === Infinity) return undefined;
  const nodes = [to];
  const edges: number[] = [];
  for (let node = to; tree.via[node]! >= 0; nodes.push(node)) {
    edges.push(tree.via[node]!);
    node = graph.otherEnd(tree.via[node]!, node);
  }
  return { nodes: nodes.reverse(), edges: edges.reverse() };
}

export function shortestPath(graph: Graph, from: number, to: number, cost = hopCount): GraphPath | undefined {
  return pathInTree(graph, shortestTree(graph, from, cost, to), to);
}

/** Up to `k` loop-free paths, cheapest first: Yen's algorithm with Lawler's partition, which needs no duplicate check. */
export function kShortestPaths(
  graph: Graph,
  from: number,
  to: number,
  k: number,
  cost = hopCount,
): GraphPath[] {
  /** The best of the paths that share `path` up to node `fork` and do not leave that node by a `barred` edge. */
  interface Candidate {
    path: GraphPath;
    fork: number;
    barred: number[];
  }
  const found: GraphPath[] = [];
  const candidates = new MinHeap<Candidate>();
  // Pricing each edge by how far it strays from the best way to the target makes every search below an A*.
  const { distance: ahead } = shortestTree(graph, to, (edge, node) => cost(edge, graph.otherEnd(edge, node)));
  const stray: EdgeCost = (edge, node) =>
    Math.max(0, cost(edge, node) + ahead[graph.otherEnd(edge, node)]! - ahead[node]!);
  const first = ahead[from]! < Infinity && shortestPath(graph, from, to, stray);
  if (first) candidates.push(0, { path: first, fork: 0, barred: [] });

  for (let best = candidates.pop(); best && found.length < k; best = candidates.pop()) {
    const { path } = best;
    if (found.push(path) === k) break;
    const behind = new Uint8Array(graph.size);
    for (let fork = 0; fork < path.edges.length; behind[path.nodes[fork++]!] = 1) {
      const start = path.nodes[fork]!;
      if (fork < best.fork || (fork > 0 && graph.degree(start) <= 2)) continue;
      const barred = [path.edges[fork]!, ...(fork === best.fork ? best.barred : [])];
      const tail = shortestPath(graph, start, to, (edge, node) =>
        behind[node] || (node === start && barred.includes(edge)) ? Infinity : stray(edge, node),
      );
      if (!tail) continue;
      const detour = splicePaths(path, fork, tail);
      candidates.push(pathCost(detour, cost), { path: detour, fork, barred });
    }
  }
  return found;
}
