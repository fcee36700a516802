/**
 * A persistent decision tree over regions.
 *
 * A branch reads one window of the header. A region that fixes the window lives under that one child. One
 * that leaves up to `spread` of its bits wild is copied under each child that it covers, and any other lives
 * under `rest`. So a packet visits one child and the rest, and no region has more than MAX_COPIES copies on
 * average, whatever the masks. An edit copies one path and shares all else with the tree before it.
 */
import type { Match } from '@flowprism/openflow';
import { countBits, hull } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { chooseWindow, slotOf, wildBitsOf } from './window.ts';
import type { Window } from './window.ts';

const LEAF_SIZE = 4;
const MAX_SPREAD = 3;
const MAX_COPIES = 3;
const MAX_DEPTH = 64;

export interface Item extends Region {
  /** Whose it is. Queries can skip whole branches by it. */
  readonly tag: string;
  /** Given by the catalog that holds it. */
  id: number;
  /** The last query that met it, so that its copies are reported once. */
  stamp: number;
}

export interface Branch<T> extends Window {
  readonly spread: number;
  readonly children: Tree<T>[];
  readonly rest: Tree<T>;
  /** Covers every item under `children`. A query that misses it is spared them all, though it leaves the window wild. */
  readonly bounds: Match;
  /** The tag, if all items below have the same, and the `tagBit` of each. */
  readonly soleTag: string | undefined;
  readonly tagBits: number;
  /** The `wordsOf` of all items below. */
  readonly words: number;
  /** Edits left before it is built anew, which keeps a tree that grew by edits as good as a fresh one. */
  readonly wear: number;
}

export type Tree<T> = Branch<T> | T[] | undefined;

export function tagBit(tag: string): number {
  let hash = 0;
  for (let i = 0; i < tag.length; i++) hash = (hash * 31 + tag.charCodeAt(i)) % 1000003;
  return 1 << (hash % 30);
}

/** A bit for each word in which the cube fixes something. */
export function wordsOf(cube: Match): number {
  let words = 0;
  for (let word = 0; word < cube.span; word++) if (cube.maskAt(word) !== 0) words |= 1 << (word % 30);
  return words;
}

export function buildTree<T extends Item>(items: T[], copies = MAX_COPIES, depth = 0): Tree<T> {
  if (items.length === 0) return undefined;
  const window = items.length > LEAF_SIZE && depth < MAX_DEPTH ? chooseWindow(items) : undefined;
  if (!window) return items;
  const { spread, growth } = chooseSpread(items, window, copies);
  const groups = new Array<T[] | undefined>(window.ones + 1).fill(undefined);
  const rest: T[] = [];
  let bounds: Match | undefined;
  let soleTag: string | undefined = items[0]!.tag;
  let tagBits = 0;
  let words = 0;
  let lastTag: string | undefined;
  for (const item of items) {
    words |= wordsOf(item.cube);
    if (item.tag !== soleTag) soleTag = undefined;
    if (item.tag !== lastTag) tagBits |= tagBit((lastTag = item.tag));
    const wild = wildBitsOf(item, window);
    if (countBits(wild) > spread) {
      rest.push(item);
      continue;
    }
    bounds = hull(bounds ?? item.cube, item.cube);
    const slot = slotOf(item, window);
    let subset = 0;
    do {
      const group = groups[slot | subset];
      if (group) group.push(item);
      else groups[slot | subset] = [item];
    } while ((subset = nextSubset(subset, wild)) !== 0);
  }
  const build = (group: T[] | undefined) => group && buildTree(group, copies / growth, depth + 1);
  const { word, shift, ones } = window;
  const [children, wear] = [groups.map(build), items.length];
  return {
    word,
    shift,
    ones,
    spread,
    children,
    rest: build(rest),
    bounds: bounds!,
    soleTag,
    tagBits,
    words,
    wear,
  };
}

/** Counts through the subsets of `bits`, from 0 and back to 0. */
export function nextSubset(subset: number, bits: number): number {
  return (subset - bits) & bits;
}

/** The most wild bits that can be copied out while using no more than the root of the allowance. */
function chooseSpread(items: Item[], window: Window, copies: number): { spread: number; growth: number } {
  const extra = new Array<number>(MAX_SPREAD + 1).fill(0);
  for (const item of items) {
    const wild = countBits(wildBitsOf(item, window));
    if (wild <= MAX_SPREAD) extra[wild]! += (1 << wild) - 1;
  }
  let spread = 0;
  let total = items.length;
  const allowed = items.length * Math.sqrt(copies);
  while (spread < MAX_SPREAD && total + extra[spread + 1]! <= allowed) total += extra[++spread]!;
  return { spread, growth: total / items.length };
}

/** The tree with `item` added, or else removed. */
export function editTree<T extends Item>(tree: Tree<T>, item: T, add: boolean, depth = 0): Tree<T> {
  if (!tree || Array.isArray(tree) || tree.wear === 0) {
    const items = gather(tree, new Set<T>());
    if (add) items.add(item);
    else items.delete(item);
    return buildTree([...items], depth === 0 ? MAX_COPIES : 1.5, depth);
  }
  let { children, rest, bounds } = tree;
  const wild = wildBitsOf(item, tree);
  if (countBits(wild) > tree.spread) {
    rest = editTree(rest, item, add, depth + 1);
  } else {
    children = children.slice();
    bounds = hull(bounds, item.cube);
    let subset = 0;
    do {
      const slot = slotOf(item, tree) | subset;
      children[slot] = editTree(children[slot], item, add, depth + 1);
    } while ((subset = nextSubset(subset, wild)) !== 0);
  }
  const { word, shift, ones, spread } = tree;
  const soleTag = tree.soleTag === item.tag ? item.tag : undefined;
  const tagBits = tree.tagBits | tagBit(item.tag);
  const [words, wear] = [tree.words | wordsOf(item.cube), tree.wear - 1];
  return { word, shift, ones, spread, children, rest, bounds, soleTag, tagBits, words, wear };
}

function gather<T>(tree: Tree<T>, items: Set<T>): Set<T> {
  if (Array.isArray(tree)) for (const item of tree) items.add(item);
  else if (tree) for (const child of [...tree.children, tree.rest]) gather(child, items);
  return items;
}
