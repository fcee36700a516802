/**
 * Packs a tree into one Int32Array for the hot path.
 *
 * A reference is 0 for nothing, the offset of a branch, or minus the offset of a leaf.
 *   branch: least rank below, word | shift << 8 | ones << 13, rest, children..., its bounds as a record
 *   leaf:   records in order of rank, then NONE
 *   record: rank, count | port set << 8, and `count` times (word, value, mask)
 * Port set 0 means that the words say all there is to say about the port.
 */
import { FIELDS, KEY_WORDS } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { PortSet } from '../flowspace/port-set.ts';
import type { Branch, Item, Tree } from './tree.ts';

/** Above every rank, and small enough for V8 to keep unboxed. */
export const NONE = 0x3fffffff;
export const LEAST = 0;
export const WINDOW = 1;
export const REST = 2;
export const CHILDREN = 3;

const IN_PORT = FIELDS.in_port.word;

export interface Packed {
  readonly tree: Tree<Item>;
  readonly cells: Int32Array;
  readonly root: number;
  readonly portSets: readonly PortSet[];
  /** By word, every bit that a leaf examines. */
  readonly examined: Int32Array;
}

/** An earlier packing, from which no item that now has a rank was left out. */
export interface Earlier {
  readonly packed: Packed;
  /** By its ranks, the new ones; negative for those that are gone. */
  readonly renumbered: Int32Array;
}

/** `ranks` is by item id, and negative for items to leave out. */
export function pack(tree: Tree<Item>, ranks: Int32Array, earlier?: Earlier): Packed {
  const packer = new Packer(ranks, earlier);
  const root = packer.pack(tree, earlier?.packed.tree, earlier?.packed.root ?? 0);
  const { cells, size, portSets, examined } = packer;
  const isSnug = cells.length < 1.25 * size;
  return { tree, root, portSets, examined, cells: isSnug ? cells.subarray(0, size) : cells.slice(0, size) };
}

class Packer {
  cells: Int32Array;
  size = 1;
  readonly portSets: PortSet[];
  readonly examined = new Int32Array(KEY_WORDS);
  private readonly portIndex = new Map<PortSet, number>();
  private readonly old: Int32Array;
  private readonly renumbered: Int32Array;

  constructor(
    private readonly ranks: Int32Array,
    earlier: Earlier | undefined,
  ) {
    this.old = earlier?.packed.cells ?? new Int32Array();
    this.renumbered = earlier?.renumbered ?? new Int32Array();
    this.portSets = earlier?.packed.portSets.slice() ?? [PortSet.ALL];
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
    for (let slot = at + REST, end = at + CHILDREN + (cells[at + WINDOW]! >> 13); slot <= end; slot++) {
      if (cells[slot] !== 0) least = Math.min(least, cells[Math.abs(cells[slot]!)]!);
    }
    cells[at + LEAST] = least;
    if (least === NONE) this.size = at;
    return least === NONE ? 0 : at;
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
    for (; old[from] !== NONE; from += 2 + 3 * (old[from + 1]! & 0xff)) {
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
    let set = 0;
    if (!ports.isAll && ports.size !== 1) {
      set = this.portIndex.get(ports) ?? this.portSets.push(ports) - 1;
      this.portIndex.set(ports, set);
    }
    cells[at + 1] = ((end - at - 2) / 3) | (set << 8);
    this.size = end;
    this.closeRecord(at, rank);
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
