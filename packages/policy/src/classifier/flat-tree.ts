/**
 * A tree packed into one Int32Array for the hot path: no pointer chasing, no allocation.
 *
 * A reference is 0 for nothing, the offset of a branch, or minus the offset of a leaf.
 *   branch: least rank below, word | shift << 8 | ones << 13, rest, children..., its bounds as a record
 *   leaf:   records in order of rank, then NONE
 *   record: rank, count | port set << 8, and `count` times (word, value, mask)
 * Port set 0 means that the words say all there is to say about the port.
 */
import { FIELDS, KEY_WORDS } from '@flowprism/openflow';
import type { Match, PacketKey } from '@flowprism/openflow';
import { PortSet } from '../flowspace/port-set.ts';
import { nextSubset } from './tree.ts';
import type { Item, Tree } from './tree.ts';

/** Above every rank, and small enough for V8 to keep unboxed. */
export const NONE = 0x3fffffff;

const IN_PORT = FIELDS.in_port.word;
const [LEAST, WINDOW, REST, CHILDREN] = [0, 1, 2, 3];

/** Look-ups do not nest, so all trees share their scratch space. */
const pending = new Int32Array(128);
const values = new Int32Array(KEY_WORDS);
const masks = new Int32Array(KEY_WORDS);

export class FlatTree {
  /** By word, every bit that a record examines. */
  readonly examined = new Int32Array(KEY_WORDS);
  private readonly examinedWords: Int32Array;
  private readonly portSets: PortSet[] = [PortSet.ALL];
  private readonly root: number;
  private cells: Int32Array;
  private size = 1;
  /** The record that the last look-up found. */
  private found = 0;

  /** `ranks` is by item id, and negative for items to leave out. */
  constructor(tree: Tree<Item>, ranks: Int32Array, previous?: FlatTree) {
    this.cells = new Int32Array((previous?.size ?? 0) + 1024);
    this.root = this.pack(tree, ranks, new Map());
    if (this.cells.length > 1.25 * this.size) this.cells = this.cells.slice(0, this.size);
    this.examinedWords = this.examined.map((_, word) => word).filter((word) => this.examined[word] !== 0);
  }

  get bytes(): number {
    return this.cells.byteLength;
  }

  /** The least rank that matches the packet, or NONE. */
  first(key: PacketKey): number {
    const cells = this.cells;
    let best = NONE;
    let depth = 0;
    for (let at = this.root; ; at = pending[--depth]!) {
      while (at > 0 && cells[at + LEAST]! < best) {
        const window = cells[at + WINDOW]!;
        if (cells[at + REST] !== 0) pending[depth++] = cells[at + REST]!;
        at = cells[at + CHILDREN + ((key[window & 0xff]! >>> (window >> 8)) & (window >> 13))]!;
      }
      if (at < 0) {
        for (at = -at; cells[at]! < best;) {
          const head = cells[at + 1]!;
          const end = at + 2 + 3 * (head & 0xff);
          let i = at + 2;
          while (i < end && (key[cells[i]!]! & cells[i + 2]!) === cells[i + 1]) i += 3;
          if (i === end && (head < 0x100 || this.portSets[head >> 8]!.has(key[IN_PORT]!))) {
            best = cells[at]!;
            this.found = at;
            break;
          }
          at = end;
        }
      }
      if (depth === 0) return best;
    }
  }

  /** The least rank that overlaps `match` if that record also covers it, or else NONE. */
  enclosing(match: Match): number {
    let loose = 0;
    for (let i = 0; i < this.examinedWords.length; i++) {
      const word = this.examinedWords[i]!;
      values[word] = match.valueAt(word);
      loose |= this.examined[word]! & ~(masks[word] = match.maskAt(word));
    }
    // Such a record is the first for every packet of the match, so any one packet finds it.
    const rank = this.first(values);
    if (loose === 0 || rank === NONE) return rank;
    return this.foundCovers() && !this.overlapsBefore(this.root, rank) ? rank : NONE;
  }

  private foundCovers(): boolean {
    const { cells, found } = this;
    const head = cells[found + 1]!;
    for (let i = found + 2, end = i + 3 * (head & 0xff); i < end; i += 3) {
      if (cells[i + 2]! & ~masks[cells[i]!]!) return false;
    }
    return head < 0x100 || masks[IN_PORT] === -1;
  }

  private overlapsBefore(at: number, rank: number): boolean {
    const cells = this.cells;
    for (; at > 0; at = cells[at + REST]!) {
      const window = cells[at + WINDOW]!;
      const ones = window >> 13;
      if (cells[at + LEAST]! >= rank || !this.recordOverlaps(at + CHILDREN + ones + 1)) return false;
      const wild = ~(masks[window & 0xff]! >>> (window >> 8)) & ones;
      const slot = (values[window & 0xff]! >>> (window >> 8)) & ones & ~wild;
      let subset = 0;
      do {
        const child = cells[at + CHILDREN + (slot | subset)]!;
        if (child !== 0 && this.overlapsBefore(child, rank)) return true;
      } while ((subset = nextSubset(subset, wild)) !== 0);
    }
    if (at === 0) return false;
    for (at = -at; cells[at]! < rank; at += 2 + 3 * (cells[at + 1]! & 0xff)) {
      if (this.recordOverlaps(at)) return true;
    }
    return false;
  }

  private recordOverlaps(at: number): boolean {
    const cells = this.cells;
    const head = cells[at + 1]!;
    for (let i = at + 2, end = i + 3 * (head & 0xff); i < end; i += 3) {
      const word = cells[i]!;
      if ((values[word]! ^ cells[i + 1]!) & cells[i + 2]! & masks[word]!) return false;
    }
    return head < 0x100 || masks[IN_PORT] !== -1 || this.portSets[head >> 8]!.has(values[IN_PORT]!);
  }

  private pack(tree: Tree<Item>, ranks: Int32Array, portIndex: Map<PortSet, number>): number {
    if (!tree) return 0;
    if (Array.isArray(tree)) return this.packLeaf(tree, ranks, portIndex);
    const at = this.reserve(CHILDREN + tree.ones + 1);
    this.packRecord(NONE, tree.bounds, PortSet.ALL, portIndex);
    let least = NONE;
    // The rest lies just before child 0.
    for (let slot = -1; slot <= tree.ones; slot++) {
      const child = this.pack(slot < 0 ? tree.rest : tree.children[slot], ranks, portIndex);
      this.cells[at + CHILDREN + slot] = child;
      if (child !== 0) least = Math.min(least, this.cells[Math.abs(child)]!);
    }
    if (least === NONE) {
      this.size = at;
      return 0;
    }
    this.cells[at + LEAST] = least;
    this.cells[at + WINDOW] = tree.word | (tree.shift << 8) | (tree.ones << 13);
    return at;
  }

  private packLeaf(items: Item[], ranks: Int32Array, portIndex: Map<PortSet, number>): number {
    const at = this.size;
    for (let i = 1; i < items.length; i++) {
      if (ranks[items[i - 1]!.id]! <= ranks[items[i]!.id]!) continue;
      items = items.toSorted((a, b) => ranks[a.id]! - ranks[b.id]!);
      break;
    }
    for (const { id, cube, ports } of items) {
      if (ranks[id]! >= 0) this.packRecord(ranks[id]!, cube, ports, portIndex);
    }
    if (this.size === at) return 0;
    const end = this.reserve(1);
    this.cells[end] = NONE;
    return -at;
  }

  private packRecord(rank: number, cube: Match, ports: PortSet, portIndex: Map<PortSet, number>): void {
    const at = this.reserve(2 + 3 * (cube.span + 1));
    const cells = this.cells;
    let end = at + 2;
    // Addresses and ports come before the ethertype, since they are likelier to differ.
    for (let word = Math.max(cube.span - 1, IN_PORT); word >= 0; word--) {
      const mask = word !== IN_PORT ? cube.maskAt(word) : ports.size === 1 ? -1 : 0;
      if (mask === 0) continue;
      cells[end++] = word;
      cells[end++] = word === IN_PORT ? ports.prefixValue : cube.valueAt(word);
      cells[end++] = mask;
      if (rank !== NONE) this.examined[word]! |= mask;
    }
    let set = 0;
    if (!ports.isAll && ports.size !== 1) {
      set = portIndex.get(ports) ?? this.portSets.push(ports) - 1;
      portIndex.set(ports, set);
      this.examined[IN_PORT] = -1;
    }
    cells[at] = rank;
    cells[at + 1] = ((end - at - 2) / 3) | (set << 8);
    this.size = end;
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
