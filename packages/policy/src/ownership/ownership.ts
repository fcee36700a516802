import type { Match, PacketKey } from '@flowprism/openflow';
import type { PortSet } from '../flowspace/port-set.ts';
import type { FlowspaceRule, Slice } from '../slices/slice.ts';

/** One line of the ownership list. The first line that matches a packet decides. */
export interface OwnershipEntry {
  /** Its place in the list. */
  readonly index: number;
  /** Never names `in_port`. */
  readonly cube: Match;
  readonly ports: PortSet;
  /** None for a hole that a deny rule leaves in what follows. */
  readonly owner: Slice | undefined;
  /** The allow rule that gives the packets to the owner, or the rule that makes the hole. */
  readonly rule: FlowspaceRule;
}

/** What a list of actions does to a header. */
export interface Rewrite {
  /** Bits that end with a known value. */
  readonly set: Match;
  /** Bits that may end with any value; only its mask counts. */
  readonly unknown: Match;
}

/** One slice's part of one switch. */
export interface Share {
  readonly slice: Slice;
  /** The ports of its topology on which an allow or read-only rule of the slice can match. */
  readonly ports: PortSet;
  /** Whether it has an allow rule, and a read-only rule, on this switch. */
  readonly writes: boolean;
  readonly reads: boolean;
  /** Whether its allow rules give it other VLANs on some of its ports than on others. */
  readonly vlansDiffer: boolean;
}

/**
 * The order of the list as levels, which become priorities. An entry is above every later one of another owner
 * that it overlaps, and no higher than that takes: so an edit moves few others.
 */
export interface Levels {
  /** By entry. */
  readonly levels: Int32Array;
  /** By entry, whether another owner's entry lies beneath, and would catch this one's misses. */
  readonly guarded: Uint8Array;
  readonly depth: number;
}

/** Who owns and who may watch each packet on one switch. Immutable. Matches given to it may name `in_port`. */
export interface Ownership {
  /** The whole list. The first use makes an object of every entry, which `size` and `entry` do not. */
  readonly entries: readonly OwnershipEntry[];
  readonly size: number;
  /** The enabled slices that have a rule on this switch, by name. */
  readonly shares: ReadonlyMap<string, Share>;
  /** Every header bit that an entry examines; only its mask counts. */
  readonly examined: Match;
  /** The most ports that an entry has, short of all. */
  readonly mostPorts: number;

  /** The same object each time. */
  entry(index: number): OwnershipEntry;
  /** For going through a long list: it keeps no object. */
  peek(index: number): OwnershipEntry;
  ownerAt(index: number): Slice | undefined;
  /** Worked out at the first call, unless the policy came from `unpackPolicy`. */
  levels(): Levels;
  /** The index in `other` of the entry with this one's cube and ports, or -1. It is quickest if that is `likely`. */
  indexIn(other: Ownership, index: number, likely: number): number;

  /** The entry that decides this packet. */
  classify(key: PacketKey): OwnershipEntry | undefined;
  /** The first entry that overlaps `match`, if it also covers it. */
  enclosing(match: Match): OwnershipEntry | undefined;
  /** For the hot path, where reading an entry is a cache miss: the owner that `classify` would give. */
  ownerOf(key: PacketKey): Slice | undefined;
  /** Likewise the index of the `enclosing` entry if it is this slice's, and else -1. */
  enclosingOwned(slice: Slice, match: Match): number;
  /** The entries that overlap `match`, in order, up to the first that covers it. */
  overlapping(match: Match): OwnershipEntry[];
  /** For the hot path: writes the indexes of the `overlapping` entries. Gives their number, or -1 if they do not fit. */
  overlappingInto(match: Match, into: Int32Array): number;
  /** The first entry that covers `match`. It costs one look-up, however many entries overlap. */
  covering(match: Match): OwnershipEntry | undefined;
  /** Visits the later entries that overlap this one, of its own owner or of the others, until `visit` returns true. */
  beneath(entry: OwnershipEntry, whose: 'own' | 'others', visit: (lower: OwnershipEntry) => boolean): void;
  /** The slices whose first matching rule is read-only. Allocates nothing when no slice reads. */
  readers(key: PacketKey): readonly Slice[];

  /** Whether the slice owns at least one packet of `match`. */
  ownsSome(slice: string, match: Match): boolean;
  /** Whether none of the `overlapping` entries has an owner. */
  isUnowned(match: Match): boolean;
  /** Whether `reader` may watch every packet of `match` that `owner` owns. */
  mayWatch(reader: string, owner: string, match: Match): boolean;
  /**
   * A packet of `match` that the slice owns, and that after `rewrite` it owns neither on the ingress
   * port nor on `outPort`. Undefined when there is none; 'undecided' when the search hit its work limit.
   */
  escape(
    slice: string,
    match: Match,
    rewrite: Rewrite,
    outPort?: number,
  ): PacketKey | 'undecided' | undefined;
  /**
   * Whether each packet of `match` that the slice owns has, after `rewrite`, a VLAN that some allow rule
   * gives the slice on `outPort`. `Port.IN_PORT` means each packet's own ingress port.
   */
  mayLeave(slice: string, match: Match, rewrite: Rewrite, outPort: number): boolean;
}
