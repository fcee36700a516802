import { OF10 } from '@flowprism/openflow';
import type { FlowFilter, FlowModView, Match } from '@flowprism/openflow';
import type { OwnershipEntry } from '@flowprism/policy';
import { Refusal } from '../refusal.ts';
import type { Place, Places } from '../tables/places.ts';
import type { SlotRange } from '../tables/priorities.ts';
import type { Address, Entry, Reported } from './entry.ts';
import type { Layout } from './layout.ts';
import type { SlicePolicy } from './slice-policy.ts';
import type { SwitchTable } from './switch-table.ts';

/** What a reported entry says of the rule behind it. */
export interface Origin {
  readonly sliceId: number;
  readonly tableId: number;
  /** Undefined for the table-miss rule. */
  readonly slot: number | undefined;
  readonly match: Match;
  /** From the cookie, on flat. */
  readonly rule?: { readonly id: number; readonly generation: number };
}

/** All that a zone's entries take from the slice that owns it. */
export type Owner = Pick<
  SlicePolicy,
  'id' | 'queue' | 'mark' | 'rateMeter' | 'newFlowMeter' | 'deaf' | 'bpdusApart'
>;

/** One line of the ownership list, as the proxy's own entries need it. */
export interface Zone {
  readonly entry: OwnershipEntry;
  readonly layout: Layout;
  /** Undefined where nobody owns the packets. */
  readonly owner: Owner | undefined;
  readonly ports: readonly number[];
  /** Whether unowned packets are shown to a read-only slice before they are dropped. */
  readonly watched: boolean;
}

/** Throws for a field that the table cannot match. */
export function checkFields({ dialect }: SwitchTable, match: Match): void {
  const field = dialect.missingField(match);
  if (!field) return;
  const which = dialect.version === OF10 ? 'an OpenFlow 1.0 switch' : "the switch's table";
  throw new Refusal('badMatch.badField', `${which} cannot match ${field} here`);
}

/** One way of laying several slices' tables onto a switch. It holds no state. */
export interface Strategy {
  readonly name: 'pipeline' | 'flat';
  /** How many tables a guest has. */
  readonly tables: number;
  /** The deepest stack of owners that it can order. */
  readonly maxDepth: number;
  /** Where the ownership list is. The switch's earlier tables are not the proxy's. */
  readonly first: SwitchTable;

  /** The switch's table that holds one of a guest's. */
  table(guestTable: number): SwitchTable;
  /** The reverse; -1 for a table that holds no guest's. */
  guestTable(switchTable: number): number;

  /** The proxy's own entries that do not depend on the flowspace, and those for one zone. */
  base(watched: boolean): Entry[];
  zone(zone: Zone): Entry[];
  /** For a zone that the switch cannot hold: the packets that the proxy must look at itself. */
  softwareCube(entry: OwnershipEntry): Match | undefined;
  /** The entry that sends a slice's table misses to the proxy, where it takes one. */
  missEntry(policy: SlicePolicy): Entry | undefined;
  /** Entries that drop new flows of this part of the slice, and hide no rule but the table-miss one. */
  dropRules(policy: SlicePolicy, entry: OwnershipEntry, packet: Match, overMissRule: boolean): Entry[];

  slots(layout: Layout): SlotRange;
  /** Throws for a table or a match that the switch cannot have. */
  check(mod: FlowModView): void;
  /**
   * Fills in where a rule sits, or throws if that takes too many entries. `zone` is the slice's that encloses its
   * match, or -1, and `splits` says that tagged and untagged packets need entries of their own.
   */
  place(policy: SlicePolicy, mod: FlowModView, zone: number, splits: boolean, into: Places): void;
  /** Fills in the address of a place's entry, which comes with the guest's cookie. Its match may be `room`. */
  locate(policy: SlicePolicy, place: Place, id: number, generation: number, into: Address, room: Match): void;

  /** The id of the slice whose rule an entry stands for; zero if it is no guest's. */
  sliceOf(entry: Address): number;
  /** Fills in the place that an entry would have in that slice, with a slot of -1 for the table-miss rule. */
  placeOf(entry: Address, layout: Layout, into: Place): void;
  /** Undefined for an entry that is no guest's. */
  origin(entry: Reported, layout: Layout): Origin | undefined;
  /** Selects at least the entries of the slice's rules within `match`. */
  filter(sliceId: number, match: Match): FlowFilter;
}
