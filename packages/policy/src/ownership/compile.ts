import { formatKey, formatPort } from '@flowprism/openflow';
import { formatLocation } from '../files/fault.ts';
import { Budget, OutOfWork } from '../flowspace/budget.ts';
import type { Dpid, Fault, Location, Slice } from '../slices/slice.ts';
import { Atoms, countCubes } from './atoms.ts';
import type { Member } from './atoms.ts';
import { MAX_CONFLICTS, findConflicts } from './conflicts.ts';
import type { Conflict } from './conflicts.ts';
import type { Ownership } from './ownership.ts';
import { switchClasses } from './switch-classes.ts';
import { SwitchWorkings } from './switch-workings.ts';

/** Summed over the classes of switches. */
export const MAX_POLICY_CUBES = 2_000_000;
const POLICY_STEPS = 100_000_000;

/** The ownership of every switch. */
export interface Compiled {
  readonly named: ReadonlyMap<Dpid, SwitchWorkings>;
  readonly others: SwitchWorkings;
  /** What this compilation and those that it builds on have left of the budget. */
  readonly stepsLeft: number;
}

/** Gives the ownership, or else the faults. `minimumAt` locates a slice's minimum bandwidth. */
export function compileOwnership(
  slices: readonly Slice[],
  minimumAt: (slice: Slice) => Location,
  previous?: Compiled,
): Compiled | Fault[] {
  // Edits draw on the budget of the load that they follow, so that a restart accepts what an edit did.
  const budget = new Budget(previous?.stepsLeft ?? POLICY_STEPS);
  const faults = new Map<string, Fault>();
  const named = new Map<Dpid, SwitchWorkings>();
  let others: SwitchWorkings | undefined;
  let cubes = 0;
  for (const switchClass of switchClasses(slices)) {
    const members = switchClass.members();
    const [dpid] = switchClass.dpids;
    const where = dpid === undefined ? '' : ` on switch ${dpid}`;
    const before = previous ? (previous.named.get(dpid ?? '') ?? previous.others) : others;
    cubes += members.reduce((sum, member) => sum + countCubes(member.rules), 0);
    if (cubes > MAX_POLICY_CUBES) return [tooLarge(members)];
    let workings = before;
    try {
      if (!before || !sameMembers(before.members, members)) {
        const atoms = new Atoms(members, before?.atoms);
        const conflicts = findConflicts(atoms, budget);
        for (const conflict of conflicts) {
          const pair = conflict.sides.map(({ rule }) => formatLocation(rule.at)).join();
          if (!faults.has(pair)) faults.set(pair, describeConflict(conflict, where));
        }
        workings = conflicts.length > 0 ? undefined : new SwitchWorkings(members, atoms, budget, before);
      }
    } catch (error) {
      if (!(error instanceof OutOfWork)) throw error;
      return previous ? compileOwnership(slices, minimumAt) : [...faults.values(), tooIntricate(members)];
    }
    const overbooked = workings && findOverbooking(workings.ownership, minimumAt, where);
    if (overbooked && !faults.has(formatLocation(overbooked)))
      faults.set(formatLocation(overbooked), overbooked);
    if (faults.size >= MAX_CONFLICTS) break;
    if (dpid === undefined) others = workings;
    else if (workings) for (const each of switchClass.dpids) named.set(each, workings);
  }
  return faults.size > 0 ? [...faults.values()] : { named, others: others!, stepsLeft: budget.left };
}

function sameMembers(a: readonly Member[], b: readonly Member[]): boolean {
  const same = (x: Member, y: Member) =>
    x.slice === y.slice &&
    x.ports.equals(y.ports) &&
    x.rules.length === y.rules.length &&
    x.rules.every((rule, i) => rule === y.rules[i]);
  return a.length === b.length && a.every((member, i) => same(member, b[i]!));
}

function describeConflict({ sides: [first, second], packet }: Conflict, where: string): Fault {
  const message =
    `slice ${second!.slice} conflicts with slice ${first!.slice} (${formatLocation(first!.rule.at)}): ` +
    `both allow the packet ${formatKey(packet)}${where} at priority ${first!.rule.priority}; ` +
    'give one of them a higher priority, or narrow one rule';
  return { ...second!.rule.at, message };
}

/** Absolute minimums are left to the proxy, which knows the speed of each port. */
function findOverbooking(ownership: Ownership, at: (slice: Slice) => Location, where: string) {
  const claims = [...ownership.shares.values()].flatMap(({ slice, ports }) => {
    const min = slice.limits.bandwidth?.min;
    return min && 'percent' in min ? [{ slice, ports, percent: min.percent }] : [];
  });
  // The sum can only rise where some slice's range begins.
  for (const port of new Set(claims.flatMap(({ ports }) => ports.ranges().map(([first]) => first || 1)))) {
    const here = claims.filter(({ ports }) => ports.has(port));
    const total = Number(here.reduce((sum, { percent }) => sum + percent, 0).toFixed(6));
    if (total <= 100) continue;
    const parts = here.map(
      ({ slice, percent }) => `${slice.name} ${percent}% at ${formatLocation(at(slice))}`,
    );
    const message =
      `the minimum bandwidths of port ${formatPort(port)}${where} add up to ${total}% ` +
      `(${parts.slice(0, 10).join(', ')}); lower them to 100% or less`;
    return { ...at(here.at(-1)!.slice), message };
  }
  return undefined;
}

function largest(members: readonly Member[]): Location {
  return members.toSorted((a, b) => countCubes(b.rules) - countCubes(a.rules))[0]!.slice.at;
}

function tooLarge(members: readonly Member[]): Fault {
  const message =
    `the policy needs more than ${MAX_POLICY_CUBES} header patterns, counting each kind of switch; ` +
    'merge addresses into prefixes, or give more switches the same ports and rules';
  return { ...largest(members), message };
}

function tooIntricate(members: readonly Member[]): Fault {
  const message =
    'the rules overlap in too many ways to work out who owns what; ' +
    'give the narrower slice a higher priority instead of denying its packets in the wider one';
  return { ...largest(members), message };
}
