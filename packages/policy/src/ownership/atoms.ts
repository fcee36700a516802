import type { Match } from '@flowprism/openflow';
import { Catalog } from '../classifier/catalog.ts';
import type { Scheme } from '../classifier/catalog.ts';
import type { Item, Tree } from '../classifier/tree.ts';
import type { PortSet } from '../flowspace/port-set.ts';
import type { FlowspaceRule, Slice } from '../slices/slice.ts';

/** A slice on one switch: its ports there, and the rules that can match on them. */
export interface Member {
  readonly slice: Slice;
  readonly ports: PortSet;
  readonly rules: readonly FlowspaceRule[];
  /** The place of each in the slice's flowspace. */
  readonly numbers: readonly number[];
}

/** One cube of one rule, on the slice's ports. Its tag is the slice's name. */
export interface Atom extends Item {
  readonly allows: boolean;
  /** The level of its rule's priority. */
  readonly priority: number;
  /** The highest priority among the slice's later allow rules that it could shadow, if there are any. */
  readonly ceiling: number | undefined;
  readonly shelf: string | undefined;
  /** Its line in the ownership list, made once. */
  line: Item | undefined;
}

/** Slices with fewer cubes share their trees, so that a query need not visit a tree for each slice. */
const OWN_SHELF_FROM = 256;

const SCHEME: Scheme<Atom> = { alike: hasTraits, shelf: (atom) => atom.shelf };

/** A tree of allow atoms, and the first and last of their places. */
interface AllowShelf {
  readonly tree: Tree<Atom>;
  /** The slice, if it has the tree to itself. */
  owner: string | undefined;
  readonly first: number;
  last: number;
}

/** Every atom of one switch, in the order of the files and in order of precedence. */
export class Atoms {
  readonly catalog: Catalog<Atom>;
  /** The allow atoms by falling priority, and by id the place of each in that order. */
  readonly allowed: Atom[];
  readonly place: Int32Array;
  readonly allowShelves = new Map<string, AllowShelf>();
  /** The priorities at which several slices allow something. */
  readonly contested: ReadonlySet<number>;
  readonly hasShadows: boolean;
  private readonly ruleNumbers: Int32Array;
  private readonly slices: ReadonlyMap<string, Slice>;
  private readonly shelfNames = new Map<string, [allow: string, other: string]>();

  constructor(members: readonly Member[], previous?: Atoms) {
    const { levels, contested } = levelsOf(members);
    this.contested = contested;
    const parts = members.map((member) => {
      // The rules after the last allow rule have no bearing on ownership.
      const rules = member.rules.slice(0, member.rules.findLastIndex((rule) => rule.action === 'allow') + 1);
      return { member: { ...member, rules }, ceilings: ceilingsOf(rules, levels) };
    });
    const shadowing = new Set(parts.filter(({ ceilings }) => ceilings.some((top) => top !== undefined)));
    // Slices of one priority never meet, so their order is free. Holes cost least at the end.
    parts.sort((a, b) => Number(shadowing.has(a)) - Number(shadowing.has(b)));

    this.hasShadows = shadowing.size > 0;
    const indexed = this.hasShadows || this.contested.size > 0;
    // Growing arrays this large step by step would cost more than all else in an edit.
    const count = parts.reduce((sum, { member }) => sum + countCubes(member.rules), 0);
    const atoms = new Array<Atom>(count);
    this.ruleNumbers = new Int32Array(count);
    this.slices = new Map(members.map(({ slice }) => [slice.name, slice]));
    const old = previous?.catalog.items ?? [];
    let next = 0;
    for (const { member, ceilings } of parts) {
      const tag = member.slice.name;
      const shelves = shelvesFor(member);
      this.shelfNames.set(tag, shelves);
      for (let i = 0; i < member.rules.length; i++) {
        const rule = member.rules[i]!;
        const allows = rule.action === 'allow';
        const shelf = indexed ? shelves[allows ? 0 : 1] : undefined;
        const traits = {
          ports: rule.ports.intersect(member.ports),
          tag,
          allows,
          priority: allows ? levels.get(rule.priority)! : 0,
          ceiling: ceilings[i],
          shelf,
        };
        for (const cube of rule.cubes) {
          // Before and after one edit the old atom is close at hand, which spares the collector a new one.
          const twin = old[next]?.cube === cube ? old[next] : old[Math.max(0, next + old.length - count)];
          atoms[next] = twin?.cube === cube && hasTraits(twin, traits) ? twin : newAtom(cube, traits);
          this.ruleNumbers[next++] = member.numbers[i]!;
        }
      }
    }
    this.catalog = new Catalog(atoms, SCHEME, previous?.catalog);

    this.allowed = byFalling(
      this.hasShadows ? atoms.filter((atom) => atom.allows) : atoms,
      (atom) => atom.priority,
    );
    this.place = new Int32Array(this.catalog.rank.length);
    this.allowed.forEach(({ id, shelf, tag }, place) => {
      this.place[id] = place;
      if (shelf === undefined) return;
      const known = this.allowShelves.get(shelf);
      if (known && known.owner !== tag) known.owner = undefined;
      if (known) known.last = place;
      else
        this.allowShelves.set(shelf, {
          tree: this.catalog.shelves.get(shelf),
          owner: tag,
          first: place,
          last: place,
        });
    });
  }

  /** Within a slice, the order of its file. */
  rank(atom: Atom): number {
    return this.catalog.rank[atom.id]!;
  }

  ruleOf(atom: Atom): FlowspaceRule {
    return this.slices.get(atom.tag)!.flowspace[this.ruleNumber(atom)]!;
  }

  ruleNumber(atom: Atom): number {
    return this.ruleNumbers[this.rank(atom)]!;
  }

  /** The trees that hold the slice's allow atoms and its others, perhaps among those of other slices. */
  treesOf(slice: string): Tree<Atom>[] {
    return this.shelfNames.get(slice)?.map((shelf) => this.catalog.shelves.get(shelf)) ?? [];
  }
}

type Traits = Pick<Atom, 'ports' | 'tag' | 'allows' | 'priority' | 'ceiling' | 'shelf'>;

function newAtom(cube: Match, { ports, tag, allows, priority, ceiling, shelf }: Traits): Atom {
  return { cube, ports, tag, id: -1, stamp: 0, allows, priority, ceiling, shelf, line: undefined };
}

function hasTraits(a: Atom, b: Traits): boolean {
  const sameStanding = a.allows === b.allows && a.priority === b.priority && a.ceiling === b.ceiling;
  return sameStanding && a.tag === b.tag && a.shelf === b.shelf && a.ports.equals(b.ports);
}

function shelvesFor({ slice, rules }: Member): [allow: string, other: string] {
  const owner = countCubes(rules) < OWN_SHELF_FROM ? '' : slice.name;
  return [`allow ${owner}`, `other ${owner}`];
}

export function countCubes(rules: readonly FlowspaceRule[]): number {
  return rules.reduce((sum, rule) => sum + rule.cubes.length, 0);
}

/** A stable sort, in linear time for the usual few priorities. */
export function byFalling(atoms: Atom[], key: (atom: Atom) => number): Atom[] {
  return atoms.some((atom, i) => i > 0 && key(atom) > key(atoms[i - 1]!))
    ? atoms.toSorted((a, b) => key(b) - key(a))
    : atoms;
}

/**
 * Neighbouring priorities that only one slice uses are one level, the lowest of them: no other slice can tell
 * them apart, so that slice's rules need cast no shadows on one another.
 */
function levelsOf(members: readonly Member[]) {
  const users = new Map<number, Slice>();
  const contested = new Set<number>();
  for (const { slice, rules } of members) {
    for (const { action, priority } of rules) {
      if (action !== 'allow') continue;
      if (!users.has(priority)) users.set(priority, slice);
      else if (users.get(priority) !== slice) contested.add(priority);
    }
  }
  const levels = new Map<number, number>();
  let run: { user: Slice | undefined; level: number } | undefined;
  for (const priority of [...users.keys()].sort((a, b) => a - b)) {
    const user = contested.has(priority) ? undefined : users.get(priority);
    if (!user || user !== run?.user) run = { user, level: priority };
    levels.set(priority, run.level);
  }
  return { levels, contested };
}

function ceilingsOf(
  rules: readonly FlowspaceRule[],
  levels: ReadonlyMap<number, number>,
): (number | undefined)[] {
  const ceilings = new Array<number | undefined>(rules.length);
  let highest: number | undefined;
  for (let i = rules.length - 1; i >= 0; i--) {
    const { action, priority } = rules[i]!;
    const level = action === 'allow' ? levels.get(priority)! : undefined;
    if (level !== undefined && level >= (highest ?? level)) highest = level;
    else ceilings[i] = highest;
  }
  return ceilings;
}
