/**
 * The ownership list as ACLs on a router, as the pipeline strategy has it on a switch. It sends each packet
 * to its owner's table, so a slice's ACL meets only that slice's packets, whatever it matches.
 *
 * Table 0 has one rule, which leads to the list in table 1 or 2. A new list is written into the other
 * table and then switched to, so that no packet meets half of one.
 */
import { ACL_FIELDS, instructionsOf } from '@flowprism/hybrid';
import { FIELDS, FlowCommand, flowMod } from '@flowprism/openflow';
import type { FlowMod, Match } from '@flowprism/openflow';
import type { Ownership } from '@flowprism/policy';
import { FAMILIES, UNTAGGED } from './rights.ts';

export const FIRST_SLICE_TABLE = 3;
export const LAST_SLICE_TABLE = 254;
const MAX_RULES = 20_000;

interface GateRule {
  readonly match: Match;
  /** None for packets that no slice with ACLs owns. */
  readonly table: number | undefined;
}

export class Gate {
  private inUse = 2;
  private written = '';

  /**
   * The mods that bring the router up to date; undefined when the list is too long for it.
   * `tables` has the slices with ACLs.
   */
  update(
    ownership: Ownership,
    tables: ReadonlyMap<string, number>,
    ports: readonly number[],
  ): FlowMod[] | undefined {
    const rules = gateRules(ownership, tables, ports);
    if (!rules) return undefined;
    const text = rules.map(({ match, table }) => `${match.id()}>${table}`).join(' ');
    if (text === this.written) return [];
    this.written = text;
    const [old, tableId] = [this.inUse, 3 - this.inUse];
    this.inUse = tableId;
    const goto = (table: number | undefined) =>
      instructionsOf(table === undefined ? { kind: 'permit' } : { kind: 'goto', table });
    return [
      ...rules.map(({ match, table }, at) =>
        flowMod({ tableId, priority: rules.length - at, match, instructions: goto(table) }),
      ),
      flowMod({ tableId: 0, instructions: goto(tableId) }),
      flowMod({ tableId: old, command: FlowCommand.DELETE }),
    ];
  }
}

function gateRules(
  ownership: Ownership,
  tables: ReadonlyMap<string, number>,
  ports: readonly number[],
): GateRule[] | undefined {
  const tableOf = (owner: { name: string } | undefined) => owner && tables.get(owner.name);
  const entries = ownership.entries.slice(
    0,
    ownership.entries.findLastIndex(({ owner }) => tableOf(owner)) + 1,
  );
  // Then all name their ports: on an interface that is new, no entry must be missing above another.
  const byPort = entries.some((entry) => !entry.ports.isAll);
  const rules: GateRule[] = [];
  const taken = new Set<string>();
  for (const entry of entries) {
    for (const { cube, widened } of expressible(entry.cube)) {
      const matches = byPort
        ? ports.filter((port) => entry.ports.has(port)).map((port) => cube.with('in_port', port))
        : [cube];
      for (const match of matches.filter((each) => !taken.has(each.id()))) {
        taken.add(match.id());
        rules.push({ match, table: widened ? undefined : tableOf(entry.owner) });
      }
      if (rules.length > MAX_RULES) return undefined;
    }
  }
  return rules;
}

/** The routed packets of a cube as ACL matches. One that had to be widened may hold several owners' packets. */
function expressible(whole: Match): { cube: Match; widened: boolean }[] {
  if (!whole.overlaps(UNTAGGED)) return [];
  let cubes = [whole.forget(UNTAGGED)];
  if (whole.has('eth_type')) cubes = FAMILIES.flatMap((family) => cubes[0]!.intersect(family) ?? []);
  let widened = false;
  for (const field of cubes[0]?.fields() ?? []) {
    const { value, mask } = cubes[0]!.get(field)!;
    if (ACL_FIELDS[field] === undefined) {
      widened = true;
      cubes = cubes.map((cube) => cube.without(field));
    } else if (!ACL_FIELDS[field] && mask !== FIELDS[field].ones) {
      // These fields have at most eight bits.
      const values = Array.from({ length: 2 ** FIELDS[field].bits }, (_, n) => BigInt(n)).filter(
        (n) => (n & mask) === value,
      );
      cubes = cubes.flatMap((cube) => values.map((one) => cube.with(field, one)));
    }
  }
  return cubes.map((cube) => ({ cube, widened }));
}
