import { FIELDS, KEY_WORDS } from '@flowprism/openflow';
import type { Match, PacketKey } from '@flowprism/openflow';
import type { PortSet } from '../flowspace/port-set.ts';
import { CHILDREN, LEAST, NONE, REST, WINDOW } from './packing.ts';
import type { Packed } from './packing.ts';
import { nextSubset } from './tree.ts';

const IN_PORT = FIELDS.in_port.word;

/** Look-ups do not nest, so all trees share their scratch space. */
const pending = new Int32Array(128);
const values = new Int32Array(KEY_WORDS);
const masks = new Int32Array(KEY_WORDS);

/** The hot path: look-ups in a packed tree, which chase no pointer and allocate nothing. */
export class FlatTree {
  private readonly cells: Int32Array;
  private readonly root: number;
  private readonly portSets: readonly PortSet[];
  private readonly examined: Int32Array;
  private readonly examinedWords: Int32Array;
  /** The record that the last look-up found. */
  private found = 0;

  constructor({ cells, root, portSets, examined }: Packed) {
    this.cells = cells;
    this.root = root;
    this.portSets = portSets;
    this.examined = examined;
    this.examinedWords = examined.map((_, word) => word).filter((word) => examined[word] !== 0);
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
}
