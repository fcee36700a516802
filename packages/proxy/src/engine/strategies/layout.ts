import type { Match } from '@flowprism/openflow';
import type { Ownership, OwnershipEntry, PortSet } from '@flowprism/policy';

/** A list of ports longer than this is cut down to those that the switch has. */
const LISTED_PORTS = 256;
/** The priorities that flat divides into bands. */
const ALL_BANDS = 65_520;

/** The levels of an ownership list, and what they mean for a switch's priorities. */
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
    this.ownership = ownership;
    ({ levels: this.levels, guarded: this.guarded, depth: this.depth } = ownership.levels());
    this.followsPorts = ownership.mostPorts > LISTED_PORTS;
    this.bandSize = Math.floor(ALL_BANDS / Math.max(4, 2 ** Math.ceil(Math.log2(this.depth))));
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
