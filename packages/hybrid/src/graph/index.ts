export { type EdgeCost, Graph, type GraphPath, pathCost, splicePaths } from './graph.ts';
export { MinHeap } from './min-heap.ts';
export { SeededRandom } from './random.ts';
export { hopCount, kShortestPaths, pathInTree, shortestPath, shortestTree } from './shortest-paths.ts';
export { UnionFind } from './union-find.ts';
