/**
 * The one exact question that conflicts, ownership and rewrites all come down to: is there a packet in
 * this region that each of these first-match lists wants? It is NP-complete, hence the budget.
 */
import { FIELDS, VLAN_PRESENT } from '@flowprism/openflow';
import type { Budget } from './budget.ts';
import { covers, extraBits, overlaps } from './region.ts';
import type { Region } from './region.ts';

export interface Verdict extends Region {
  readonly wanted: boolean;
}

/** The first verdict that holds a packet decides; `otherwise` decides the rest. */
export interface Condition {
  readonly verdicts: readonly Verdict[];
  readonly otherwise: boolean;
}

export function outside(regions: readonly Region[]): Condition {
  return { verdicts: regions.map(({ cube, ports }) => ({ cube, ports, wanted: false })), otherwise: true };
}

export function negate({ verdicts, otherwise }: Condition): Condition {
  return {
    verdicts: verdicts.map(({ cube, ports, wanted }) => ({ cube, ports, wanted: !wanted })),
    otherwise: !otherwise,
  };
}

/** A part of `start` in which all the conditions hold. */
export function search(start: Region, conditions: readonly Condition[], budget: Budget): Region | undefined {
  const stack = [{ region: start, conditions }];
  for (let next = stack.pop(); next; next = stack.pop()) {
    const { region } = next;
    const open = narrow(next.conditions, region, budget);
    if (!open) continue;
    if (open.length === 0) {
      const found = possible(region);
      if (found) return found;
      continue;
    }
    const pivot = broadest(open[0]!.verdicts, region);
    const [toward, away] = split(region, pivot, open);
    for (const part of pivot.wanted ? [away, toward] : [toward, away]) {
      stack.push({ region: part, conditions: open });
    }
  }
  return undefined;
}

/** The conditions that `region` leaves unsettled, or undefined when it fails one. */
function narrow(conditions: readonly Condition[], region: Region, budget: Budget): Condition[] | undefined {
  const open: Condition[] = [];
  for (const condition of conditions) {
    budget.spend(8 + condition.verdicts.length);
    const verdicts: Verdict[] = [];
    let { otherwise } = condition;
    for (const verdict of condition.verdicts) {
      if (!overlaps(verdict, region)) continue;
      if (covers(verdict, region)) {
        otherwise = verdict.wanted;
        break;
      }
      verdicts.push(verdict);
    }
    while (verdicts.at(-1)?.wanted === otherwise) verdicts.pop();
    if (verdicts.length > 0) open.push({ verdicts, otherwise });
    else if (!otherwise) return undefined;
  }
  return open;
}

/** The verdict that the fewest splits will settle. */
function broadest(verdicts: readonly Verdict[], region: Region): Verdict {
  let best = verdicts[0]!;
  let least = Infinity;
  for (const verdict of verdicts) {
    const bits = extraBits(verdict.cube, region.cube);
    if (bits < least) [best, least] = [verdict, bits];
  }
  return best;
}

/** Two parts that stand for the whole: one nearer to lying in `pivot`, and one clear of it. */
function split({ cube, ports }: Region, pivot: Region, open: readonly Condition[]): [Region, Region] {
  for (let word = 0; word < pivot.cube.span; word++) {
    const free = pivot.cube.maskAt(word) & ~cube.maskAt(word);
    if (free === 0) continue;
    const bit = 1 << (31 - Math.clz32(free));
    const [toward, away] = [cube.clone(), cube.clone()];
    const value = pivot.cube.valueAt(word);
    toward.put(word, value, alike(word, bit, free, value, open));
    away.put(word, ~value, bit);
    return [
      { cube: toward, ports },
      { cube: away, ports },
    ];
  }
  return [
    { cube, ports: ports.intersect(pivot.ports) },
    { cube, ports: ports.subtract(pivot.ports) },
  ];
}

/**
 * Those `free` bits that every verdict treats as it does `bit`. To differ from `value` in any of them rules out the
 * same verdicts, so one try does for all: an address costs one split, and not one for each bit.
 */
function alike(word: number, bit: number, free: number, value: number, open: readonly Condition[]): number {
  // The bits of a tag depend on each other; see `possible`.
  let bits = word === FIELDS.vlan_vid.word ? bit : free;
  for (const { verdicts } of open) {
    for (const { cube } of verdicts) {
      if (bits === bit) return bit;
      const mask = cube.maskAt(word);
      const agreeing = mask & ~(cube.valueAt(word) ^ value);
      bits &= mask & bit ? (agreeing & bit ? agreeing : bit) : ~mask;
    }
  }
  return bits;
}

/** No frame has a VLAN id and no tag. */
function possible(region: Region): Region | undefined {
  const { word, ones } = FIELDS.vlan_vid;
  const vid = region.cube.valueAt(word) & Number(ones);
  if (vid === 0 || vid & VLAN_PRESENT) return region;
  if (region.cube.maskAt(word) & VLAN_PRESENT) return undefined;
  const cube = region.cube.clone();
  cube.put(word, VLAN_PRESENT, VLAN_PRESENT);
  return { cube, ports: region.ports };
}
