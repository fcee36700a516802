/**
 * The exact minimum feedback vertex set by dynamic programming over a tree decomposition. Its cost grows
 * with the width of the network, not its size, and real networks are narrow.
 *
 * A table sums up a part of the network for the nodes on its border. Each row gives every border node a
 * mark, 0 if it is taken and otherwise the number of its tree within the part, and holds the cheapest way
 * to reach that state. Nodes leave the border one by one, once all the tables that name them are joined.
 */
import { UnionFind } from '../../graph/index.ts';
import type { Work } from './branch.ts';
import type { Kernel } from './kernel.ts';

/** A row's key is its marks as digits, which must fit a double exactly: 14^13 < 2^53. */
const WIDEST_BORDER = 13;
const MOST_NODES = 3000;

/** Taken nodes, as a tree that rows share. */
type Choice = number | readonly [Choice, Choice] | undefined;

interface Row {
  marks: number[];
  cost: number;
  choice: Choice;
}

interface Table {
  border: number[];
  rows: Row[];
}

/** Undefined if the network is too wide, or the work runs out. */
export function eliminate(kernel: Kernel, work: Work): number[] | undefined {
  const order = eliminationOrder(kernel);
  if (!order) return undefined;
  let tables = [...kernel.links].flatMap(([a, links]) =>
    [...links].filter(([b]) => a < b).map(([b, count]) => linkTable(a, b, count)),
  );
  for (const node of order) {
    const bucket = tables.filter((table) => table.border.includes(node));
    tables = tables.filter((table) => !bucket.includes(table));
    let joined: Table | undefined;
    for (const table of bucket.sort((a, b) => a.rows.length - b.rows.length)) {
      joined = joined ? join(joined, table, work) : table;
      if (work.left <= 0) return undefined;
    }
    tables.push(forget(joined!, node));
  }

  const taken: number[] = [];
  const choices = tables.map((table) => table.rows[0]!.choice);
  for (const choice of choices) {
    if (typeof choice === 'number') taken.push(choice);
    else if (choice) choices.push(...choice);
  }
  return taken;
}

/** Least fill-in first: the node whose neighbours lack the fewest links among themselves. */
function eliminationOrder(kernel: Kernel): number[] | undefined {
  if (kernel.links.size > MOST_NODES) return undefined;
  const around = new Map([...kernel.links].map(([node, links]) => [node, new Set(links.keys())]));
  const order: number[] = [];
  while (around.size > 0) {
    let [next, least] = [-1, Infinity];
    for (const [node, near] of around) {
      if (near.size >= WIDEST_BORDER) continue;
      let fill = near.size / WIDEST_BORDER;
      for (const a of near) for (const b of near) if (a < b && !around.get(a)!.has(b)) fill++;
      if (fill < least) [next, least] = [node, fill];
    }
    if (next < 0) return undefined;
    for (const a of around.get(next)!) {
      around.get(a)!.delete(next);
      for (const b of around.get(next)!) if (a !== b) around.get(a)!.add(b);
    }
    around.delete(next);
    order.push(next);
  }
  return order;
}

function linkTable(a: number, b: number, count: number): Table {
  // Both ends of a double link cannot stay, so it lacks the last row.
  const rows = [0b00, 0b01, 0b10, 0b11].slice(0, count === 1 ? 4 : 3);
  return {
    border: [a, b],
    rows: rows.map((bits) => ({ marks: [bits >> 1, bits & 1], cost: 0, choice: undefined })),
  };
}

function join(left: Table, right: Table, work: Work): Table {
  const border = [...new Set([...left.border, ...right.border])];
  const shared = left.border.filter((node) => right.border.includes(node));
  const takenOfShared = (table: Table, row: Row) =>
    shared.reduce((bits, node) => 2 * bits + Number(row.marks[table.border.indexOf(node)] === 0), 0);
  const partners = new Map<number, Row[]>();
  for (const row of right.rows) {
    const key = takenOfShared(right, row);
    if (!partners.get(key)?.push(row)) partners.set(key, [row]);
  }

  const inRight = border.map((node) => right.border.indexOf(node));
  const offset = left.border.length;
  const rows = new Map<number, Row>();
  for (const a of left.rows) {
    const matching = partners.get(takenOfShared(left, a)) ?? [];
    if ((work.left -= matching.length) <= 0) break;
    for (const b of matching) {
      const trees = new UnionFind(offset + right.border.length + 1);
      const loopFree = a.marks.every(
        (mark, i) => mark === 0 || inRight[i]! < 0 || trees.union(mark, offset + b.marks[inRight[i]!]!),
      );
      if (!loopFree) continue;
      const marks = inRight.map((at, i) =>
        trees.find(i < offset ? a.marks[i]! : b.marks[at]! && offset + b.marks[at]!),
      );
      const choice: Choice = a.cost > 0 && b.cost > 0 ? [a.choice, b.choice] : (a.choice ?? b.choice);
      keepCheapest(rows, { marks, cost: a.cost + b.cost, choice });
    }
  }
  return { border, rows: [...rows.values()] };
}

function forget(table: Table, node: number): Table {
  const at = table.border.indexOf(node);
  const rows = new Map<number, Row>();
  for (const { marks, cost, choice } of table.rows) {
    const rest = marks.toSpliced(at, 1);
    if (marks[at] === 0) keepCheapest(rows, { marks: rest, cost: cost + 1, choice: [choice, node] });
    else keepCheapest(rows, { marks: rest, cost, choice });
  }
  // Taking a border node costs one and can only help. A row that costs one more than that is never needed.
  const needed = (row: Row) =>
    row.marks.every(
      (mark, i) => mark === 0 || (rows.get(renumber(row.marks.with(i, 0)))?.cost ?? Infinity) >= row.cost,
    );
  return { border: table.border.toSpliced(at, 1), rows: [...rows.values()].filter(needed) };
}

function keepCheapest(rows: Map<number, Row>, row: Row): void {
  const key = renumber(row.marks);
  if (row.cost < (rows.get(key)?.cost ?? Infinity)) rows.set(key, row);
}

/** Numbers the trees in order of appearance, in place, so that equal states get one key. */
function renumber(marks: number[]): number {
  const seen = [0];
  let key = 0;
  for (let i = 0; i < marks.length; i++) {
    const known = seen.indexOf(marks[i]!);
    marks[i] = known >= 0 ? known : seen.push(marks[i]!) - 1;
    key = key * (WIDEST_BORDER + 1) + marks[i]!;
  }
  return key;
}
