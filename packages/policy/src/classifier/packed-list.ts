import { FIELDS, Match } from '@flowprism/openflow';
import type { Budget } from '../flowspace/budget.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { maskAt, valueAt } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import type { Condition } from '../flowspace/search.ts';
import { FlatTree } from './flat-tree.ts';
import {
  boundsOf,
  CHILDREN,
  LEAST,
  nextRecord,
  NONE,
  REST,
  tagBit,
  TAGS_WITH_A_BIT,
  WINDOW,
} from './packing.ts';
import type { Packed } from './packing.ts';
import type { TagFilter } from './queries.ts';
import { nextSubset } from './tree.ts';

const IN_PORT = FIELDS.in_port.word;
/** So many of the cubes that were last asked for are kept as objects. A power of two. */
const CUBES_KEPT = 1024;
const NO_TAG = -1;

type Ranks = readonly [first: number, last: number];

interface Query {
  readonly region: Region;
  readonly ranks: Ranks;
  readonly accept: (rank: number) => boolean | undefined;
  readonly budget: Budget;
  readonly only: number;
  readonly except: number;
  /** A branch with none of these holds nothing that is wanted. */
  readonly tagBits: number;
  readonly stamp: number;
}

/** A first-match list of tagged regions, read from its packed form. Lines go by their rank. */
export class PackedList {
  readonly flat: FlatTree;
  readonly size: number;
  readonly tagOf: Uint16Array;
  private readonly cells: Int32Array;
  private readonly portSets: readonly PortSet[];
  private readonly tagNumbers: ReadonlyMap<string, number>;
  private readonly singlePorts = new Map<number, PortSet>();
  private readonly cubes: Match[];
  private readonly cubeRanks: Int32Array;
  /** By rank, the last query that met the line, so that its copies are reported once. */
  private readonly stamps: Float64Array;
  private lastStamp = 0;

  constructor(private readonly packed: Packed) {
    ({ cells: this.cells, tagOf: this.tagOf } = packed);
    this.size = this.tagOf.length;
    this.portSets = packed.portSets.map((ranges, set) =>
      set === 0 ? PortSet.ALL : PortSet.ofRanges(ranges),
    );
    this.tagNumbers = new Map(packed.tags.map((tag, number) => [tag, number]));
    this.flat = new FlatTree(packed, this.portSets);
    this.cubeRanks = new Int32Array(Math.min(this.size, CUBES_KEPT)).fill(-1);
    this.cubes = new Array<Match>(this.cubeRanks.length).fill(Match.ALL);
    this.stamps = new Float64Array(this.size);
  }

  tag(rank: number): string {
    return this.packed.tags[this.tagOf[rank]!]!;
  }

  cube(rank: number): Match {
    const slot = rank & (CUBES_KEPT - 1);
    if (this.cubeRanks[slot] !== rank) {
      this.cubes[slot] = this.readCube(rank);
      this.cubeRanks[slot] = rank;
    }
    return this.cubes[slot]!;
  }

  ports(rank: number): PortSet {
    const { cells } = this;
    const at = this.packed.records[rank]!;
    // A single port is the last of a record's words.
    const last = nextRecord(cells, at) - 3;
    if (last < at || cells[last] !== IN_PORT) return this.portSets[cells[at + 1]! >> 8]!;
    const port = cells[last + 1]!;
    if (!this.singlePorts.has(port)) this.singlePorts.set(port, PortSet.only(port));
    return this.singlePorts.get(port)!;
  }

  region(rank: number): Region {
    return { cube: this.readCube(rank), ports: this.ports(rank) };
  }

  sameRegion(rank: number, other: PackedList, otherRank: number): boolean {
    const [ours, theirs] = [this.cells, other.cells];
    const [at, otherAt] = [this.packed.records[rank]!, other.packed.records[otherRank]!];
    const length = nextRecord(ours, at) - at;
    if (nextRecord(theirs, otherAt) - otherAt !== length) return false;
    for (let i = 2; i < length; i++) if (ours[at + i] !== theirs[otherAt + i]) return false;
    return this.portSets[ours[at + 1]! >> 8]!.equals(other.portSets[theirs[otherAt + 1]! >> 8]!);
  }

  overlaps(rank: number, region: Region): boolean {
    return this.recordOverlaps(this.packed.records[rank]!, region);
  }

  /** The rank of the first line that covers `region`, or NONE. It costs what one look-up does. */
  firstCovering(region: Region, budget: Budget, at = this.packed.root, best = NONE): number {
    const { cells } = this;
    for (; at > 0; at = cells[at + REST]!) {
      budget.spend(1);
      if (cells[at + LEAST]! >= best) return best;
      // What covers the region lies under every slot that the region touches, so the first will do.
      const window = cells[at + WINDOW]!;
      const slot = (valueAt(region, window & 0xff) >>> (window >> 8)) & (window >> 13);
      best = this.firstCovering(region, budget, cells[at + CHILDREN + slot]!, best);
    }
    for (at = -at; at > 0 && cells[at]! < best; at = nextRecord(cells, at)) {
      budget.spend(1);
      if (this.recordCovers(at, region)) return cells[at]!;
    }
    return best;
  }

  /**
   * Visits the lines among `ranks` that overlap `region`, broad ones first, and says whether the visitor accepted
   * one. Each is visited once, unless the visitor runs such a query itself.
   */
  find(region: Region, ranks: Ranks, accept: Query['accept'], budget: Budget, tags: TagFilter = {}): boolean {
    const only = this.numberOf(tags.only);
    const except = this.numberOf(tags.except);
    if (only === NO_TAG && tags.only !== undefined) return false;
    const others = except === NO_TAG || except >= TAGS_WITH_A_BIT ? -1 : ~tagBit(except);
    const tagBits = only === NO_TAG ? others : tagBit(only);
    const stamp = ++this.lastStamp;
    return this.walk(this.packed.root, { region, ranks, accept, budget, only, except, tagBits, stamp });
  }

  /** The ranks, in order, that `find` would visit. */
  collect(region: Region, range: Ranks, budget: Budget): Int32Array {
    const ranks: number[] = [];
    this.find(region, range, (rank) => void ranks.push(rank), budget);
    return Int32Array.from(ranks).sort();
  }

  /** Holds for the packets of `region` whose first line has this tag. */
  tagged(region: Region, tag: string, budget: Budget): Condition {
    const last = this.firstCovering(region, budget);
    const otherwise = last !== NONE && this.tag(last) === tag;
    const exceptions = otherwise ? { except: tag } : { only: tag };
    if (!this.find(region, [0, last], () => true, budget, exceptions)) return { verdicts: [], otherwise };
    const verdicts = Array.from(this.collect(region, [0, last - 1], budget), (rank) => ({
      cube: this.cube(rank),
      ports: this.ports(rank),
      wanted: this.tag(rank) === tag,
    }));
    return { verdicts, otherwise };
  }

  private numberOf(tag: string | undefined): number {
    return tag === undefined ? NO_TAG : (this.tagNumbers.get(tag) ?? NO_TAG);
  }

  private readCube(rank: number): Match {
    const { cells } = this;
    const at = this.packed.records[rank]!;
    const cube = new Match();
    for (let i = at + 2, end = nextRecord(cells, at); i < end; i += 3) {
      if (cells[i] !== IN_PORT) cube.put(cells[i]!, cells[i + 1]!, cells[i + 2]!);
    }
    return cube;
  }

  private walk(at: number, query: Query): boolean {
    if (at <= 0) return at < 0 && this.walkLeaf(-at, query);
    const { cells } = this;
    const { region } = query;
    const bounds = boundsOf(cells, at);
    query.budget.spend(1);
    if (cells[at + LEAST]! > query.ranks[1] || (cells[bounds]! & query.tagBits) === 0) return false;
    if (this.walk(cells[at + REST]!, query)) return true;
    if (!this.recordOverlaps(bounds, region)) return false;
    const window = cells[at + WINDOW]!;
    const slot = (valueAt(region, window & 0xff) >>> (window >> 8)) & (window >> 13);
    const wild = ~(maskAt(region, window & 0xff) >>> (window >> 8)) & (window >> 13);
    let subset = 0;
    do {
      const child = cells[at + CHILDREN + (slot | subset)]!;
      if (child !== 0 && this.walk(child, query)) return true;
      if (query.budget.left < 0) return false;
    } while ((subset = nextSubset(subset, wild)) !== 0);
    return false;
  }

  private walkLeaf(at: number, query: Query): boolean {
    const { cells, stamps } = this;
    const { ranks, only, except, stamp } = query;
    for (; cells[at] !== NONE && cells[at]! <= ranks[1]; at = nextRecord(cells, at)) {
      const rank = cells[at]!;
      query.budget.spend(1);
      if (rank < ranks[0] || !this.recordOverlaps(at, query.region)) continue;
      const tag = this.tagOf[rank];
      if (tag === except || (only !== NO_TAG && tag !== only) || stamps[rank] === stamp) continue;
      stamps[rank] = stamp;
      if (query.accept(rank)) return true;
    }
    return false;
  }

  private recordOverlaps(at: number, { cube, ports }: Region): boolean {
    const { cells } = this;
    for (let i = at + 2, end = nextRecord(cells, at); i < end; i += 3) {
      const word = cells[i]!;
      if (word === IN_PORT) return ports.has(cells[i + 1]!);
      if ((cube.valueAt(word) ^ cells[i + 1]!) & cells[i + 2]! & cube.maskAt(word)) return false;
    }
    return cells[at + 1]! < 0x100 || this.portSets[cells[at + 1]! >> 8]!.overlaps(ports);
  }

  private recordCovers(at: number, region: Region): boolean {
    const { cells } = this;
    for (let i = at + 2, end = nextRecord(cells, at); i < end; i += 3) {
      const word = cells[i]!;
      if (((valueAt(region, word) ^ cells[i + 1]!) | ~maskAt(region, word)) & cells[i + 2]!) return false;
    }
    return this.portSets[cells[at + 1]! >> 8]!.covers(region.ports);
  }
}
