import { FIELDS, Match } from '@flowprism/openflow';
import { DecisionList, newLine } from '../classifier/decision-list.ts';
import { PackedList } from '../classifier/packed-list.ts';
import type { Budget } from '../flowspace/budget.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { negate, search } from '../flowspace/search.ts';
import type { Member } from './atoms.ts';
import type { Share } from './ownership.ts';

const VLAN_WORD = FIELDS.vlan_vid.word;
const VLAN_BITS = Number(FIELDS.vlan_vid.ones);

/** A slice's share, and the lists behind it. Their lines are tagged with the slice's name, or are holes. */
export interface Holding {
  readonly share: Share;
  /** What it may watch. Undefined when it has no read-only rule. */
  readonly watched: DecisionList | undefined;
  /** The VLANs that its allow rules name, each with its ports. */
  readonly vlans: DecisionList;
}

export function holdingOf(member: Member, budget: Budget, previous?: Holding): Holding {
  const { slice, rules } = member;
  const granting = rules.filter((rule) => rule.action !== 'deny');
  const ports = unionOf(granting.map((rule) => rule.ports)).intersect(member.ports);
  const vlans = new DecisionList(vlanLines(member), budget, previous?.vlans);
  const list = new PackedList(vlans.packed);
  const vlansDiffer = vlans.lines.some((line) => {
    if (line.ports.covers(ports)) return false;
    const everywhere = { cube: line.cube, ports };
    return search(everywhere, [negate(list.tagged(everywhere, slice.name, budget))], budget) !== undefined;
  });
  const reading = rules.slice(0, rules.findLastIndex((rule) => rule.action === 'read-only') + 1);
  const lines = reading.flatMap((rule) => {
    const tag = rule.action === 'read-only' ? slice.name : '';
    const on = rule.ports.intersect(member.ports);
    return rule.cubes.map((cube) => newLine({ cube, ports: on }, tag));
  });
  const reads = lines.length > 0;
  return {
    share: { slice, ports, writes: vlans.lines.length > 0, reads, vlansDiffer },
    watched: reads ? new DecisionList(lines, budget, previous?.watched) : undefined,
    vlans,
  };
}

function vlanLines({ slice, rules, ports }: Member) {
  const portsByVlan = new Map<number, PortSet[]>();
  let lastVlan = -1;
  let sets: PortSet[] = [];
  for (const rule of rules) {
    if (rule.action !== 'allow') continue;
    for (const cube of rule.cubes) {
      const vlan = ((cube.maskAt(VLAN_WORD) & VLAN_BITS) << 16) | (cube.valueAt(VLAN_WORD) & VLAN_BITS);
      if (vlan !== lastVlan) portsByVlan.set(vlan, (sets = portsByVlan.get(vlan) ?? []));
      lastVlan = vlan;
      if (sets.at(-1) !== rule.ports) sets.push(rule.ports);
    }
  }
  return Array.from(portsByVlan, ([vlan, portSets]) => {
    const cube = new Match();
    cube.put(VLAN_WORD, vlan & VLAN_BITS, vlan >> 16);
    return newLine({ cube, ports: unionOf(portSets).intersect(ports) }, slice.name);
  });
}

function unionOf(sets: readonly PortSet[]): PortSet {
  if (sets.some((set) => set.isAll)) return PortSet.ALL;
  return PortSet.ofRanges([...new Set(sets)].flatMap((set) => set.ranges()));
}
