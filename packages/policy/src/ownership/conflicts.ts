import { EthType, Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { findCovering, findOverlapping } from '../classifier/queries.ts';
import type { Budget } from '../flowspace/budget.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { meet, overlaps, packetIn } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';
import { outside, search } from '../flowspace/search.ts';
import type { FlowspaceRule } from '../slices/slice.ts';
import type { Atom, Atoms } from './atoms.ts';

export const MAX_CONFLICTS = 100;
const IPV4: Region = { cube: Match.ALL.with('eth_type', EthType.IPV4), ports: PortSet.ALL };

/** Two slices allow `packet` at one priority. */
export interface Conflict {
  readonly sides: readonly { readonly slice: string; readonly rule: FlowspaceRule }[];
  readonly packet: PacketKey;
}

/** One conflict for each pair of rules. Any catalog that this one was made from must have had none. */
export function findConflicts(atoms: Atoms, budget: Budget): Conflict[] {
  if (atoms.contested.size === 0 || !mayHaveNewConflict(atoms, budget)) return [];
  const conflicts: Conflict[] = [];
  let levelStart = 0;
  for (const [place, atom] of atoms.allowed.entries()) {
    if (atom.priority !== atoms.allowed[levelStart]!.priority) levelStart = place;
    for (const rival of rivalsOf(atoms, atom, atom, [levelStart, place], budget)) {
      const [first, second] = [atoms.ruleOf(rival), atoms.ruleOf(atom)];
      if (conflicts.some(({ sides }) => sides[0]!.rule === first && sides[1]!.rule === second)) continue;
      const shared = bothDecide(atoms, atom, rival, meet(atom, rival), budget);
      if (!shared) continue;
      // An IPv4 packet makes a plainer example than an ethertype that merely dodges the earlier rules.
      const plain =
        overlaps(atom, IPV4) &&
        overlaps(rival, IPV4) &&
        bothDecide(atoms, atom, rival, meet(meet(atom, rival), IPV4), budget);
      const sides = [
        { slice: rival.tag, rule: first },
        { slice: atom.tag, rule: second },
      ];
      if (conflicts.push({ sides, packet: packetIn(plain || shared) }) === MAX_CONFLICTS) return conflicts;
    }
  }
  return conflicts;
}

/** A new conflict needs a new allow atom, or one that a removed atom of its slice has laid bare. */
function mayHaveNewConflict(atoms: Atoms, budget: Budget): boolean {
  const { changes } = atoms.catalog;
  if (!changes) return true;
  const suspects = changes.added.filter((atom) => atom.allows).map((atom): [Atom, Region] => [atom, atom]);
  for (const gone of changes.removed) {
    const note = (atom: Atom) =>
      void ((!gone.allows || gone.priority !== atom.priority) && suspects.push([atom, meet(atom, gone)]));
    findOverlapping(atoms.treesOf(gone.tag)[0], gone, note, budget, { only: gone.tag });
  }
  return suspects.some(([atom, region]) =>
    rivalsOf(atoms, atom, region, [0, Infinity], budget).some((rival) =>
      bothDecide(atoms, atom, rival, meet(region, rival), budget, true),
    ),
  );
}

/** Other slices' allow atoms of the same priority in `region`, whose places are in the range. */
function rivalsOf(atoms: Atoms, atom: Atom, region: Region, [from, to]: [number, number], budget: Budget) {
  const rivals: Atom[] = [];
  if (!atoms.contested.has(atom.priority)) return rivals;
  const note = (other: Atom) =>
    void (other.priority === atom.priority && atoms.place[other.id]! < to && rivals.push(other));
  for (const { tree, first, last } of atoms.allowShelves.values()) {
    if (first < to && last >= from) findOverlapping(tree, region, note, budget, { except: atom.tag });
  }
  return rivals.sort((a, b) => atoms.rank(a) - atoms.rank(b));
}

/**
 * Where in `region` each atom is the first of its slice to match. If `loosely`, earlier atoms that would
 * decide the same way are overlooked.
 */
function bothDecide(atoms: Atoms, a: Atom, b: Atom, region: Region, budget: Budget, loosely = false) {
  const queries = [a, b].flatMap((atom) => {
    const precedes = (other: Atom) =>
      other.tag === atom.tag &&
      atoms.rank(other) < atoms.rank(atom) &&
      !(loosely && other.allows && other.priority === atom.priority);
    return atoms.treesOf(atom.tag).map((tree) => ({ tree, precedes }));
  });
  if (queries.some(({ tree, precedes }) => findCovering(tree, region, precedes, budget))) return undefined;
  const earlier: Atom[] = [];
  for (const { tree, precedes } of queries) {
    findOverlapping(tree, region, (other) => void (precedes(other) && earlier.push(other)), budget);
  }
  return search(region, [outside(earlier.sort((x, y) => atoms.rank(x) - atoms.rank(y)))], budget);
}
