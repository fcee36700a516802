import assert from 'node:assert/strict';
import fc from 'fast-check';
import { XMLValidator } from 'fast-xml-parser';
import t from 'tap';
import { kShortestPaths, pathCost, shortestPath, UnionFind } from '../../src/graph/index.ts';
import { linePlot } from '../../src/plot/index.ts';
import { allSimplePaths, smallGraphs } from './small-graphs.ts';

t.test('the k shortest paths are the cheapest of all paths, each once', async (t) => {
  const prices = fc.array(fc.constantFrom(0, 1, 1, 2, 5, Infinity), { minLength: 32, maxLength: 32 });
  const property = fc.property(smallGraphs(7, 16), prices, fc.nat(12), (graph, price, k) => {
    const cost = (edge, from) => price[2 * edge + Number(graph.edges[edge][0] === from)];
    const all = allSimplePaths(graph, 0, 1).filter((path) => pathCost(path, cost) < Infinity);
    const costs = (paths) => paths.map((path) => pathCost(path, cost));
    const found = kShortestPaths(graph, 0, 1, k, cost);
    const cheapest = costs(all).sort((a, b) => a - b);
    assert.deepEqual(costs(found), cheapest.slice(0, k));
    const unused = new Set(all.map((path) => JSON.stringify(path)));
    assert(found.every((path) => unused.delete(JSON.stringify(path))));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 1000 }));
});

t.test('union-find joins exactly the nodes that have a path between them', async (t) => {
  const property = fc.property(smallGraphs(12, 12), (graph) => {
    const sets = new UnionFind(graph.size);
    for (const [a, b] of graph.edges) sets.union(a, b);
    return graph.arcs.every((_, node) => (sets.find(node) === 0) === !!shortestPath(graph, 0, node));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 300 }));
});

t.test('a plot is well-formed whatever its labels and values', async (t) => {
  const value = fc.oneof(fc.integer(), fc.constantFrom(0, 0.001, NaN, Infinity));
  const words = fc.string({ unit: 'binary-ascii' });
  const property = fc.property(words, fc.array(fc.tuple(value, value)), (label, points) => {
    const series = [{ name: `<script>${label}`, points }];
    const svg = linePlot({ title: label, panels: [{ x: { label }, y: { label }, series }] });
    return XMLValidator.validate(svg) === true && !/<script|NaN|Infinity/.test(svg);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 200 }));
});
