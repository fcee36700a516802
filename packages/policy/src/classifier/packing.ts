/**
 * Packs a tree into one Int32Array, which is quick to search and can be handed to another thread.
 *
 * A reference is 0 for nothing, the offset of a branch, or minus the offset of a leaf.
 *   branch: least rank below, word | shift << 8 | ones << 13, rest, children..., their bounds as a record
 *           that has, in place of a rank, the `tagBit` of each record below
 *   leaf:   records in order of rank, then NONE
 *   record: rank, count | port set << 8, and `count` times (word, value, mask)
 * Port set 0 means that the words say all there is to say about the port.
 */
import { FIELDS, KEY_WORDS } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { PortSet } from '../flowspace/port-set.ts';
import type { PortRanges } from '../flowspace/port-set.ts';
import type { Branch, Item, Tree } from './tree.ts';

/** Above every rank, and small enough for V8 to keep unboxed. */
export const NONE = 0x3fffffff;
export const LEAST = 0;
export const WINDOW = 1;
export const REST = 2;
export const CHILDREN = 3;

const IN_PORT = FIELDS.in_port.word;

/** The commonest tags have a bit each, and the others share the next. */
export const TAGS_WITH_A_BIT = 29;

export function tagBit(tag: number): number {
  return 1 << Math.min(tag, TAGS_WITH_A_BIT);
}

/** A first-match list as plain data. */
export interface Packed {
  readonly cells: Int32Array;
  readonly root: number;
  readonly portSets: readonly PortRanges[];
  /** The commonest first. */
  readonly tags: readonly string[];
  /** By rank: the line's place in `tags`, and the offset of one of its records. */
  readonly tagOf: Uint16Array;
  readonly records: Int32Array;
  /** By word, every bit that a leaf examines. */
  readonly examined: Int32Array;
}

export function boundsOf(cells: Int32Array, branch: number): number {
  return branch + CHILDREN + (cells[branch + WINDOW]! >> 13) + 1;
}

export function nextRecord(cells: Int32Array, record: number): number {
  return record + 2 + 3 * (cells[record + 1]! & 0xff);
}

/** An earlier packing, from which no item that now has a rank was left out. */
export interface Earlier {
  readonly tree: Tree<Item>;
  readonly packed: Packed;
  /** By its ranks, the new ones; negative for those that are gone. */
  readonly renumbered: Int32Array;
}

/** `ranks` is by item id, and negative for items to leave out. */
export function pack(tree: Tree<Item>, lines: readonly Item[], ranks: Int32Array, earlier?: Earlier): Packed {
  const { tags, tagOf } = numberTags(lines);
  const packer = new Packer(ranks, tagOf, earlier);
  const root = packer.pack(tree, earlier?.tree, earlier?.packed.root ?? 0);
  const { size, portSets, records, examined } = packer;
  const cells =
    packer.cells.length < 1.25 * size ? packer.cells.subarray(0, size) : packer.cells.slice(0, size);
  return { cells, root, portSets, tags, tagOf, records, examined };
}

function numberTags(lines: readonly Item[]): Pick<Packed, 'tags' | 'tagOf'> {
  const counts = new Map<string, number>();
  for (const { tag } of lines) counts.set(tag, (counts.get(tag) ?? 0) + 1);
  const tags = [...counts.keys()].sort((a, b) => counts.get(b)! - counts.get(a)!);
  const numbers = new Map(tags.map((tag, number) => [tag, number]));
  const tagOf = new Uint16Array(lines.length);
  lines.forEach(({ tag }, rank) => (tagOf[rank] = numbers.get(tag)!));
  return { tags, tagOf };
}

class Packer {
  cells: Int32Array;
  size = 1;
  readonly portSets: PortRanges[];
  readonly records: Int32Array;
  readonly examined = new Int32Array(KEY_WORDS);
  private readonly portIndex: Map<PortSet | string, number>;
  private readonly old: Int32Array;
  private readonly renumbered: Int32Array;

  constructor(
    private readonly ranks: Int32Array,
    private readonly tagOf: Uint16Array,
    earlier: Earlier | undefined,
  ) {
    this.records = new Int32Array(tagOf.length);
    this.old = earlier?.packed.cells ?? new Int32Array();
    this.renumbered = earlier?.renumbered ?? new Int32Array();
    this.portSets = earlier?.packed.portSets.slice() ?? [PortSet.ALL.ranges()];
    this.portIndex = new Map(this.portSets.map((ranges, set) => [ranges.join(), set]));
    this.cells = new Int32Array(Math.ceil(1.1 * this.old.length) + 64);
  }

  /** `before` is what stood in this place of the earlier tree, and `from` its reference. */
  pack(tree: Tree<Item>, before: Tree<Item>, from: number): number {
    if (!tree) return 0;
    // Copying cells is several times quicker than chasing the items' pointers.
    if (tree === before) return this.copy(from);
    if (Array.isArray(tree)) return this.packLeaf(tree);
    const at = this.reserve(CHILDREN + tree.ones + 1);
    const window = (this.cells[at + WINDOW] = tree.word | (tree.shift << 8) | (tree.ones << 13));
    this.packRecord(NONE, tree.bounds, PortSet.ALL);
    const twin = from > 0 && this.old[from + WINDOW] === window ? (before as Branch<Item>) : undefined;
    // The rest lies just before child 0.
    for (let slot = -1; slot <= tree.ones; slot++) {
      const was = twin ? this.old[from + CHILDREN + slot]! : 0;
      const child =
        slot < 0
          ? this.pack(tree.rest, twin?.rest, was)
          : this.pack(tree.children[slot], twin?.children[slot], was);
      this.cells[at + CHILDREN + slot] = child;
    }
    return this.closeBranch(at);
  }

  private copy(from: number): number {
    if (from <= 0) return from === 0 ? 0 : this.copyLeaf(-from);
    const { old } = this;
    const slots = (old[from + WINDOW]! >> 13) + 1;
    const at = this.reserve(CHILDREN + slots);
    this.cells[at + WINDOW] = old[from + WINDOW]!;
    this.copyRecord(from + CHILDREN + slots, NONE);
    for (let slot = REST; slot < CHILDREN + slots; slot++) {
      const child = this.copy(old[from + slot]!);
      this.cells[at + slot] = child;
    }
    return this.closeBranch(at);
  }

  private closeBranch(at: number): number {
    const { cells } = this;
    let least = NONE;
    let tagBits = 0;
    const bounds = boundsOf(cells, at);
    for (let slot = at + REST; slot < bounds; slot++) {
      if (cells[slot] === 0) continue;
      least = Math.min(least, cells[Math.abs(cells[slot]!)]!);
      tagBits |= this.tagBitsOf(cells[slot]!);
    }
    cells[at + LEAST] = least;
    cells[bounds] = tagBits;
    if (least === NONE) this.size = at;
    return least === NONE ? 0 : at;
  }

  private tagBitsOf(reference: number): number {
    const { cells } = this;
    if (reference > 0) return cells[boundsOf(cells, reference)]!;
    let bits = 0;
    for (let at = -reference; cells[at] !== NONE; at = nextRecord(cells, at))
      bits |= tagBit(this.tagOf[cells[at]!]!);
    return bits;
  }

  private packLeaf(items: Item[]): number {
    const { ranks, size: at } = this;
    const inOrder = items.every((item, i) => i === 0 || ranks[items[i - 1]!.id]! <= ranks[item.id]!);
    for (const { id, cube, ports } of inOrder
      ? items
      : items.toSorted((a, b) => ranks[a.id]! - ranks[b.id]!)) {
      if (ranks[id]! >= 0) this.packRecord(ranks[id]!, cube, ports);
    }
    return this.closeLeaf(at);
  }

  private copyLeaf(from: number): number {
    const { old, size: at } = this;
    for (; old[from] !== NONE; from = nextRecord(old, from)) {
      const rank = this.renumbered[old[from]!]!;
      if (rank >= 0) this.copyRecord(from, rank);
    }
    return this.closeLeaf(at);
  }

  private closeLeaf(at: number): number {
    if (this.size === at) return 0;
    const end = this.reserve(1);
    this.cells[end] = NONE;
    return -at;
  }

  private packRecord(rank: number, cube: Match, ports: PortSet): void {
    const at = this.reserve(2 + 3 * (cube.span + 1));
    const { cells } = this;
    let end = at + 2;
    // Addresses and ports come before the ethertype, since they are likelier to differ.
    for (let word = Math.max(cube.span - 1, IN_PORT); word >= 0; word--) {
      const mask = word !== IN_PORT ? cube.maskAt(word) : ports.size === 1 ? -1 : 0;
      if (mask === 0) continue;
      cells[end++] = word;
      cells[end++] = word === IN_PORT ? ports.prefixValue : cube.valueAt(word);
      cells[end++] = mask;
    }
    const set = ports.isAll || ports.size === 1 ? 0 : (this.portIndex.get(ports) ?? this.numberPorts(ports));
    cells[at + 1] = ((end - at - 2) / 3) | (set << 8);
    this.size = end;
    this.closeRecord(at, rank);
  }

  private numberPorts(ports: PortSet): number {
    const ranges = ports.ranges();
    const set = this.portIndex.get(ranges.join()) ?? this.portSets.push(ranges) - 1;
    this.portIndex.set(ports, set).set(ranges.join(), set);
    return set;
  }

  private copyRecord(from: number, rank: number): void {
    const length = 2 + 3 * (this.old[from + 1]! & 0xff);
    const at = this.reserve(length);
    const { cells, old } = this;
    for (let i = 1; i < length; i++) cells[at + i] = old[from + i]!;
    this.closeRecord(at, rank);
  }

  private closeRecord(at: number, rank: number): void {
    const { cells, examined } = this;
    cells[at] = rank;
    if (rank === NONE) return;
    this.records[rank] = at;
    if (cells[at + 1]! >= 0x100) examined[IN_PORT] = -1;
    for (let i = at + 2; i < this.size; i += 3) examined[cells[i]!]! |= cells[i + 2]!;
  }

  private reserve(count: number): number {
    if (this.size + count > this.cells.length) {
      const larger = new Int32Array(2 * (this.size + count));
      larger.set(this.cells);
      this.cells = larger;
    }
    this.size += count;
    return this.size - count;
  }
}
