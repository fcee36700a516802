import {
  type Graph,
  type GraphPath,
  type SeededRandom,
  shortestPath,
  splicePaths,
} from '../../graph/index.ts';

/**
 * Leaves the path at its node number `at` by a random port that the path does not use, and goes on by the
 * fewest hops. Undefined if the node has no such port, or the one drawn leads nowhere.
 */
export function detour(
  graph: Graph,
  path: GraphPath,
  at: number,
  random: SeededRandom,
): GraphPath | undefined {
  const behind = new Set(path.nodes.slice(0, at + 1));
  const ports = graph.arcs[path.nodes[at]!]!.filter(
    ({ to, edge }) => edge !== path.edges[at] && !behind.has(to),
  );
  if (ports.length === 0) return undefined;
  const { to, edge } = random.pick(ports);
  const rest = shortestPath(graph, to, path.nodes.at(-1)!, (_edge, from) =>
    behind.has(from) ? Infinity : 1,
  );
  return (
    rest && splicePaths(path, at, { nodes: [path.nodes[at]!, ...rest.nodes], edges: [edge, ...rest.edges] })
  );
}
