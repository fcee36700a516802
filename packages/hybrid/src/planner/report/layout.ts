import { type Graph, SeededRandom, shortestTree } from '../../graph/index.ts';

/** Pairs of switches whose distance is kept. Past this, only some switches serve as anchors. */
const MOST_PAIRS = 2_500_000;
const ROUNDS = 20;

/**
 * Places the nodes so that distances on the page follow distances in hops (stress layout by stochastic
 * gradient descent), turned to lie along the x axis.
 */
export function layOut(graph: Graph): [x: number, y: number][] {
  const random = new SeededRandom(1);
  const nodes = [...graph.arcs.keys()];
  const anchors = random.shuffled(nodes).slice(0, MOST_PAIRS / graph.size);
  const rows = anchors.map((anchor) => ({
    anchor,
    hops: Float32Array.from(shortestTree(graph, anchor).distance),
  }));
  const longest = rows.reduce(
    (most, { hops }) => hops.reduce((a, b) => (b > a && b < Infinity ? b : a), most),
    1,
  );
  const apart = longest / 2 + 2;
  const x = Float64Array.from(nodes, () => random.next());
  const y = Float64Array.from(nodes, () => random.next());

  function relax(a: number, b: number, wanted: number, step: number): void {
    const [dx, dy] = [x[a]! - x[b]!, y[a]! - y[b]!];
    const length = Math.sqrt(dx * dx + dy * dy) || 1e-6;
    const pull = (Math.min(1, step / wanted ** 2) * (length - wanted)) / (2 * length);
    x[a]! -= pull * dx;
    y[a]! -= pull * dy;
    x[b]! += pull * dx;
    y[b]! += pull * dy;
  }

  for (let round = 0; round < ROUNDS; round++) {
    const step = longest ** 2 * (0.03 / longest ** 2) ** (round / (ROUNDS - 1));
    const others = random.shuffled(nodes);
    for (const { anchor, hops } of random.shuffled(rows)) {
      for (const node of others) {
        if (node !== anchor) relax(anchor, node, hops[node] === Infinity ? apart : hops[node]!, step);
      }
    }
    for (const [a, b] of graph.edges) relax(a, b, 1, step);
  }

  const sum = (term: (node: number) => number) => nodes.reduce((total, node) => total + term(node), 0);
  const [cx, cy] = [sum((n) => x[n]!) / graph.size, sum((n) => y[n]!) / graph.size];
  const spread = sum((n) => (x[n]! - cx) ** 2 - (y[n]! - cy) ** 2);
  const angle = Math.atan2(2 * sum((n) => (x[n]! - cx) * (y[n]! - cy)), spread) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return nodes.map((n) => [x[n]! * cos + y[n]! * sin, y[n]! * cos - x[n]! * sin]);
}
