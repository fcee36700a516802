import assert from 'node:assert/strict';
import fc from 'fast-check';
import { XMLValidator } from 'fast-xml-parser';
import t from 'tap';
import { Graph, SeededRandom, UnionFind } from '../../src/graph/index.ts';
import { anneal } from '../../src/planner/fewest/anneal.ts';
import { branchAndBound } from '../../src/planner/fewest/branch.ts';
import { eliminate } from '../../src/planner/fewest/eliminate.ts';
import { fewestToBreakLoops } from '../../src/planner/fewest/fewest.ts';
import { Kernel } from '../../src/planner/fewest/kernel.ts';
import { describePlan, drawPlacement, planUpgrades, plotPlan } from '../../src/planner/index.ts';
import { blockedLinks, linksFreedBy } from '../../src/planner/underlay.ts';
import { smallGraphs } from '../graph/small-graphs.ts';

const holds = (t, property, numRuns) => t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns }));
const withoutSelfLoops = (graph) =>
  new Graph(
    graph.size,
    graph.edges.filter(([a, b]) => a !== b),
  );
const topologyOf = (graph) => ({
  switches: graph.arcs.map((_, node) => ({ id: `${node}` })),
  links: graph.edges.map((ends) => ends.map(String)),
});
const linked = (text) => {
  const links = text.split(' ').map((pair) => [...pair]);
  return { switches: [...new Set(links.flat())].sort().map((id) => ({ id })), links };
};

function loopsLeft(graph, removed) {
  const sets = new UnionFind(graph.size);
  return graph.edges.filter(([a, b]) => !removed.includes(a) && !removed.includes(b) && !sets.union(a, b))
    .length;
}

function fewestByBruteForce(graph) {
  let fewest = graph.size;
  for (let bits = 0; bits < 2 ** graph.size; bits++) {
    const nodes = [...graph.arcs.keys()].filter((node) => (bits >> node) & 1);
    if (nodes.length < fewest && loopsLeft(graph, nodes) === 0) fewest = nodes.length;
  }
  return fewest;
}

function randomGraph(size, links, seed) {
  const random = new SeededRandom(seed);
  return withoutSelfLoops(
    new Graph(
      size,
      Array.from({ length: links }, () => [random.below(size), random.below(size)]),
    ),
  );
}

t.test('the fewest switches match brute force, and the bound holds when the work runs out', async (t) => {
  const property = fc.property(smallGraphs(9, 26), fc.constantFrom(0, 30, 1e6), (graph, work) => {
    const fewest = fewestByBruteForce(graph);
    const { nodes, lowerBound } = fewestToBreakLoops(graph.edges, new SeededRandom(1), work);
    assert.equal(loopsLeft(graph, nodes), 0);
    assert(lowerBound <= fewest && fewest <= nodes.length);
    if (work === 1e6) assert.equal(lowerBound, nodes.length);
  });
  holds(t, property, 600);
});

t.test('elimination, branching and annealing each reach the optimum alone', async (t) => {
  for (let seed = 0; seed < 60; seed++) {
    const size = seed < 30 ? 11 : 28;
    const graph = randomGraph(size, Math.round(size * 2.4), seed);
    const kernel = Kernel.of(graph.edges);
    const parts = kernel.parts();
    const sizes = [
      (part) => eliminate(part, { left: Infinity }),
      (part) => branchAndBound(part, [...part.links.keys()], { left: Infinity }).best,
      (part) => anneal(part, 0, new SeededRandom(seed)),
    ].map((solve) => {
      const nodes = [...kernel.taken, ...parts.flatMap(solve)];
      assert.equal(loopsLeft(graph, nodes), 0);
      return nodes.length;
    });
    t.same(sizes, Array(3).fill(size < 12 ? fewestByBruteForce(graph) : sizes[0]), `seed ${seed}`);
  }
});

t.test('STP blocks one link for each loop, and the gain of each upgrade is exact', async (t) => {
  const property = fc.property(
    smallGraphs(10, 20).map(withoutSelfLoops),
    fc.array(fc.nat(9), { maxLength: 3 }),
    (graph, upgraded) => {
      const placement = Uint8Array.from(graph.arcs, (_, node) => Number(upgraded.includes(node)));
      const loops = loopsLeft(graph, upgraded);
      assert.equal(blockedLinks(graph, placement, [graph.size - 1]).length, loops);
      const gains = graph.arcs.map((_, node) => loops - loopsLeft(graph, [...upgraded, node]));
      assert.deepEqual([...linksFreedBy(graph, placement)], gains);
    },
  );
  holds(t, property, 500);
});

t.test('a plan keeps its budget, reports what it buys and is never worse than by degree', async (t) => {
  const property = fc.property(smallGraphs(12, 30).map(withoutSelfLoops), fc.nat(5), (graph, switches) => {
    const plan = planUpgrades(topologyOf(graph), {
      budget: { switches },
      separateParallel: true,
      runs: 2,
      pairs: 20,
    });
    const loops = loopsLeft(graph, plan.upgrade.map(Number));
    assert.equal(new Set(plan.upgrade).size, Math.min(switches, graph.size));
    assert.equal(plan.stp.blocked.length, loops);
    assert.equal(Math.round((1 - plan.measures.usableLinks) * graph.edges.length), loops);
    assert.equal(loops === 0, switches >= plan.everyLink.optimised);
    assert(plan.stp.pathSuccess >= plan.measures.pathSuccess);
    assert(plan.curve.every((point) => point.optimised.usableLinks >= point.degree.usableLinks));
  });
  holds(t, property, 150);
});

t.test('the measures of a small network, worked by hand', async (t) => {
  // STP blocks b-c. The six pairs have 2, 2, 2, 1, 2 and 2 paths, and one of each pair avoids that link.
  const kite = linked('ab ac bc cd');
  const none = planUpgrades(kite, { budget: { switches: 0 } });
  t.same(none.measures, { pathSuccess: 0.583333, usableLinks: 0.75, controllableSwitches: 0 });
  t.same(none.stp.blocked, [['b', 'c']]);
  t.match(planUpgrades(kite, { strategy: 'degree' }), {
    upgrade: ['c'],
    measures: { pathSuccess: 1, usableLinks: 1, controllableSwitches: 1 },
    everyLink: { optimised: 1, degree: 1, lowerBound: 1, proved: true },
  });
});

t.test('a better root is advised', async (t) => {
  const topology = topologyOf(randomGraph(14, 30, 3));
  const success = (switches) => planUpgrades({ ...topology, switches }, { budget: { switches: 0 }, runs: 1 });
  const plan = success(topology.switches);
  t.ok(plan.stp.pathSuccess > plan.measures.pathSuccess);
  t.match(describePlan(plan, topology), `  ${plan.stp.roots[0].switch} for 14 switches\nThat raises`);
});

t.test('parallel links, self-loops, several parts and switches that have OpenFlow', async (t) => {
  const topology = linked('ab ba aa cd de ec fg gh hf');
  t.match(planUpgrades(topology), {
    network: { links: 7, components: 3 },
    upgrade: { length: 2 },
    notes: { length: 2 },
  });
  t.equal(planUpgrades(topology, { separateParallel: true }).upgrade.length, 3);
  topology.switches[2].openflow = true;
  t.match(planUpgrades(topology).upgrade.join(), /^[fgh]$/);
  t.match(planUpgrades(topology, { budget: { percent: 100 } }), {
    upgrade: { length: 7 },
    notes: { 2: /only 7/ },
  });
  t.equal(planUpgrades(topology, { budget: { percent: 49 } }).upgrade.length, 3, 'a share rounds down');
});

t.test('a network too tangled for proof gets a lower bound', async (t) => {
  const topology = topologyOf(randomGraph(200, 700, 1));
  const plan = planUpgrades(topology, { runs: 1, pairs: 10 });
  t.match(plan, { everyLink: { proved: false }, measures: { usableLinks: 1 } });
  t.match(
    describePlan(plan, topology),
    `at most ${plan.upgrade.length - plan.everyLink.lowerBound} more than the fewest`,
  );
});

t.test('labels stay text in the table and the pictures', async (t) => {
  const hostile = '</text><script>&"\x1b[2J\0';
  for (const topology of [linked('ab bc ca cd xy'), linked('aa')]) {
    topology.name = hostile;
    for (const each of topology.switches) each.label = hostile;
    const plan = planUpgrades(topology);
    for (const svg of [plotPlan(plan), drawPlacement(plan, topology)]) {
      t.equal(XMLValidator.validate(svg), true);
      t.notMatch(svg, /<script|NaN|Infinity/);
    }
    t.notMatch(describePlan(plan, topology), '\x1b');
  }
});
