import { PortSet } from '../flowspace/port-set.ts';
import type { Dpid, Slice } from '../slices/slice.ts';
import type { Member } from './atoms.ts';

/** Switches that the files do not tell apart. The first class also holds every switch that no file names. */
export interface SwitchClass {
  readonly dpids: Dpid[];
  members(): Member[];
}

/** One slice's ports and rule numbers, for all switches and for each that it names. */
class Layout {
  readonly ports = new Map<Dpid | 'all', PortSet>();
  readonly rules = new Map<Dpid | 'all', number[]>();

  constructor(readonly slice: Slice) {
    for (const { switch: dpid, ports } of slice.topology) {
      this.ports.set(dpid, ports.union(this.ports.get(dpid) ?? PortSet.NONE));
    }
    slice.flowspace.forEach(({ switch: dpid = 'all' }, i) => {
      if (!this.rules.get(dpid)?.push(i)) this.rules.set(dpid, [i]);
    });
  }

  portsOn(dpid: Dpid | undefined): PortSet {
    const everywhere = this.ports.get('all') ?? PortSet.NONE;
    return everywhere.union(this.ports.get(dpid ?? 'all') ?? PortSet.NONE);
  }

  /** Equal for two switches on which the slice is the same, and empty where it is as on unnamed ones. */
  signature(dpid: Dpid): string {
    const ports = this.portsOn(dpid);
    if (this.rules.has(dpid) && !ports.isEmpty) return `${this.slice.name} on ${dpid};`;
    return ports.equals(this.portsOn(undefined)) ? '' : `${this.slice.name} ${ports};`;
  }

  memberOn(dpid: Dpid | undefined): Member[] {
    const ports = this.portsOn(dpid);
    if (ports.isEmpty) return [];
    let numbers = this.rules.get('all') ?? [];
    if (dpid && this.rules.has(dpid)) numbers = numbers.concat(this.rules.get(dpid)!).sort((a, b) => a - b);
    const { flowspace } = this.slice;
    numbers = numbers.filter((i) => flowspace[i]!.ports.overlaps(ports));
    const rules = numbers.map((i) => flowspace[i]!);
    return rules.length > 0 ? [{ slice: this.slice, ports, rules, numbers }] : [];
  }
}

export function switchClasses(slices: readonly Slice[]): SwitchClass[] {
  const layouts = slices.filter((slice) => slice.enabled).map((slice) => new Layout(slice));
  const signatures = new Map<Dpid, string>();
  for (const layout of layouts) {
    for (const dpid of new Set([...layout.ports.keys(), ...layout.rules.keys()])) {
      if (dpid !== 'all') signatures.set(dpid, (signatures.get(dpid) ?? '') + layout.signature(dpid));
    }
  }
  const classOf = (dpid?: Dpid): SwitchClass => ({
    dpids: [],
    members: () => layouts.flatMap((layout) => layout.memberOn(dpid)),
  });
  const classes = new Map([['', classOf()]]);
  for (const [dpid, signature] of signatures) {
    if (!classes.has(signature)) classes.set(signature, classOf(dpid));
    if (signature !== '') classes.get(signature)!.dpids.push(dpid);
  }
  return [...classes.values()];
}
