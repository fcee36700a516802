/** What changes owner between two policies, for a dry run. */
import { formatKey, formatMatch } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { Budget, OutOfWork } from '../flowspace/budget.ts';
import { packetIn, regionOf } from '../flowspace/region.ts';
import { negate, search } from '../flowspace/search.ts';
import type { Condition } from '../flowspace/search.ts';
import type { Policy } from '../policy.ts';
import type { Dpid } from '../slices/slice.ts';
import type { Ownership, OwnershipEntry } from './ownership.ts';

const MAX_HANDOVERS = 200;
const STEPS = 5_000_000;
/** With more entries in a match than fit here, `losesSome` would take long, and most likely give up. */
const FEW_ENTRIES = new Int32Array(4096);
/** No datapath id looks like this, so it gets what unnamed switches do. */
const OTHERS = 'others';

/** Some packets of `match`, `example` among them, go from one slice to another. Null is nobody. */
export interface Handover {
  /** `others` stands for every switch that no slice file names. */
  readonly switches: readonly (Dpid | 'others')[];
  readonly from: string | null;
  readonly to: string | null;
  readonly match: string;
  readonly example: string;
}

/** `complete` is false when there were too many to list, or to work out. */
export function handovers(before: Policy, after: Policy): { handovers: Handover[]; complete: boolean } {
  const found: Handover[] = [];
  const budget = new Budget(STEPS);
  try {
    for (const { old, next, switches } of pairsOf(before, after)) {
      const told = new Set<string>();
      for (const region of changedEntries(old, next)) {
        const [was, is] = [old.overlapping(region.cube), next.overlapping(region.cube)];
        for (const from of ownersOf(was)) {
          for (const to of ownersOf(is)) {
            budget.spend(was.length + is.length);
            const part = from !== to && search(region, [ownedBy(from, was), ownedBy(to, is)], budget);
            if (!part) continue;
            const example = formatKey(packetIn(part));
            if (told.has(example)) continue;
            if (found.length === MAX_HANDOVERS) return { handovers: found, complete: false };
            told.add(example);
            const terms = [
              region.ports.isAll ? '' : `in_port=${region.ports}`,
              region.cube.span > 0 ? formatMatch(region.cube) : '',
            ];
            found.push({ switches, from, to, match: terms.filter(Boolean).join(',') || 'all', example });
          }
        }
      }
    }
  } catch (error) {
    if (!(error instanceof OutOfWork)) throw error;
    return { handovers: found, complete: false };
  }
  return { handovers: found, complete: true };
}

/** Whether the slice loses a packet of `match`. When in doubt, yes. */
export function losesSome(before: Ownership, after: Ownership, slice: string, match: Match): boolean {
  if ([before, after].some((list) => list.overlappingInto(match, FEW_ENTRIES) < 0)) return true;
  const conditions = [
    ownedBy(slice, before.overlapping(match)),
    negate(ownedBy(slice, after.overlapping(match))),
  ];
  try {
    return search(regionOf(match), conditions, new Budget(STEPS / 100)) !== undefined;
  } catch (error) {
    if (error instanceof OutOfWork) return true;
    throw error;
  }
}

function pairsOf(before: Policy, after: Policy) {
  const named = [...before.slices, ...after.slices].flatMap(({ topology, flowspace }) =>
    [...topology, ...flowspace].flatMap((part) =>
      part.switch === undefined || part.switch === 'all' ? [] : part.switch,
    ),
  );
  const pairs: { old: Ownership; next: Ownership; switches: string[] }[] = [];
  for (const dpid of [...new Set(named)].sort().concat(OTHERS)) {
    const [old, next] = [before.on(dpid), after.on(dpid)];
    const pair = pairs.find((each) => each.old === old && each.next === next);
    if (pair) pair.switches.push(dpid);
    else if (old !== next) pairs.push({ old, next, switches: [dpid] });
  }
  return pairs;
}

/** A packet can change owner only inside an entry that came, went, or changed places with another. */
function changedEntries(old: Ownership, next: Ownership): OwnershipEntry[] {
  const index = ({ entries }: Ownership) => {
    const keyed = new Map<string, OwnershipEntry>();
    for (const entry of entries) {
      const key = `${entry.owner?.name} ${entry.ports} ${entry.cube.id()}`;
      if (!keyed.has(key)) keyed.set(key, entry);
    }
    return keyed;
  };
  const [was, is] = [index(old), index(next)];
  const stayed = [...was.keys()].filter((key) => is.has(key));
  const order = [...is.keys()].filter((key) => was.has(key));
  const still = new Set(stayed.filter((key, place) => order[place] === key));
  const moved = [
    stayed.findIndex((key) => !still.has(key)),
    stayed.findLastIndex((key) => !still.has(key)),
  ] as const;
  for (const key of moved[0] < 0 ? [] : stayed.slice(moved[0], moved[1])) still.delete(key);
  return [...new Map([...is, ...was])].flatMap(([key, entry]) => (still.has(key) ? [] : entry));
}

function ownersOf(entries: readonly OwnershipEntry[]): Set<string | null> {
  return new Set([...entries.map(({ owner }) => owner?.name ?? null), null]);
}

function ownedBy(slice: string | null, entries: readonly OwnershipEntry[]): Condition {
  const verdicts = entries.map(({ cube, ports, owner }) => ({
    cube,
    ports,
    wanted: (owner?.name ?? null) === slice,
  }));
  return { verdicts, otherwise: slice === null };
}
