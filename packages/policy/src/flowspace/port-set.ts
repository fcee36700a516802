import { Port } from '@flowprism/openflow';

const END = 2 ** 32;
const NAMES = new Map<number, string>([
  [Port.LOCAL, 'local'],
  [Port.CONTROLLER, 'controller'],
]);

/** A set as plain data. Both ends are included. */
export type PortRanges = readonly (readonly [number, number])[];

/** An immutable set of port numbers, kept as ranges. `ALL` holds the reserved ports too. */
export class PortSet implements Iterable<number> {
  static readonly ALL = new PortSet([0, END]);
  static readonly NONE = new PortSet([]);

  readonly isAll: boolean;
  readonly isEmpty: boolean;
  readonly size: number;
  /** The leading bits that all members share, as signed words: what an index can sort the set by. */
  readonly prefixValue: number;
  readonly prefixMask: number;

  /** `edges` rise, and each flips membership: first, last + 1, first, last + 1, ... */
  private constructor(private readonly edges: readonly number[]) {
    this.size = edges.reduce((sum, edge, i) => (i & 1 ? sum + edge : sum - edge), 0);
    this.isAll = this.size === END;
    this.isEmpty = this.size === 0;
    const shared = this.isEmpty ? 0 : Math.clz32(edges[0]! ^ (edges.at(-1)! - 1));
    this.prefixMask = shared === 0 ? 0 : -1 << (32 - shared);
    this.prefixValue = (edges[0] ?? 0) & this.prefixMask;
  }

  static of(ports: Iterable<number>): PortSet {
    return PortSet.ofRanges(Array.from(ports, (port) => [port >>> 0, port >>> 0]));
  }

  static only(port: number): PortSet {
    return new PortSet([port >>> 0, (port >>> 0) + 1]);
  }

  static ofRanges(ranges: PortRanges): PortSet {
    const edges: number[] = [];
    for (const [first, last] of ranges.toSorted((a, b) => a[0] - b[0])) {
      if (first <= (edges.at(-1) ?? -1)) edges.push(Math.max(edges.pop()!, last + 1));
      else edges.push(first, last + 1);
    }
    return new PortSet(edges);
  }

  /** Takes the port as an unsigned number or as the signed word of a packet key. */
  has(port: number): boolean {
    if (this.isAll) return true;
    const edges = this.edges;
    const wanted = port >>> 0;
    let low = 0;
    for (let high = edges.length; low < high;) {
      const middle = (low + high) >> 1;
      if (edges[middle]! <= wanted) low = middle + 1;
      else high = middle;
    }
    return (low & 1) === 1;
  }

  intersect(other: PortSet): PortSet {
    if (other.covers(this)) return this;
    return this.covers(other) ? other : this.combine(other, (ours, theirs) => ours && theirs);
  }

  union(other: PortSet): PortSet {
    if (this.covers(other)) return this;
    return other.covers(this) ? other : this.combine(other, (ours, theirs) => ours || theirs);
  }

  subtract(other: PortSet): PortSet {
    return this.combine(other, (ours, theirs) => ours && !theirs);
  }

  covers(other: PortSet): boolean {
    if (this.isAll || this === other) return true;
    const [a, b] = [this.edges, other.edges];
    for (let i = 0, j = 0; j < b.length; j += 2) {
      while (i < a.length && a[i + 1]! <= b[j]!) i += 2;
      if (i === a.length || a[i]! > b[j]! || a[i + 1]! < b[j + 1]!) return false;
    }
    return true;
  }

  overlaps(other: PortSet): boolean {
    const a = this.edges;
    const b = other.edges;
    for (let i = 0, j = 0; i < a.length && j < b.length;) {
      if (a[i + 1]! <= b[j]!) i += 2;
      else if (b[j + 1]! <= a[i]!) j += 2;
      else return true;
    }
    return false;
  }

  equals(other: PortSet): boolean {
    return this.size === other.size && this.covers(other);
  }

  /** Both ends are included. */
  ranges(): [number, number][] {
    return this.edges.flatMap((edge, i) => (i & 1 ? [] : [[edge, this.edges[i + 1]! - 1]]));
  }

  /** Look at `size` first: a set may hold billions. */
  *[Symbol.iterator](): Iterator<number> {
    for (const [first, last] of this.ranges()) for (let port = first; port <= last; port++) yield port;
  }

  toString(): string {
    if (this.isAll || this.isEmpty) return this.isAll ? 'all' : 'none';
    return this.ranges()
      .map(([first, last]) => (first === last ? (NAMES.get(first) ?? first) : `${first}-${last}`))
      .join(',');
  }

  toJSON(): string {
    return this.toString();
  }

  private combine(other: PortSet, keep: (ours: boolean, theirs: boolean) => boolean): PortSet {
    const edges: number[] = [];
    for (const edge of [...new Set([...this.edges, ...other.edges])].sort((a, b) => a - b)) {
      const inside = edge < END && keep(this.has(edge), other.has(edge));
      if (inside !== (edges.length % 2 === 1)) edges.push(edge);
    }
    return new PortSet(edges);
  }
}
