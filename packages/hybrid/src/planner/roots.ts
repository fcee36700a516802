import type { Scorer } from './measures.ts';
import { blockedLinks, legacyRegions, type Placement } from './underlay.ts';

/** Link visits for the whole search. */
const ROOT_WORK = 20_000_000;

/**
 * For each legacy region that still has a loop, the STP root under which most paths can be installed. The
 * root decides which links are blocked, never how many. Regions are settled in turn, largest first, and the
 * switches on most paths are tried first.
 */
export function adviseRoots(scorer: Scorer, placement: Placement): { root: number; region: number[] }[] {
  const { graph } = scorer;
  const onLoop = new Set(blockedLinks(graph, placement).map((edge) => graph.edges[edge]![0]));
  const regions = legacyRegions(graph, placement)
    .filter((region) => region.some((node) => onLoop.has(node)))
    .sort((a, b) => b.length - a.length);
  const tries = Math.floor(ROOT_WORK / (graph.size + graph.edges.length) / regions.length);
  const success = (roots: number[]) => scorer.pathSuccess(blockedLinks(graph, placement, roots));

  let roots = regions.map((region) => region[0]!);
  let best = success(roots);
  regions.forEach((region, slot) => {
    for (const node of region.toSorted((a, b) => scorer.load[b]! - scorer.load[a]!).slice(0, tries)) {
      const trial = roots.with(slot, node);
      const reached = success(trial);
      if (reached > best + 1e-9) [roots, best] = [trial, reached];
    }
  });
  return regions.map((region, slot) => ({ root: roots[slot]!, region }));
}
