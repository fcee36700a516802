import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { Graph, shortestPath } from '../../src/graph/index.ts';
import {
  ExactRouter,
  feasiblePath,
  GeneticRouter,
  Larac,
  missedMetrics,
  pathQuality,
  Saqr,
} from '../../src/qos/index.ts';
import { weightedCost } from '../../src/qos/routing/quality.ts';
import { chanceToMove } from '../../src/qos/routing/saqr.ts';
import { allSimplePaths, smallGraphs } from '../graph/small-graphs.ts';

const networkOf = (graph, qualities) => ({
  graph,
  quality: (edge, from) => qualities[2 * edge + Number(graph.edges[edge][0] !== from)],
});
/** Parallel links from node 0 to node 1, each [delay, loss, bandwidth]. */
const parallel = (...links) =>
  networkOf(
    new Graph(
      2,
      links.map(() => [0, 1]),
    ),
    links.flatMap(([delayMs, loss, bandwidth]) => Array(2).fill({ delayMs, loss, bandwidth })),
  );

const quality = fc.record({
  delayMs: fc.nat(10),
  loss: fc.oneof(
    { weight: 12, arbitrary: fc.nat(10).map((n) => n / 100) },
    { weight: 1, arbitrary: fc.constant(1) },
  ),
  bandwidth: fc.nat(10),
});
const networks = fc
  .tuple(smallGraphs(7, 18), fc.array(quality, { minLength: 36, maxLength: 36 }))
  .map(([graph, qualities]) => networkOf(graph, qualities));
const requirements = fc.record(
  { delayMs: fc.nat(20), loss: fc.nat(20).map((n) => n / 100), bandwidth: fc.nat(6) },
  { requiredKeys: [] },
);
const misses = (network, path, requirement) => missedMetrics(pathQuality(network, path), requirement);
const holds = (t, property, numRuns) => t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns }));

t.test('the exact search meets as many requirements as the best of all paths', async (t) => {
  const seen = new Set();
  const property = fc.property(networks, requirements, (network, requirement) => {
    const all = allSimplePaths(network.graph, 0, 1);
    const fewest = Math.min(...all.map((path) => misses(network, path, requirement).length));
    const path = new ExactRouter().route(network, 0, 1, requirement);
    seen.add(fewest);
    assert.equal(path ? misses(network, path, requirement).length : Infinity, fewest);
  });
  holds(t, property, 3000);
  t.equal(seen.size, 5, 'the cases include 0 to 3 misses, and no path');
});

t.test('it finds each path from its own quality, also where no weighting of the metrics would', async (t) => {
  let searched = 0;
  const property = fc.property(networks, (network) => {
    for (const target of allSimplePaths(network.graph, 0, 1).slice(0, 20)) {
      const requirement = pathQuality(network, target);
      const path = feasiblePath(network, 0, 1, requirement);
      assert(typeof path === 'object');
      assert.deepEqual(misses(network, path, requirement), []);
      assert.equal(new Set(path.nodes).size, path.nodes.length);
      if (feasiblePath(network, 0, 1, requirement, 0) === 'undecided') searched++;
    }
  });
  holds(t, property, 1500);
  t.ok(searched > 20, `${searched} cases needed more than the first shortest path`);
});

t.test('where no path is fast enough, the fastest is taken', async (t) => {
  t.same(
    new ExactRouter().route(parallel([9, 0, 9], [5, 0, 9], [2, 0, 1]), 0, 1, { delayMs: 1, bandwidth: 5 })
      .edges,
    [1],
  );
});

t.test('past its work limit the exact search hands over to SAQR', async (t) => {
  const network = parallel([1, 0.11, 9], [11, 0.01, 9], [9, 0.09, 9]);
  const requirement = { delayMs: 10, loss: 0.1 };
  t.same(new ExactRouter().route(network, 0, 1, requirement).edges, [2]);
  const starved = new ExactRouter(new Saqr(7), 0);
  t.same(starved.route(network, 0, 1, requirement), new Saqr(7).route(network, 0, 1, requirement));
  t.equal(starved.fallbacks, 1);
});

t.test('every router gives a loop-free path whenever there is one, the same for the same seed', async (t) => {
  const property = fc.property(networks, requirements, fc.nat(), (network, requirement, seed) => {
    const all = allSimplePaths(network.graph, 0, 1).map((path) => JSON.stringify(path));
    for (const Router of [Saqr, GeneticRouter, Larac]) {
      const path = new Router(seed).route(network, 0, 1, requirement);
      assert(path ? all.includes(JSON.stringify(path)) : all.length === 0);
      assert.deepEqual(new Router(seed).route(network, 0, 1, requirement), path);
    }
  });
  holds(t, property, 500);
});

t.test('LARAC meets the delay whenever some path does', async (t) => {
  const property = fc.property(networks, fc.nat(20), (network, delayMs) => {
    const fits = (path) => path !== undefined && misses(network, path, { delayMs }).length === 0;
    return (
      fits(new Larac().route(network, 0, 1, { delayMs })) === allSimplePaths(network.graph, 0, 1).some(fits)
    );
  });
  holds(t, property, 500);
});

t.test("SAQR follows the paper's equations", async (t) => {
  const weights = { delay: 0.5, loss: 0.25, bandwidth: 0.25 };
  const path = { delayMs: 30, loss: 0.25, bandwidth: 50 };
  t.equal(weightedCost(path, { delayMs: 10, loss: 0.5, bandwidth: 100 }, weights), 1 - 0.125 + 0.125, '1');
  t.ok(
    weightedCost(path, { delayMs: 10, bandwidth: 1 }, weights) < 0,
    'spare bandwidth hides a missed delay',
  );

  const saqr = new Saqr();
  const network = parallel([5, 0.1, 10]);
  t.same(saqr.weights, { delay: 1 / 3, loss: 1 / 3, bandwidth: 1 / 3 });
  for (const requirement of [{ delayMs: 1 }, { delayMs: 1, loss: 0 }, { delayMs: 1 }, { delayMs: 9 }]) {
    saqr.route(network, 0, 1, requirement);
  }
  t.same(saqr.weights, { delay: 0.75, loss: 0.25, bandwidth: 0 }, '2 and 3');

  t.same([chanceToMove(2, 1, 0), chanceToMove(1, 5, 3), chanceToMove(1, 1, 0)], [1, Math.exp(-1), 0], '4');
});

t.test('the heuristics leave a shortest path that is far too slow', async (t) => {
  for (const router of [new Saqr(), new GeneticRouter(), new Larac()]) {
    t.same(router.route(parallel([900, 0, 9], [1, 0, 9]), 0, 1, { delayMs: 2 }).edges, [1]);
  }
});

t.test('the best path of a walk costs no more than its first or its last', async (t) => {
  const property = fc.property(networks, requirements, (network, requirement) => {
    const first = shortestPath(network.graph, 0, 1);
    fc.pre(first !== undefined);
    const [last, best] = ['last', 'best'].map((answer) =>
      new Saqr(1, answer).route(network, 0, 1, requirement),
    );
    const cost = (path) => weightedCost(pathQuality(network, path), requirement, new Saqr().weights);
    return cost(best) <= Math.min(cost(first), cost(last));
  });
  holds(t, property, 300);
});
