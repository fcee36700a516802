import { Match } from '@flowprism/openflow';
import type { Ownership, PortSet } from '@flowprism/policy';
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';

/** A list of ports longer than this is cut down to those that the switch has. */
const LISTED_PORTS = 256;
/** The priorities that flat divides into bands. */
const ALL_BANDS = 65_520;
const MANY_MOVES = 256;

interface Comparison {
  /** By entry, the older entry that has its region, owner, level and guard; or -1. */
  readonly twins: Int32Array;
  /** The cubes of the entries that are not in both at the same level. If they are many, the match of all. */
  readonly moved: readonly Match[];
  /** The slices that have a new entry, or one at a new level. */
  readonly gainers: ReadonlySet<string | undefined>;
  /** At least the slices that have one of the moved entries, or an entry beneath one. */
  readonly disturbed: ReadonlySet<string | undefined>;
}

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
  readonly #comparisons = new WeakMap<Layout, Comparison>();

  static of(ownership: Ownership): Layout {
    let layout = Layout.#known.get(ownership);
    if (!layout) Layout.#known.set(ownership, (layout = new Layout(ownership)));
    return layout;
  }

  private constructor(ownership: Ownership, levels = ownership.levels().levels) {
    this.ownership = ownership;
    this.levels = levels;
    ({ guarded: this.guarded, depth: this.depth } = ownership.levels());
    this.followsPorts = ownership.mostPorts > LISTED_PORTS;
    this.bandSize = Math.floor(ALL_BANDS / Math.max(4, 2 ** Math.ceil(Math.log2(this.depth))));
  }

  /** For a while, at other levels that fit its bands. */
  withLevels(levels: Int32Array): Layout {
    return new Layout(this.ownership, levels);
  }

  /** It is worked out once for each pair. */
  *compare(older: Layout): Work<Comparison> {
    const known = this.#comparisons.get(older);
    if (known) return known;
    const [ours, theirs] = [this.ownership, older.ownership];
    const twins = new Int32Array(ours.size).fill(-1);
    const stayed = new Uint8Array(theirs.size);
    const moved: Match[] = [];
    const gainers = new Set<string | undefined>();
    const disturbed = new Set<string | undefined>();
    let [effort, everyone] = [0, false];
    const isTired = () => {
      effort = effort >= 4 * STRIDE ? 0 : effort + 1;
      return effort === 0;
    };
    const note = ({ ownership, guarded }: Layout, index: number) => {
      if (moved.length <= MANY_MOVES) moved.push(ownership.peek(index).cube);
      disturbed.add(ownership.ownerAt(index)?.name);
      if (guarded[index] === 0 || everyone) return;
      let left = MANY_MOVES;
      ownership.beneath(ownership.peek(index), 'others', ({ owner }) => {
        disturbed.add(owner?.name);
        return --left === 0;
      });
      everyone = left === 0;
      effort += STRIDE + MANY_MOVES - left;
    };
    let [likely, furthest] = [0, -1];
    for (let index = 0; index < ours.size; index++) {
      const owner = ours.ownerAt(index)?.name;
      const twin = ours.indexIn(theirs, index, likely);
      const same =
        twin >= 0 && theirs.ownerAt(twin)?.name === owner && older.levels[twin] === this.levels[index];
      if (twin >= 0) likely = twin + 1;
      if (same) stayed[twin] = 1;
      if (same && older.guarded[twin] === this.guarded[index]) twins[index] = twin;
      if (same && twin > furthest) furthest = twin;
      else {
        note(this, index);
        gainers.add(owner);
      }
      if (isTired()) yield;
    }
    for (let gone = stayed.indexOf(0); gone >= 0; gone = stayed.indexOf(0, gone + 1)) {
      note(older, gone);
      if (isTired()) yield;
    }
    if (everyone) for (const name of ours.shares.keys()) disturbed.add(name);
    const comparison = { twins, gainers, disturbed, moved: moved.length > MANY_MOVES ? [Match.ALL] : moved };
    this.#comparisons.set(older, comparison);
    return comparison;
  }
}

/** The match once for each of these ingress ports that it can have. */
export function onPorts(match: Match, ports: PortSet, existing: readonly number[]): Match[] {
  if (ports.isAll) return [match];
  if (match.maskAt(0) !== 0) return ports.has(match.valueAt(0) >>> 0) ? [match] : [];
  const listed = ports.size > LISTED_PORTS ? existing.filter((port) => ports.has(port)) : [...ports];
  return listed.map((port) => match.with('in_port', port));
}
