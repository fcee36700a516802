/**
 * Turns "first rule within a slice, highest priority between slices" into one first-match list.
 *
 * Allow atoms stand in order of priority. That is wrong only where an earlier rule of the same slice says
 * otherwise: a deny, a read-only, or an allow at a lower priority. Such an atom casts a shadow. Before any
 * atom that it shadows comes a block that settles every packet of the shadow: the remaining candidates, cut
 * down to it and without that slice's later rules, and then a hole.
 */
import { hasPrerequisites } from '@flowprism/openflow';
import { HOLE, newLine } from '../classifier/decision-list.ts';
import type { Item } from '../classifier/tree.ts';
import { findCovering, findOverlapping } from '../classifier/queries.ts';
import type { Budget } from '../flowspace/budget.ts';
import { covers, extraBits, hull, meet } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { byFalling } from './atoms.ts';
import type { Atom, Atoms } from './atoms.ts';

/** A shadow that falls on more atoms than this is settled whole, rather than where they lie. */
const MAX_NARROWED = 16;
/** Past this many blocks in a row, they are interleaved. */
const MAX_STACKED = 32;
/** What a piece costs beside a step of a query. It bounds their number, and so the memory. */
const PIECE_STEPS = 100;
const FOUND_STEPS = 10;

/** A line of the list: the atom's slice owns the region, or else the atom makes a hole there. */
interface Piece {
  readonly line: Item;
  readonly atom: Atom;
}

interface Block {
  readonly pieces: Piece[];
  /** Whether any candidate lay in the shadow. If none did, only a new allow atom can change the block. */
  hasCandidates: boolean;
  /** Whether it settles the whole shadow, so that one more atom in the shadow changes nothing. */
  readonly isWhole?: boolean;
}

/** By slice, the rank of the last atom that still counts. */
type Cutoffs = ReadonlyMap<string, number>;

export class Shadows {
  /** By id: whether one shadow covers the whole of an allow atom, and the block of an atom that casts one. */
  private readonly hidden: Uint8Array;
  private readonly blocks: (Block | undefined)[];
  private readonly casters: Atom[];
  private readonly casting = new Set<string>();
  /** The slices in which an allow atom casts a shadow. */
  private readonly inverted = new Set<string>();

  constructor(
    private readonly atoms: Atoms,
    private readonly budget: Budget,
    previous?: Shadows,
  ) {
    const { items, rank, changes } = atoms.catalog;
    const kept = changes && previous;
    this.casters = byFalling(
      atoms.hasShadows ? items.filter((atom) => atom.ceiling !== undefined) : [],
      (atom) => atom.ceiling!,
    );
    for (const { tag, allows } of this.casters) {
      this.casting.add(tag);
      if (allows) this.inverted.add(tag);
    }
    this.hidden = new Uint8Array(rank.length);
    this.blocks = kept?.blocks.slice() ?? new Array<Block | undefined>(this.casters.length && rank.length);
    if (this.casters.length === 0) return;
    if (kept) this.hidden.set(kept.hidden);
    if (kept) this.forget([...changes.added, ...changes.removed]);
    else for (const atom of atoms.allowed) this.hidden[atom.id] = this.isHidden(atom, atom) ? 1 : 0;
  }

  /** Gives the lines of the list, in order. */
  forEach(emit: (line: Item, atom: Atom) => void): void {
    const { atoms, casters } = this;
    let next = 0;
    atoms.allowed.forEach((atom, place) => {
      const first = next;
      for (; next < casters.length; next++) {
        const caster = casters[next]!;
        if ((caster.ceiling! - atom.priority || atoms.rank(atom) - atoms.rank(caster)) < 0) break;
        this.blocks[caster.id] ??= this.blockOf(caster, place);
      }
      if (next > first)
        for (const piece of this.piecesOf(casters.slice(first, next))) emit(piece.line, piece.atom);
      if (!this.hidden[atom.id]) emit((atom.line ??= newLine(atom, atom.tag)), atom);
    });
  }

  /** The blocks of casters that stand together. */
  private piecesOf(casters: readonly Atom[]): Piece[] {
    const blocks = casters.map(({ id }) => this.blocks[id]!.pieces);
    const { tag } = casters[0]!;
    const alike = !this.inverted.has(tag) && casters.every((caster) => caster.tag === tag);
    return alike && blocks.length > MAX_STACKED ? interleave(blocks) : blocks.flat();
  }

  /** Drops what the changed atoms may have made untrue. */
  private forget(changed: Atom[]): void {
    const { catalog } = this.atoms;
    const under = new Set<Atom>();
    const dropBlock = (atom: Atom, change: Atom) => {
      const block = this.blocks[atom.id];
      if (!block) return;
      const isCandidate = change.allows && change.priority <= atom.ceiling!;
      if (isCandidate || block.hasCandidates) this.blocks[atom.id] = undefined;
    };
    const note = (atom: Atom, change: Atom) => {
      // An opt-in: a new allow atom at the top level of the caster's slice is never one of its candidates.
      const rank = this.atoms.rank(change);
      const isOptIn =
        rank >= 0 && change.allows && change.tag === atom.tag && change.priority === atom.ceiling;
      // Nor does a slice's shadow bear on its other shadows, unless its own atoms are among their candidates.
      const isFellow = !change.allows && change.tag === atom.tag && !this.inverted.has(atom.tag);
      if (isOptIn ? rank > this.atoms.rank(atom) && !this.blocks[atom.id]?.isWhole : !isFellow)
        dropBlock(atom, change);
      if (atom.allows && atom.tag === change.tag && covers(change, atom)) under.add(atom);
    };
    catalog.touchedBy(changed, note, this.budget);
    const flipped = [...under].filter((atom) => this.isHidden(atom, atom) !== (this.hidden[atom.id] === 1));
    for (const atom of flipped) this.hidden[atom.id]! ^= 1;
    catalog.touchedBy(flipped, dropBlock, this.budget);
  }

  private shadows(caster: Atom, atom: Atom): boolean {
    if (caster.tag !== atom.tag || this.atoms.rank(caster) >= this.atoms.rank(atom)) return false;
    return !caster.allows || caster.priority < atom.priority;
  }

  private casterTrees(slice: string) {
    return this.casting.has(slice) ? this.atoms.treesOf(slice).slice(this.inverted.has(slice) ? 0 : 1) : [];
  }

  private isHidden(atom: Atom, region: Region): boolean {
    const accept = (caster: Atom) => this.shadows(caster, atom);
    return this.casterTrees(atom.tag).some((tree) => findCovering(tree, region, accept, this.budget));
  }

  private blockOf(caster: Atom, place: number): Block {
    const block: Block = { pieces: [], hasCandidates: false };
    const shadowed: Atom[] = [];
    const note = (atom: Atom) =>
      this.shadows(caster, atom) && !this.hidden[atom.id] && shadowed.push(atom) > MAX_NARROWED;
    const many = findOverlapping(this.atoms.treesOf(caster.tag)[0], caster, note, this.budget);
    if (shadowed.length === 0) return block;
    this.settle(many ? caster : meet(around(shadowed), caster), caster, place, new Map(), block);
    return { pieces: thin(block.pieces), hasCandidates: block.hasCandidates, isWhole: many !== undefined };
  }

  /** Adds pieces that decide all of `region`, which lies in `caster`, by the atoms from `place` on. */
  private settle(region: Region, caster: Atom, place: number, outer: Cutoffs, block: Block): void {
    const { atoms } = this;
    this.budget.spend(PIECE_STEPS + 10 * outer.size ** 2);
    const cutoffs = new Map(outer).set(caster.tag, atoms.rank(caster));
    const settled = new Set<Atom>();
    for (const atom of this.candidates(region, place, cutoffs)) {
      block.hasCandidates = true;
      const part = meet(region, atom);
      if (this.isHidden(atom, part)) continue;
      for (const inner of this.castersOver(atom, part)) {
        if (!settled.has(inner))
          this.settle(meet(region, inner), inner, atoms.place[atom.id]!, cutoffs, block);
        settled.add(inner);
      }
      this.budget.spend(PIECE_STEPS);
      block.pieces.push({ line: newLine(part, atom.tag), atom });
      if (covers(atom, region)) return;
    }
    block.pieces.push({ line: newLine(region, HOLE), atom: caster });
  }

  /** In order, the allow atoms from a place on that may decide a packet of `region`. */
  private candidates(region: Region, from: number, cutoffs: Cutoffs): Atom[] {
    const { atoms, budget } = this;
    const { place } = atoms;
    // Unless a slice's priorities rise along its file, all its atoms from here on are cut off. Its own tree must
    // then be left alone: a shadow on sources crosses every atom on destinations.
    const spent = [...cutoffs.keys()].filter((slice) => !this.inverted.has(slice));
    const trees = [...atoms.allowShelves.values()]
      .filter(({ last, owner }) => last >= from && !spent.includes(owner!))
      .map(({ tree }) => tree);
    budget.spend(atoms.allowShelves.size);
    let cover: Atom | undefined;
    const counts = (atom: Atom) =>
      place[atom.id]! >= from &&
      (!cover || place[atom.id]! < place[cover.id]!) &&
      !this.hidden[atom.id] &&
      atoms.rank(atom) <= (cutoffs.get(atom.tag) ?? Infinity);
    // Nothing gets past an atom that covers the region, unless a shadow falls on it.
    const noteCover = (atom: Atom) => void (counts(atom) && !this.casting.has(atom.tag) && (cover = atom));
    for (const tree of trees) findCovering(tree, region, noteCover, budget);
    if (
      cover &&
      !trees.some((tree) => findOverlapping(tree, region, counts, budget, { except: cover!.tag }))
    ) {
      return [cover];
    }
    const [except] = spent;
    const found = cover ? [cover] : [];
    for (const tree of trees) {
      findOverlapping(tree, region, (atom) => void (counts(atom) && found.push(atom)), budget, { except });
    }
    budget.spend(FOUND_STEPS * found.length);
    return found.sort((a, b) => place[a.id]! - place[b.id]!);
  }

  private castersOver(atom: Atom, region: Region): Atom[] {
    const found: Atom[] = [];
    const note = (caster: Atom) => void (this.shadows(caster, atom) && found.push(caster));
    for (const tree of this.casterTrees(atom.tag)) findOverlapping(tree, region, note, this.budget);
    this.budget.spend(FOUND_STEPS * found.length);
    return found.sort((a, b) => this.atoms.rank(a) - this.atoms.rank(b));
  }
}

/**
 * A region that covers these. It keeps only the fields in which they all agree, with their prerequisites: the bits
 * that IPv4's type shares with IPv6's would be a thousand types to a switch, and none of them with ports.
 */
function around(regions: readonly Region[]): Region {
  let cube = regions.map((region) => region.cube).reduce(hull);
  for (const field of cube.fields()) {
    const { mask } = cube.get(field)!;
    const agreed = regions.every((region) => region.cube.get(field)!.mask === mask);
    if (!agreed || !hasPrerequisites(cube, field)) cube = cube.without(field);
  }
  return { cube, ports: regions.map((region) => region.ports).reduce((a, b) => a.union(b)) };
}

/**
 * One after another, blocks that cross would each take levels of their own. These agree wherever they meet, so any
 * order will do that keeps each block's: all their last runs go together, before them all their last but one, ...
 */
function interleave(blocks: readonly Piece[][]): Piece[] {
  const tiers: Map<string, Piece[]>[] = [];
  for (const block of blocks) {
    runsOf(block)
      .reverse()
      .forEach((run, height) => {
        const tier = (tiers[height] ??= new Map());
        const { tag } = run[0]!.line;
        for (const piece of run) if (!tier.get(tag)?.push(piece)) tier.set(tag, [piece]);
      });
  }
  return tiers.reverse().flatMap((tier) => [...tier.keys()].sort().flatMap((tag) => tier.get(tag)!));
}

/** Cuts where the owner changes. */
function runsOf(pieces: readonly Piece[]): Piece[][] {
  const runs: Piece[][] = [];
  for (const piece of pieces) {
    if (runs.at(-1)?.[0]!.line.tag === piece.line.tag) runs.at(-1)!.push(piece);
    else runs.push([piece]);
  }
  return runs;
}

/** Among neighbours with one owner, order is free: so drops those that the broadest few cover. */
function thin(pieces: Piece[]): Piece[] {
  if (pieces.length < 2) return pieces;
  return runsOf(pieces).flatMap((run) => {
    const broad = run
      .map(({ line }) => line)
      .sort((a, b) => extraBits(a.cube) - extraBits(b.cube))
      .slice(0, 8);
    return run.filter(({ line }) => !broad.some((other) => covers(other, line) && !covers(line, other)));
  });
}
