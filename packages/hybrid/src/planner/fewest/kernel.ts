/**
 * What is left of a feedback-vertex-set problem once the safe moves are made. Each move keeps at least one
 * smallest solution: `taken` plus a smallest solution of `links` is a smallest solution of the original.
 *
 * After `reduce`, no node has a self-loop or fewer than three links, no two kept nodes are adjacent, and no
 * kept node has a double link.
 */
export class Kernel {
  /** Node to neighbour to 1, or 2 for any number of parallel links. */
  readonly links = new Map<number, Map<number, number>>();
  /** Nodes that are in the solution. */
  readonly taken: number[] = [];
  /** Nodes that a search has ruled out of the solution. */
  readonly kept = new Set<number>();
  private readonly changed = new Set<number>();

  static of(edges: Iterable<readonly [number, number]>): Kernel {
    const kernel = new Kernel();
    for (const [a, b] of edges) kernel.link(a, b);
    return kernel.reduce();
  }

  /** The connected parts, which can be solved apart. `taken` stays with this kernel. */
  parts(): Kernel[] {
    const unseen = new Set(this.links.keys());
    const parts: Kernel[] = [];
    for (const start of unseen) {
      const part = new Kernel();
      const members = new Set([start]);
      for (const node of members) {
        unseen.delete(node);
        part.links.set(node, new Map(this.links.get(node)));
        for (const next of this.links.get(node)!.keys()) members.add(next);
      }
      parts.push(part);
    }
    return parts;
  }

  copy(): Kernel {
    const copy = new Kernel();
    for (const [node, links] of this.links) copy.links.set(node, new Map(links));
    for (const node of this.kept) copy.kept.add(node);
    copy.taken.push(...this.taken);
    return copy;
  }

  degree(node: number): number {
    let degree = 0;
    for (const count of this.links.get(node)!.values()) degree += count;
    return degree;
  }

  take(node: number): this {
    this.taken.push(node);
    this.remove(node);
    return this;
  }

  keep(node: number): this {
    this.kept.add(node);
    for (const next of [...this.links.get(node)!.keys()]) {
      if (this.kept.has(next)) this.merge(node, next);
      else this.changed.add(next);
    }
    return this;
  }

  reduce(): this {
    for (const node of this.changed) {
      this.changed.delete(node);
      if (this.links.has(node)) this.reduceAt(node);
    }
    return this;
  }

  /**
   * No solution has fewer nodes. There are links - nodes + 1 or more independent loops, and taking a node
   * of degree d opens at most d - 1 of them.
   */
  lowerBound(): number {
    if (this.links.size === 0) return this.taken.length;
    let loops = 1;
    const gains: number[] = [];
    for (const node of this.links.keys()) {
      const degree = this.degree(node);
      loops += degree / 2 - 1;
      if (!this.kept.has(node)) gains.push(degree - 1);
    }
    gains.sort((a, b) => b - a);
    let needed = 0;
    while (loops > 0 && needed < gains.length) loops -= gains[needed++]!;
    return this.taken.length + needed;
  }

  private reduceAt(node: number): void {
    const links = this.links.get(node)!;
    const doubles = [...links.keys()].filter((next) => links.get(next) === 2);
    if (links.has(node) || doubles.some((next) => this.kept.has(next))) {
      this.take(node);
    } else if (links.size <= 2 && doubles.length === 1) {
      // One of the pair must go, and every loop through this node passes the other.
      this.take(doubles[0]!);
    } else if (links.size <= 2 && doubles.length === 0) {
      const [a, b] = links.keys();
      this.remove(node);
      if (a === undefined || b === undefined) return;
      this.link(a, b);
      if (this.kept.has(a) && this.kept.has(b)) this.merge(a, b);
    }
  }

  private link(a: number, b: number): void {
    const count = Math.min(2, (this.links.get(a)?.get(b) ?? 0) + 1);
    this.links.set(a, (this.links.get(a) ?? new Map<number, number>()).set(b, count));
    this.links.set(b, (this.links.get(b) ?? new Map<number, number>()).set(a, count));
    this.changed.add(a).add(b);
  }

  private remove(node: number): void {
    for (const next of this.links.get(node)!.keys()) {
      this.links.get(next)!.delete(node);
      this.changed.add(next);
    }
    this.links.delete(node);
    this.kept.delete(node);
  }

  /** Two adjacent kept nodes close the same loops as one node with the links of both. */
  private merge(into: number, node: number): void {
    for (const [next, count] of this.links.get(node)!) {
      for (let i = 0; i < count && next !== into; i++) this.link(into, next);
    }
    this.remove(node);
  }
}
