/**
 * For 1.3 switches with several tables. Table 0 holds the ownership list and writes the owner's id into
 * the top of the metadata. A guest's table n is table n + 1, where each of its rules also matches that id.
 * Where the switch has other table ids, or tables that cannot match the id, they are taken in order.
 */
import { ALL_TABLES, EthType, EVERY_FLOW, FIELDS, Match } from '@flowprism/openflow';
import type { Action, FlowFilter, FlowModView, Instructions } from '@flowprism/openflow';
import type { OwnershipEntry } from '@flowprism/policy';
import { LIMITS } from '../limits.ts';
import { Refusal } from '../refusal.ts';
import type { Place, Places } from '../tables/places.ts';
import type { SlotRange } from '../tables/priorities.ts';
import { MISS_RANK, rankOf } from '../tables/rule.ts';
import { BPDUS } from '../virtual/reception.ts';
import { PROBE_MATCHES } from '../wire/probes.ts';
import type { Dialect } from './dialect.ts';
import { isOwn, OWN_COOKIE, ownEntry, TO_CONTROLLER } from './entry.ts';
import type { Address, Entry, Reported } from './entry.ts';
import { onPorts } from './layout.ts';
import type { Layout } from './layout.ts';
import type { SlicePolicy } from './slice-policy.ts';
import { checkFields } from './strategy.ts';
import type { Origin, Strategy, Zone } from './strategy.ts';
import type { SwitchTable } from './switch-table.ts';
import { tagVariants } from './tags.ts';

/** The word of a match that holds the slice id, in its top 16 bits. */
export const ID_WORD = FIELDS.metadata.word;
export const ID_MASK = 0xffff0000 | 0;
/** The metadata bits that are left for guests. */
export const GUEST_METADATA = (1n << 48n) - 1n;

export const ID_BITS = Match.ALL.with('metadata', 0, ~GUEST_METADATA);
/** Each level of table 0 has a priority for its packets, for those that get a DSCP mark, and for ports that are down. */
const [PLAIN, MARKED, DEAF, PER_LEVEL] = [1, 2, 3, 3];
const PUNT_PRIORITY = 0xfffe;
const PROBE_PRIORITY = 0xffff;
const DROP_PRIORITY = 1;

export class Pipeline implements Strategy {
  readonly name = 'pipeline';
  readonly tables: number;
  readonly maxDepth = Math.floor((PUNT_PRIORITY - 1) / PER_LEVEL);
  readonly first: SwitchTable;
  readonly #dialect: Dialect;
  readonly #later: readonly SwitchTable[];
  readonly #guestTables = new Int16Array(ALL_TABLES + 1).fill(-1);
  readonly #hasMeters: boolean;

  constructor(first: SwitchTable, later: readonly SwitchTable[], hasMeters: boolean) {
    this.tables = later.length;
    this.first = first;
    this.#dialect = first.dialect;
    this.#later = later;
    later.forEach(({ id }, guestTable) => (this.#guestTables[id] = guestTable));
    this.#hasMeters = hasMeters && later[0]!.abilities.has('meter');
  }

  table(guestTable: number): SwitchTable {
    return this.#later[guestTable]!;
  }

  guestTable(switchTable: number): number {
    return this.#guestTables[switchTable]!;
  }

  base(watched: boolean): Entry[] {
    const { id } = this.first;
    const probes = PROBE_MATCHES.map((match) =>
      ownEntry(id, PROBE_PRIORITY, match, { apply: TO_CONTROLLER }),
    );
    return [...probes, ownEntry(id, 0, Match.ALL, watched ? { apply: TO_CONTROLLER } : {})];
  }

  zone({ entry, layout, owner, ports, watched }: Zone): Entry[] {
    const floor = PER_LEVEL * layout.levels[entry.index]!;
    const { id } = this.first;
    const matches = this.#matchesOf(entry)?.flatMap((cube) => onPorts(cube, entry.ports, ports));
    if (!matches) {
      const wide = onPorts(this.softwareCube(entry)!, entry.ports, ports);
      return wide.map((match) => ownEntry(id, PUNT_PRIORITY, match, { apply: TO_CONTROLLER }));
    }
    const at = (step: number, cube: Match, instructions: Instructions) =>
      matches.flatMap((match) =>
        match.overlaps(cube) ? [ownEntry(id, floor + step, match.overlay(cube), instructions)] : [],
      );
    if (!owner) return at(PLAIN, Match.ALL, watched ? { apply: TO_CONTROLLER } : {});

    const admit = (...marking: Action[]): Instructions => {
      const apply =
        owner.queue === undefined
          ? marking
          : [{ type: 'setQueue', queueId: owner.queue } as const, ...marking];
      const metadata = { value: BigInt(owner.id) << 48n, mask: 0xffffn << 48n };
      const goto = this.table(0).id;
      return { meter: owner.rateMeter, apply: apply.length > 0 ? apply : undefined, metadata, goto };
    };
    const marked = (type: number) =>
      at(
        MARKED,
        Match.ALL.with('eth_type', type),
        admit({ type: 'setField', field: 'ip_dscp', value: BigInt(owner.mark!) }),
      );
    const markedTypes = owner.mark === undefined ? [] : [EthType.IPV4, EthType.IPV6];
    const reception = (port: number) => {
      const [all, bpdus] = [Match.ALL.with('in_port', port), BPDUS.with('in_port', port)];
      if (!owner.bpdusApart.includes(port)) return at(DEAF, all, {});
      if (!owner.deaf.includes(port)) return at(DEAF, bpdus, {});
      // The drop steps down to make room for BPDUs, so the packets that get a mark need one of their own.
      const unmarked = markedTypes.flatMap((type) => at(DEAF, all.with('eth_type', type), {}));
      return [...at(MARKED, all, {}), ...unmarked, ...at(DEAF, bpdus, admit())];
    };
    return [
      ...at(PLAIN, Match.ALL, admit()),
      ...markedTypes.flatMap(marked),
      ...[...new Set([...owner.deaf, ...owner.bpdusApart])].flatMap(reception),
    ];
  }

  softwareCube(entry: OwnershipEntry): Match | undefined {
    return this.#matchesOf(entry) ? undefined : this.#dialect.widen(entry.cube);
  }

  missEntry(policy: SlicePolicy): Entry {
    return ownEntry(this.table(0).id, 0, withId(Match.ALL, policy.id), {
      meter: policy.newFlowMeter,
      apply: TO_CONTROLLER,
    });
  }

  dropRules(policy: SlicePolicy, entry: OwnershipEntry, packet: Match): Entry[] {
    // With meters the limit needs no drop rule, and there is no priority set aside for one.
    if (this.#hasMeters) return [];
    const cube = this.#matchesOf(entry)?.find((match) => match.overlaps(packet)) ?? entry.cube;
    const { id, dialect } = this.table(0);
    return [ownEntry(id, DROP_PRIORITY, withId(dialect.widen(cube), policy.id), {})];
  }

  /** Priority 0 is for the table-miss rule alone, since the proxy's miss entry would tie with any other. */
  slots(): SlotRange {
    return { low: this.#hasMeters ? 1 : DROP_PRIORITY + 1, high: 0xffff, identity: true };
  }

  check({ tableId, match }: FlowModView): void {
    if (tableId >= this.tables) throw new Refusal('flowModFailed.badTableId', `there is no table ${tableId}`);
    if ((match.valueAt(ID_WORD) & ID_MASK) !== 0) {
      throw new Refusal('badMatch.badValue', 'a slice has only the low 48 bits of the metadata');
    }
    checkFields(this.table(tableId), match);
  }

  place(_scope: SlicePolicy, mod: FlowModView, _zone: number, splits: boolean, into: Places): void {
    const { tableId } = mod;
    const match = mod.match.maskAt(ID_WORD) & ID_MASK ? mod.match.forget(ID_BITS) : mod.match;
    if (!splits) into.add().set(tableId, rankOf(mod), 0, match, match === mod.match);
    else for (const variant of tagVariants(match)) into.add().set(tableId, rankOf(mod), 0, variant, false);
  }

  locate(
    policy: SlicePolicy,
    place: Place,
    _id: number,
    _generation: number,
    into: Address,
    room: Match,
  ): void {
    into.tableId = this.table(place.tableId).id;
    into.priority = place.rank === MISS_RANK ? 0 : place.slot;
    into.match = room.assign(place.match);
    room.put(ID_WORD, policy.id << 16, ID_MASK);
  }

  sliceOf(entry: Address): number {
    const { tableId, priority, match } = entry;
    if (this.guestTable(tableId) < 0 || (match.maskAt(ID_WORD) & ID_MASK) !== ID_MASK) return 0;
    return isOwn(entry) && priority < this.slots().low ? 0 : match.valueAt(ID_WORD) >>> 16;
  }

  placeOf({ tableId, priority, match }: Address, _layout: Layout, into: Place): void {
    into.set(this.guestTable(tableId), 0, 0, into.room.assign(match).widen(ID_BITS), false);
    into.slot = priority === 0 ? -1 : priority;
  }

  origin({ tableId, priority, match, cookie }: Reported): Origin | undefined {
    const guestTable = this.guestTable(tableId);
    if (guestTable < 0 || (match.maskAt(ID_WORD) & ID_MASK) !== ID_MASK) return undefined;
    if (cookie === OWN_COOKIE && priority < this.slots().low) return undefined;
    const sliceId = match.valueAt(ID_WORD) >>> 16;
    return {
      sliceId,
      tableId: guestTable,
      slot: priority === 0 ? undefined : priority,
      match: match.forget(ID_BITS),
    };
  }

  filter(sliceId: number, match: Match): FlowFilter {
    return { ...EVERY_FLOW, match: withId(this.#dialect.widen(match), sliceId) };
  }

  #matchesOf({ cube }: OwnershipEntry): Match[] | undefined {
    return this.#dialect.expand(cube, LIMITS.entriesPerRule);
  }
}

function withId(match: Match, sliceId: number): Match {
  const result = match.clone();
  result.put(ID_WORD, sliceId << 16, ID_MASK);
  return result;
}
