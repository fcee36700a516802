import { FIELDS, Match, Port } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { DecisionList, HOLE } from '../classifier/decision-list.ts';
import { NONE } from '../classifier/packing.ts';
import type { FlatTree } from '../classifier/flat-tree.ts';
import type { Item } from '../classifier/tree.ts';
import { Budget, OutOfWork } from '../flowspace/budget.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { meet, packetIn, regionOf } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { negate, search } from '../flowspace/search.ts';
import type { Condition } from '../flowspace/search.ts';
import type { Slice } from '../slices/slice.ts';
import type { Atom, Atoms, Member } from './atoms.ts';
import type { Ownership, OwnershipEntry, Rewrite, Share } from './ownership.ts';
import { image, preimage, touches } from './rewrites.ts';
import { Shadows } from './shadows.ts';
import { holdingOf } from './share.ts';
import type { Holding } from './share.ts';

/** The most that one question about a guest's message may cost. */
const QUESTION_STEPS = 2_000_000;
const UNLIMITED = new Budget(Infinity);
const NOBODY: readonly Slice[] = [];

export class SwitchOwnership implements Ownership {
  readonly entries: readonly OwnershipEntry[];
  readonly shares = new Map<string, Share>();
  readonly examined = new Match();
  private readonly shadows: Shadows;
  private readonly list: DecisionList;
  private readonly flat: FlatTree;
  /** For each entry, the place of its owner in `owners`, which has one for each run of entries. */
  private readonly runs: Int32Array;
  private readonly owners: (Slice | undefined)[] = [undefined];
  private readonly holdings = new Map<string, Holding>();
  private readonly watchers: { flat: FlatTree; lines: Item[]; alone: readonly Slice[] }[] = [];

  /** `atoms` must have been made from those of `previous`. */
  constructor(
    readonly members: readonly Member[],
    readonly atoms: Atoms,
    budget: Budget,
    previous?: SwitchOwnership,
  ) {
    for (const member of members) {
      const { name } = member.slice;
      const holding = holdingOf(member, budget, previous?.holdings.get(name));
      this.holdings.set(name, holding);
      this.shares.set(name, holding.share);
      const { watched } = holding;
      if (watched) this.watchers.push({ flat: watched.flat, lines: watched.lines, alone: [member.slice] });
    }
    const drafts = new Array<Item>(atoms.allowed.length);
    const sources = new Array<Atom>(drafts.length);
    let count = 0;
    this.shadows = new Shadows(atoms, budget, previous?.shadows);
    this.shadows.forEach((line, atom) => {
      drafts[count] = line;
      sources[count++] = atom;
    });
    drafts.length = count;
    this.list = new DecisionList(drafts, budget, previous?.list);
    this.flat = this.list.flat;
    let owner: Slice | undefined;
    this.runs = new Int32Array(this.list.lines.length);
    this.entries = this.list.lines.map(({ cube, ports, tag }, index) => {
      if (owner?.name !== tag) this.owners.push((owner = this.shares.get(tag)?.slice));
      this.runs[index] = this.owners.length - 1;
      const rule = atoms.ruleOf(sources[this.list.origins[index]!]!);
      return { index, cube, ports, owner, rule };
    });
    for (const [word, mask] of this.list.packed.examined.entries()) {
      if (word !== FIELDS.in_port.word) this.examined.put(word, 0, mask);
    }
  }

  classify(key: PacketKey): OwnershipEntry | undefined {
    const rank = this.flat.first(key);
    return rank === NONE ? undefined : this.entries[rank];
  }

  enclosing(match: Match): OwnershipEntry | undefined {
    const rank = this.flat.enclosing(match);
    return rank === NONE ? undefined : this.entries[rank];
  }

  ownerOf(key: PacketKey): Slice | undefined {
    const rank = this.flat.first(key);
    return rank === NONE ? undefined : this.owners[this.runs[rank]!];
  }

  enclosingOwned(slice: Slice, match: Match): number {
    const rank = this.flat.enclosing(match);
    return rank !== NONE && this.owners[this.runs[rank]!] === slice ? rank : -1;
  }

  overlapping(match: Match): OwnershipEntry[] {
    const region = regionOf(match);
    const ranks = this.list.collect(region, [0, this.list.firstCovering(region, UNLIMITED)], UNLIMITED);
    return Array.from(ranks, (rank) => this.entries[rank]!);
  }

  overlappingInto(match: Match, into: Int32Array): number {
    return this.flat.overlapping(match, into);
  }

  covering(match: Match): OwnershipEntry | undefined {
    return this.entries[this.list.firstCovering(regionOf(match), UNLIMITED)];
  }

  beneath(entry: OwnershipEntry, whose: 'own' | 'others', visit: (lower: OwnershipEntry) => boolean): void {
    const { tag } = this.list.lines[entry.index]!;
    const accept = (line: Item) => visit(this.entries[this.list.rankOf(line)]!);
    this.list.find(
      entry,
      [entry.index + 1, NONE],
      accept,
      UNLIMITED,
      whose === 'own' ? { only: tag } : { except: tag },
    );
  }

  readers(key: PacketKey): readonly Slice[] {
    let readers = NOBODY;
    for (let i = 0; i < this.watchers.length; i++) {
      const { flat, lines, alone } = this.watchers[i]!;
      const rank = flat.first(key);
      if (rank !== NONE && lines[rank]!.tag !== HOLE)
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

  /** When in doubt, no. */
  mayWatch(reader: string, owner: string, match: Match): boolean {
    const watched = this.holdings.get(reader)?.watched;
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
    const vlans = this.holdings.get(slice)?.vlans;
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
    const examine = (line: Item) => {
      budget.spend(20);
      const region = meet(whole, line);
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
