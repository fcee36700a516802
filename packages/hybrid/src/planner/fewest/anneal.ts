import type { SeededRandom } from '../../graph/index.ts';
import type { Kernel } from './kernel.ts';

const HOTTEST = 0.5;
const COLDEST = 0.06;
const COOLING = 0.98;
const MOVES_PER_NODE = 30;
const MOST_MOVES_PER_STEP = 40_000;
const OUTSIDE = Infinity;

/**
 * A small feedback vertex set by simulated annealing, after Qin and Zhou. The nodes that stay are ranked so
 * that each has at most one neighbour of lower rank, its parent, which makes them a forest. A move brings one
 * node in just after its lowest neighbour, and evicts the neighbours that would get a second parent.
 */
export function anneal(kernel: Kernel, goodEnough: number, random: SeededRandom): number[] {
  const ids = [...kernel.links.keys()];
  const numberOf = new Map(ids.map((id, node) => [id, node]));
  const neighbours = (count: number) =>
    ids.map((id) =>
      [...kernel.links.get(id)!].filter((link) => link[1] === count).map(([to]) => numberOf.get(to)!),
    );
  const [singles, doubles] = [neighbours(1), neighbours(2)];
  const rank = new Float64Array(ids.length).fill(OUTSIDE);
  const parent = new Int32Array(ids.length).fill(-1);
  const outside = ids.map((_, node) => node);
  let best = [...outside];

  function evict(node: number): void {
    rank[node] = OUTSIDE;
    outside.push(node);
    for (const next of singles[node]!) if (parent[next] === node) parent[next] = -1;
  }

  function move(temperature: number): void {
    const slot = random.below(outside.length);
    const node = outside[slot]!;
    const evicted = doubles[node]!.filter((next) => rank[next] !== OUTSIDE);
    let [first, lowest, second] = [-1, OUTSIDE, OUTSIDE];
    for (const next of singles[node]!) {
      if (rank[next]! < lowest) [first, lowest, second] = [next, rank[next]!, lowest];
      else second = Math.min(second, rank[next]!);
    }
    const place = first < 0 ? -random.next() : Math.min(lowest + random.next(), (lowest + second) / 2);
    if (first >= 0 && !(lowest < place && place < second)) return;
    for (const next of singles[node]!) {
      if (next !== first && rank[next] !== OUTSIDE && parent[next]! >= 0) evicted.push(next);
    }
    if (evicted.length > 1 && random.next() >= Math.exp((1 - evicted.length) / temperature)) return;

    outside[slot] = outside.at(-1)!;
    outside.pop();
    evicted.forEach(evict);
    for (const next of singles[node]!) if (next !== first && rank[next] !== OUTSIDE) parent[next] = node;
    parent[node] = first;
    rank[node] = place;
  }

  const moves = Math.min(MOVES_PER_NODE * ids.length, MOST_MOVES_PER_STEP);
  for (let temperature = HOTTEST; temperature > COLDEST; temperature *= COOLING) {
    for (let i = 0; i < moves && best.length > goodEnough; i++) {
      move(temperature);
      if (outside.length < best.length) best = [...outside];
    }
    // Halving the gaps between ranks wears out their precision, so they are spread afresh.
    const inside = [...rank.keys()].filter((node) => rank[node] !== OUTSIDE);
    inside.sort((a, b) => rank[a]! - rank[b]!).forEach((node, place) => (rank[node] = place));
  }
  return best.map((node) => ids[node]!);
}
