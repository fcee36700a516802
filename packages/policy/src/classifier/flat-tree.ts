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
/** By rank, whether the listing under way has met a copy of the record. */
let listed = new Uint8Array(1024);

const [APART, CROSSES, COVERS] = [0, 1, 2];

/** The hot path: look-ups in a packed tree, which chase no pointer and allocate nothing. */
export class FlatTree {
  private readonly cells: Int32Array;
  private readonly root: number;
  private readonly portSets: readonly PortSet[];
  private readonly examined: Int32Array;
  private readonly examinedWords: Int32Array;
  /** The record that the last look-up found. */
  private found = 0;
  /** How many ranks the listing under way has. */
  private count = 0;

  constructor({ cells, root, examined }: Packed, portSets: readonly PortSet[]) {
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

  /** The ranks that overlap `match`, rising, up to the first that covers it. Gives their number, or -1 for too many. */
  overlapping(match: Match, into: Int32Array): number {
    if (this.root > 0) return this.overlappingInTree(match, into);
    const cells = this.cells;
    let count = 0;
    for (let at = -this.root; at > 0 && cells[at] !== NONE; at += 2 + 3 * (cells[at + 1]! & 0xff)) {
      const relation = this.relation(at, match);
      if (relation === APART) continue;
      if (count === into.length) return -1;
      into[count++] = cells[at]!;
      if (relation === COVERS) break;
    }
    return count;
  }

  private overlappingInTree(match: Match, into: Int32Array): number {
    this.count = 0;
    const fits = this.list(this.root, match, this.firstCovering(this.root, match, NONE), into);
    const { count } = this;
    for (let i = 0; i < count; i++) listed[into[i]!] = 0;
    if (!fits) return -1;
    sortStart(into, count);
    return count;
  }

  /** What covers the match lies under every slot that the match touches, so the first will do. */
  private firstCovering(at: number, match: Match, best: number): number {
    const cells = this.cells;
    for (; at > 0; at = cells[at + REST]!) {
      if (cells[at + LEAST]! >= best) return best;
      const window = cells[at + WINDOW]!;
      const child =
        cells[at + CHILDREN + ((match.valueAt(window & 0xff) >>> (window >> 8)) & (window >> 13))]!;
      if (child !== 0) best = this.firstCovering(child, match, best);
    }
    for (at = -at; at > 0 && cells[at]! < best; at += 2 + 3 * (cells[at + 1]! & 0xff)) {
      if (this.relation(at, match) === COVERS) return cells[at]!;
    }
    return best;
  }

  /** False when `into` is full. */
  private list(at: number, match: Match, last: number, into: Int32Array): boolean {
    const cells = this.cells;
    for (; at > 0; at = cells[at + REST]!) {
      const window = cells[at + WINDOW]!;
      const ones = window >> 13;
      if (cells[at + LEAST]! > last) return true;
      if (this.relation(at + CHILDREN + ones + 1, match) === APART) continue;
      const wild = ~(match.maskAt(window & 0xff) >>> (window >> 8)) & ones;
      const slot = (match.valueAt(window & 0xff) >>> (window >> 8)) & ones;
      let subset = 0;
      do {
        const child = cells[at + CHILDREN + (slot | subset)]!;
        if (child !== 0 && !this.list(child, match, last, into)) return false;
      } while ((subset = nextSubset(subset, wild)) !== 0);
    }
    for (at = -at; at > 0; at += 2 + 3 * (cells[at + 1]! & 0xff)) {
      const rank = cells[at]!;
      if (rank === NONE || rank > last) break;
      if (this.relation(at, match) === APART) continue;
      if (rank >= listed.length) listed = widened(listed, 2 * rank);
      if (listed[rank] === 1) continue;
      if (this.count === into.length) return false;
      listed[rank] = 1;
      into[this.count++] = rank;
    }
    return true;
  }

  /** How a record lies to a match. */
  private relation(at: number, match: Match): number {
    const cells = this.cells;
    const head = cells[at + 1]!;
    let loose = 0;
    for (let i = at + 2, end = i + 3 * (head & 0xff); i < end; i += 3) {
      const mask = match.maskAt(cells[i]!);
      if ((match.valueAt(cells[i]!) ^ cells[i + 1]!) & cells[i + 2]! & mask) return APART;
      loose |= cells[i + 2]! & ~mask;
    }
    if (head >= 0x100) {
      if (match.maskAt(IN_PORT) !== -1) return CROSSES;
      if (!this.portSets[head >> 8]!.has(match.valueAt(IN_PORT))) return APART;
    }
    return loose === 0 ? COVERS : CROSSES;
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
      if (cells[at + LEAST]! >= rank) return false;
      if (!this.recordOverlaps(at + CHILDREN + ones + 1)) continue;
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

function widened(bytes: Uint8Array, length: number) {
  const wider = new Uint8Array(length);
  wider.set(bytes);
  return wider;
}

/** Allocates only for a long list, beside which a view costs nothing. */
function sortStart(ranks: Int32Array, count: number): void {
  if (count > 16) return void ranks.subarray(0, count).sort();
  for (let i = 1; i < count; i++) {
    const rank = ranks[i]!;
    let at = i;
    for (; at > 0 && ranks[at - 1]! > rank; at--) ranks[at] = ranks[at - 1]!;
    ranks[at] = rank;
  }
}
