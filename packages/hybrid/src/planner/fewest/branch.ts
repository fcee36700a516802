import type { Kernel } from './kernel.ts';

/** The steps that the exact searches may still take. Counting steps, not time, keeps a plan repeatable. */
export interface Work {
  left: number;
}

/** A branch copies and scans the kernel; this weighs a link of that against one step of elimination. */
const STEPS_PER_LINK = 0.25;

/**
 * Branch and bound: the busiest node is either taken or kept. Gives the best solution seen, `known` unless
 * one is smaller, and whether the search ended and so proved it smallest.
 */
export function branchAndBound(
  start: Kernel,
  known: number[],
  work: Work,
): { best: number[]; proved: boolean } {
  let best = known;
  const open = [start.copy()];
  while (open.length > 0 && work.left > 0) {
    const kernel = open.pop()!;
    let [busiest, highest] = [-1, 0];
    for (const node of kernel.links.keys()) {
      const degree = kernel.degree(node);
      work.left -= degree * STEPS_PER_LINK;
      if (degree > highest && !kernel.kept.has(node)) [busiest, highest] = [node, degree];
    }
    if (kernel.lowerBound() >= best.length) continue;
    if (busiest < 0) best = kernel.taken;
    else open.push(kernel.copy().keep(busiest).reduce(), kernel.take(busiest).reduce());
  }
  return { best, proved: open.length === 0 };
}
