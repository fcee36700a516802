import fc from 'fast-check';
import { Graph, type GraphPath } from '../../src/graph/index.ts';

/** Multigraphs small enough for brute force, with parallel edges, self-loops and lone nodes. */
export function smallGraphs(maxNodes: number, maxEdges: number): fc.Arbitrary<Graph> {
  return fc.integer({ min: 2, max: maxNodes }).chain((size) => {
    const node = fc.nat(size - 1);
    return fc
      .array(fc.tuple(node, node), { maxLength: maxEdges, size: 'max' })
      .map((edges) => new Graph(size, edges));
  });
}

export function allSimplePaths(graph: Graph, from: number, to: number): GraphPath[] {
  const extend = (nodes: number[], edges: number[]): GraphPath[] =>
    nodes.at(-1) === to
      ? [{ nodes, edges }]
      : graph.arcs[nodes.at(-1)!]!.filter((arc) => !nodes.includes(arc.to)).flatMap((arc) =>
          extend([...nodes, arc.to], [...edges, arc.edge]),
        );
  return extend([from], []);
}
