import { DecisionList } from '../classifier/decision-list.ts';
import type { Item } from '../classifier/tree.ts';
import type { Budget } from '../flowspace/budget.ts';
import { allSteps } from '../steps.ts';
import type { Atom, Atoms, Member } from './atoms.ts';
import { Shadows } from './shadows.ts';
import { holdingOf } from './share.ts';
import type { Holding } from './share.ts';
import { SwitchOwnership } from './switch-ownership.ts';

/** Works out the ownership of one class of switches, and keeps what the next edit can build on. */
export class SwitchWorkings {
  readonly ownership: SwitchOwnership;
  private readonly shadows: Shadows;
  private readonly list: DecisionList;
  private readonly holdings: ReadonlyMap<string, Holding>;

  /** `atoms` must have been made from those of `previous`. */
  constructor(
    readonly members: readonly Member[],
    readonly atoms: Atoms,
    budget: Budget,
    previous?: SwitchWorkings,
  ) {
    this.holdings = new Map(
      members.map((member) => {
        const { name } = member.slice;
        return [name, holdingOf(member, budget, previous?.holdings.get(name))];
      }),
    );
    const drafts = new Array<Item>(atoms.allowed.length);
    const sources = new Array<Atom>(drafts.length);
    let count = 0;
    this.shadows = new Shadows(atoms, budget, previous?.shadows);
    this.shadows.forEach((line, atom) => {
      drafts[count] = line;
      sources[count++] = atom;
    });
    drafts.length = count;
    this.list = new DecisionList(drafts, budget, previous?.list);

    const { lines, origins, packed } = this.list;
    const places = new Map(members.map(({ slice }, place) => [slice.name, place]));
    const [ruleSlices, ruleNumbers] = [new Uint16Array(lines.length), new Int32Array(lines.length)];
    let mostPorts = 0;
    for (let index = 0; index < lines.length; index++) {
      const { ports } = lines[index]!;
      if (!ports.isAll) mostPorts = Math.max(mostPorts, ports.size);
      const atom = sources[origins[index]!]!;
      ruleSlices[index] = places.get(atom.tag)!;
      ruleNumbers[index] = atoms.ruleNumber(atom);
    }
    const parts = members.map(({ slice, ports, rules }) => {
      const { share, watched, vlans } = this.holdings.get(slice.name)!;
      const standing = `${ports} ${rules.find((rule) => rule.switch)?.switch}`;
      return { share, standing, watched: watched?.packed, vlans: vlans.packed };
    });
    this.ownership = allSteps(
      SwitchOwnership.open({ list: packed, ruleSlices, ruleNumbers, mostPorts }, parts),
    );
  }
}
