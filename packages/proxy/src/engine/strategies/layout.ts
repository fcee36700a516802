import type { Match } from '@flowprism/openflow';
import type { Ownership, OwnershipEntry, PortSet, Slice } from '@flowprism/policy';

/** A list of ports longer than this is cut down to those that the switch has. */
const LISTED_PORTS = 256;
/** The priorities that flat divides into bands. */
const ALL_BANDS = 65_520;

/**
 * Turns the order of the ownership list into levels, which become priorities. An entry is above every
 * later one of another owner that it overlaps, and no higher than that takes: so an edit moves few others.
 */
export class Layout {
  static readonly #known = new WeakMap<Ownership, Layout>();

  readonly ownership: Ownership;
  readonly levels: Int32Array;
  /** Whether another owner's entry lies beneath, and would catch this one's misses. */
  readonly guarded: Uint8Array;
  readonly depth: number;
  /** Flat has four bands, doubled as needed: most changes of policy leave every band where it is. */
  readonly bandSize: number;
  /** Whether `onPorts` depends on the switch's ports. */
  readonly followsPorts: boolean;

  static of(ownership: Ownership): Layout {
    let layout = Layout.#known.get(ownership);
    if (!layout) Layout.#known.set(ownership, (layout = new Layout(ownership)));
    return layout;
  }

  private constructor(ownership: Ownership) {
    const { entries } = ownership;
    this.ownership = ownership;
    this.levels = new Int32Array(entries.length);
    this.guarded = new Uint8Array(entries.length);
    this.followsPorts = entries.some(({ ports }) => !ports.isAll && ports.size > LISTED_PORTS);
    // Large slices overlap in millions of pairs, so a search ends at the highest level that it could find.
    const highest = new Map<Slice | undefined, number>();
    let [leader, top, runnerUp] = [entries.at(-1)?.owner, -1, -1];
    for (let index = entries.length - 1; index >= 0; index--) {
      const entry = entries[index]!;
      const ofOwn = highest.get(entry.owner) ?? 0;
      const floor = this.#highestBeneath(entry, 'others', -1, entry.owner === leader ? runnerUp : top) + 1;
      const level = this.#highestBeneath(entry, 'own', floor, ofOwn);
      this.guarded[index] = Number(floor > 0);
      this.levels[index] = level;
      highest.set(entry.owner, Math.max(ofOwn, level));
      if (entry.owner !== leader) runnerUp = Math.max(runnerUp, Math.min(top, level));
      if (level > top) [leader, top] = [entry.owner, level];
    }
    this.depth = Math.max(1, top + 1);
    this.bandSize = Math.floor(ALL_BANDS / Math.max(4, 2 ** Math.ceil(Math.log2(this.depth))));
  }

  #highestBeneath(entry: OwnershipEntry, whose: 'own' | 'others', least: number, most: number): number {
    let level = least;
    if (level >= most) return level;
    this.ownership.beneath(
      entry,
      whose,
      (lower) => (level = Math.max(level, this.levels[lower.index]!)) >= most,
    );
    return level;
  }

  /** The cubes of the entries that are not in both layouts at the same level. */
  differences(other: Layout): Match[] {
    const same = (a: OwnershipEntry, b: OwnershipEntry | undefined) =>
      b !== undefined &&
      (a.cube === b.cube || a.cube.equals(b.cube)) &&
      a.owner?.name === b.owner?.name &&
      this.levels[a.index] === other.levels[b.index] &&
      a.ports.equals(b.ports);
    const [ours, theirs] = [this.ownership.entries, other.ownership.entries];
    let head = 0;
    while (head < ours.length && same(ours[head]!, theirs[head])) head++;
    let tail = 0;
    while (
      head + tail < Math.min(ours.length, theirs.length) &&
      same(ours.at(-1 - tail)!, theirs.at(-1 - tail))
    ) {
      tail++;
    }
    return [ours, theirs].flatMap((list) => list.slice(head, list.length - tail).map((entry) => entry.cube));
  }
}

/** The match once for each of these ingress ports that it can have. */
export function onPorts(match: Match, ports: PortSet, existing: readonly number[]): Match[] {
  if (ports.isAll) return [match];
  if (match.maskAt(0) !== 0) return ports.has(match.valueAt(0) >>> 0) ? [match] : [];
  const listed = ports.size > LISTED_PORTS ? existing.filter((port) => ports.has(port)) : [...ports];
  return listed.map((port) => match.with('in_port', port));
}
