import { FIELDS, Match, Port } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { HOLE } from '../classifier/decision-list.ts';
import type { FlatTree } from '../classifier/flat-tree.ts';
import { PackedList } from '../classifier/packed-list.ts';
import { NONE } from '../classifier/packing.ts';
import type { Packed } from '../classifier/packing.ts';
import { Budget, OutOfWork } from '../flowspace/budget.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { meet, packetIn, regionOf } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { negate, search } from '../flowspace/search.ts';
import type { Condition } from '../flowspace/search.ts';
import type { FlowspaceRule, Slice } from '../slices/slice.ts';
import type { Steps } from '../steps.ts';
import { levelsOf } from './levels.ts';
import type { Levels, Ownership, OwnershipEntry, Rewrite, Share } from './ownership.ts';
import { image, preimage, touches } from './rewrites.ts';

/** The most that one question about a guest's message may cost. */
const QUESTION_STEPS = 2_000_000;
const UNLIMITED = new Budget(Infinity);
const NOBODY: readonly Slice[] = [];

/** An ownership list as plain data. Its lines are tagged with their owners' names. */
export interface PackedOwnership {
  readonly list: Packed;
  /** By entry, the rule behind it: the place of its slice among the parts, and its place in that flowspace. */
  readonly ruleSlices: Uint16Array;
  readonly ruleNumbers: Int32Array;
  readonly mostPorts: number;
  readonly levels?: Levels;
}

/** A slice's share, what it may watch, and the VLANs that its allow rules name, each with its ports. */
export interface Part {
  readonly share: Share;
  /** Equal wherever the same rules of the slice hold on the same ports. */
  readonly standing: string;
  readonly watched: Packed | undefined;
  readonly vlans: Packed;
}

/** It reads its cube and its rule from the packed list, so that a long list leaves the collector little to do. */
class Entry implements OwnershipEntry {
  readonly #of: SwitchOwnership;

  constructor(
    of: SwitchOwnership,
    readonly index: number,
    readonly ports: PortSet,
    readonly owner: Slice | undefined,
  ) {
    this.#of = of;
  }

  get cube(): Match {
    return this.#of.list.cube(this.index);
  }

  get rule(): FlowspaceRule {
    const { packed, parts } = this.#of;
    return parts[packed.ruleSlices[this.index]!]!.share.slice.flowspace[packed.ruleNumbers[this.index]!]!;
  }
}

export class SwitchOwnership implements Ownership {
  readonly size: number;
  readonly mostPorts: number;
  readonly shares = new Map<string, Share>();
  readonly examined = new Match();
  readonly list: PackedList;
  private readonly flat: FlatTree;
  private readonly tagOf: Uint16Array;
  /** By tag. */
  private owners: readonly (Slice | undefined)[] = [];
  private readonly lists = new Map<string, { watched: PackedList | undefined; vlans: PackedList }>();
  private readonly watchers: { list: PackedList; alone: readonly Slice[] }[] = [];
  /** The entries that have been asked for. */
  private readonly known: (OwnershipEntry | undefined)[];
  private all: readonly OwnershipEntry[] | undefined;
  private knownLevels: Levels | undefined;

  private constructor(
    readonly packed: PackedOwnership,
    readonly parts: readonly Part[],
  ) {
    this.list = new PackedList(packed.list);
    this.flat = this.list.flat;
    this.tagOf = packed.list.tagOf;
    this.size = this.list.size;
    this.known = new Array<OwnershipEntry | undefined>(this.size);
    this.mostPorts = packed.mostPorts;
    this.knownLevels = packed.levels;
    for (const [word, mask] of packed.list.examined.entries()) {
      if (word !== FIELDS.in_port.word) this.examined.put(word, 0, mask);
    }
  }

  static *open(packed: PackedOwnership, parts: readonly Part[]): Steps<SwitchOwnership> {
    const made = new SwitchOwnership(packed, parts);
    for (const part of parts) {
      const { slice } = part.share;
      const watched = part.watched && new PackedList(part.watched);
      made.shares.set(slice.name, part.share);
      made.lists.set(slice.name, { watched, vlans: new PackedList(part.vlans) });
      if (watched) made.watchers.push({ list: watched, alone: [slice] });
      yield;
    }
    made.owners = packed.list.tags.map((tag) => made.shares.get(tag)?.slice);
    return made;
  }

  get entries(): readonly OwnershipEntry[] {
    return (this.all ??= Array.from(this.known, (_, index) => this.entry(index)));
  }

  entry(index: number): OwnershipEntry {
    return (this.known[index] ??= this.peek(index));
  }

  peek(index: number): OwnershipEntry {
    return new Entry(this, index, this.list.ports(index), this.ownerAt(index));
  }

  ownerAt(index: number): Slice | undefined {
    return this.owners[this.tagOf[index]!];
  }

  levels(): Levels {
    return (this.knownLevels ??= levelsOf(this.list));
  }

  indexIn(other: Ownership, index: number, likely: number): number {
    const { list } = other as SwitchOwnership;
    if (likely < list.size && this.list.sameRegion(index, list, likely)) return likely;
    // No entry covers a later one, so an equal entry is the first that covers.
    const found = list.firstCovering(this.list.region(index), UNLIMITED);
    return found !== NONE && this.list.sameRegion(index, list, found) ? found : -1;
  }

  classify(key: PacketKey): OwnershipEntry | undefined {
    const rank = this.flat.first(key);
    return rank === NONE ? undefined : this.entry(rank);
  }

  enclosing(match: Match): OwnershipEntry | undefined {
    const rank = this.flat.enclosing(match);
    return rank === NONE ? undefined : this.entry(rank);
  }

  ownerOf(key: PacketKey): Slice | undefined {
    const rank = this.flat.first(key);
    return rank === NONE ? undefined : this.ownerAt(rank);
  }

  enclosingOwned(slice: Slice, match: Match): number {
    const rank = this.flat.enclosing(match);
    return rank !== NONE && this.ownerAt(rank) === slice ? rank : -1;
  }

  overlapping(match: Match): OwnershipEntry[] {
    const region = regionOf(match);
    const ranks = this.list.collect(region, [0, this.list.firstCovering(region, UNLIMITED)], UNLIMITED);
    return Array.from(ranks, (rank) => this.entry(rank));
  }

  overlappingInto(match: Match, into: Int32Array): number {
    return this.flat.overlapping(match, into);
  }

  covering(match: Match): OwnershipEntry | undefined {
    const rank = this.list.firstCovering(regionOf(match), UNLIMITED);
    return rank === NONE ? undefined : this.entry(rank);
  }

  beneath(entry: OwnershipEntry, whose: 'own' | 'others', visit: (lower: OwnershipEntry) => boolean): void {
    const tag = this.list.tag(entry.index);
    const accept = (rank: number) => visit(this.entry(rank));
    this.list.find(
      this.list.region(entry.index),
      [entry.index + 1, NONE],
      accept,
      UNLIMITED,
      whose === 'own' ? { only: tag } : { except: tag },
    );
  }

  readers(key: PacketKey): readonly Slice[] {
    let readers = NOBODY;
    for (let i = 0; i < this.watchers.length; i++) {
      const { list, alone } = this.watchers[i]!;
      const rank = list.flat.first(key);
      if (rank !== NONE && list.tag(rank) !== HOLE)
        readers = readers === NOBODY ? alone : readers.concat(alone);
    }
    return readers;
  }

  /** When in doubt, yes: a rule is confined to the slice's packets in any case. */
  ownsSome(slice: string, match: Match): boolean {
    const enclosing = this.enclosing(match);
    if (enclosing) return enclosing.owner?.name === slice;
    return this.findOwned(slice, match, () => []) !== undefined;
  }

  isUnowned(match: Match): boolean {
    const region = regionOf(match);
    const range = [0, this.list.firstCovering(region, UNLIMITED)] as const;
    return !this.list.find(region, range, () => true, UNLIMITED, { except: HOLE });
  }

  /** When in doubt, no. */
  mayWatch(reader: string, owner: string, match: Match): boolean {
    const watched = this.lists.get(reader)?.watched;
    if (!watched) return !this.ownsSome(owner, match);
    const unwatched = (region: Region, budget: Budget) => [negate(watched.tagged(region, reader, budget))];
    return this.findOwned(owner, match, unwatched) === undefined;
  }

  escape(slice: string, match: Match, rewrite: Rewrite, outPort?: number) {
    if (!touches(rewrite, this.examined)) return undefined;
    const egress = outPort === undefined || outPort === Port.IN_PORT ? undefined : PortSet.only(outPort);
    const found = this.findOwned(slice, match, (region, budget) => {
      const cube = image(region.cube, rewrite);
      const lostOn = (ports: PortSet, anyPort: boolean) =>
        preimage(negate(this.list.tagged({ cube, ports }, slice, budget)), rewrite, anyPort);
      return egress ? [lostOn(region.ports, false), lostOn(egress, true)] : [lostOn(region.ports, false)];
    });
    return typeof found === 'object' ? packetIn(found) : found;
  }

  /** When in doubt, no. */
  mayLeave(slice: string, match: Match, rewrite: Rewrite, outPort: number): boolean {
    const vlans = this.lists.get(slice)?.vlans;
    if (!vlans) return true;
    const egress = outPort === Port.IN_PORT ? undefined : PortSet.only(outPort);
    const found = this.findOwned(slice, match, (region, budget) => {
      const after = { cube: image(region.cube, rewrite), ports: egress ?? region.ports };
      return [preimage(negate(vlans.tagged(after, slice, budget)), rewrite, egress !== undefined)];
    });
    return found === undefined;
  }

  /** Packets of `match` that the slice owns, and that meet the conditions given for a region around them. */
  private findOwned(
    slice: string,
    match: Match,
    conditionsFor: (region: Region, budget: Budget) => Condition[],
  ): Region | 'undecided' | undefined {
    const budget = new Budget(QUESTION_STEPS);
    const whole = regionOf(match);
    const hopeless = ({ verdicts, otherwise }: Condition) => verdicts.length === 0 && !otherwise;
    let found: Region | undefined;
    const examine = (rank: number) => {
      budget.spend(20);
      const region = meet(whole, this.list.region(rank));
      const conditions = conditionsFor(region, budget);
      if (conditions.some(hopeless)) return false;
      // Most lines own their lowest packet, which saves listing all that lies above them.
      const corner = this.cornerOf(region);
      if (this.enclosing(corner)?.owner?.name === slice) {
        found = search(regionOf(corner), conditions, budget);
      }
      found ??= search(region, [...conditions, this.list.tagged(region, slice, budget)], budget);
      return found !== undefined;
    };
    try {
      if (conditionsFor(whole, budget).some(hopeless)) return undefined;
      this.list.find(whole, [0, this.list.firstCovering(whole, budget)], examine, budget, { only: slice });
      return found;
    } catch (error) {
      if (error instanceof OutOfWork) return 'undecided';
      throw error;
    }
  }

  /** The region with every examined bit fixed, to zero where it was free. */
  private cornerOf({ cube, ports }: Region): Match {
    const corner = this.examined.overlay(cube);
    const [first = 0, second] = ports;
    corner.put(FIELDS.in_port.word, first || (second ?? 0), -1);
    return corner;
  }
}
