/**
 * For 1.3 switches with several tables. Table 0 holds the ownership list and writes the owner's id into
 * the top of the metadata. A guest's table n is table n + 1, where each of its rules also matches that id.
 */
import { EthType, EVERY_FLOW, FIELDS, Match } from '@flowprism/openflow';
import type { Action, FlowFilter, FlowMod, Instructions } from '@flowprism/openflow';
import type { OwnershipEntry } from '@flowprism/policy';
import { vlanVariants } from '../actions/versions.ts';
import { Refusal } from '../datapath/events.ts';
import type { Scope } from '../flows/scope.ts';
import { LIMITS } from '../limits.ts';
import { PROBE_MATCHES } from '../packets/probes.ts';
import type { SlotRange } from '../tables/priorities.ts';
import { MISS_RANK, placeAt } from '../tables/rule.ts';
import type { Place, Rule, Written } from '../tables/rule.ts';
import type { Dialect } from './dialect.ts';
import { OWN_COOKIE, ownEntry, TO_CONTROLLER } from './entry.ts';
import type { Entry } from './entry.ts';
import { onPorts } from './layout.ts';
import type { Origin, Reported, Strategy, Zone } from './strategy.ts';

/** The word of a match that holds the slice id, in its top 16 bits. */
export const ID_WORD = FIELDS.metadata.word;
export const ID_MASK = 0xffff0000 | 0;
/** The metadata bits that are left for guests. */
export const GUEST_METADATA = (1n << 48n) - 1n;

export const ID_BITS = Match.ALL.with('metadata', 0, ~GUEST_METADATA);
/** Each level of table 0 has a priority for its packets, for those that get a DSCP mark, and for ports that are down. */
const [PLAIN, MARKED, DEAF, PER_LEVEL] = [1, 2, 3, 3];
const PROBE_PRIORITY = 0xffff;
const BRAKE_PRIORITY = 1;

export class Pipeline implements Strategy {
  readonly name = 'pipeline';
  readonly tables: number;
  readonly maxDepth = Math.floor((PROBE_PRIORITY - 1) / PER_LEVEL);
  readonly #dialect: Dialect;
  readonly #hasMeters: boolean;

  constructor(dialect: Dialect, switchTables: number, hasMeters: boolean) {
    this.tables = switchTables - 1;
    this.#dialect = dialect;
    this.#hasMeters = hasMeters;
  }

  base(watched: boolean): Entry[] {
    const probes = PROBE_MATCHES.map((match) => ownEntry(0, PROBE_PRIORITY, match, { apply: TO_CONTROLLER }));
    return [...probes, ownEntry(0, 0, Match.ALL, watched ? { apply: TO_CONTROLLER } : {})];
  }

  zone({ entry, layout, owner, ports, watched }: Zone): Entry[] {
    const floor = PER_LEVEL * layout.levels[entry.index]!;
    const matches = this.#matchesOf(entry.cube).flatMap((cube) => onPorts(cube, entry.ports, ports));
    const at = (step: number, cube: Match, instructions: Instructions) =>
      matches.flatMap((match) =>
        match.overlaps(cube) ? [ownEntry(0, floor + step, match.overlay(cube), instructions)] : [],
      );
    if (!owner) return at(PLAIN, Match.ALL, watched ? { apply: TO_CONTROLLER } : {});

    const admit = (...marking: Action[]): Instructions => {
      const apply =
        owner.queue === undefined
          ? marking
          : [{ type: 'setQueue', queueId: owner.queue } as const, ...marking];
      const metadata = { value: BigInt(owner.id) << 48n, mask: 0xffffn << 48n };
      return { meter: owner.rateMeter, apply: apply.length > 0 ? apply : undefined, metadata, goto: 1 };
    };
    const marked = (type: number) =>
      at(
        MARKED,
        Match.ALL.with('eth_type', type),
        admit({ type: 'setField', field: 'ip_dscp', value: BigInt(owner.mark!) }),
      );
    return [
      ...at(PLAIN, Match.ALL, admit()),
      ...(owner.mark === undefined ? [] : [EthType.IPV4, EthType.IPV6].flatMap(marked)),
      ...owner.deaf.flatMap((port) => at(DEAF, Match.ALL.with('in_port', port), {})),
    ];
  }

  missEntry(scope: Scope): Entry {
    return ownEntry(1, 0, withId(Match.ALL, scope.id), { meter: scope.newFlowMeter, apply: TO_CONTROLLER });
  }

  brake(scope: Scope, entry: OwnershipEntry, packet: Match): Entry[] {
    // With meters the limit needs no brake, and there is no priority set aside for one.
    if (this.#hasMeters) return [];
    const cube = this.#matchesOf(entry.cube).find((match) => match.overlaps(packet)) ?? entry.cube;
    return [ownEntry(1, BRAKE_PRIORITY, withId(cube, scope.id), {})];
  }

  /** Priority 0 is for the table-miss rule alone, since the proxy's miss entry would tie with any other. */
  slots(): SlotRange {
    return { low: this.#hasMeters ? 1 : BRAKE_PRIORITY + 1, high: 0xffff, identity: true };
  }

  check({ tableId, match }: FlowMod): void {
    if (tableId >= this.tables) throw new Refusal('flowModFailed.badTableId', `there is no table ${tableId}`);
    if ((match.valueAt(ID_WORD) & ID_MASK) !== 0) {
      throw new Refusal('badMatch.badValue', 'a slice has only the low 48 bits of the metadata');
    }
  }

  places(_scope: Scope, rule: Written): Place[] {
    const { tableId, match } = rule.mod;
    return vlanVariants(rule, match.forget(ID_BITS), this.#dialect.version).map((variant) =>
      placeAt(tableId, rule.rank, 0, variant),
    );
  }

  locate(scope: Scope, rule: Rule, place: Place, slot: number): Reported {
    const priority = place.rank === MISS_RANK ? 0 : slot;
    return {
      tableId: place.tableId + 1,
      priority,
      match: withId(place.match, scope.id),
      cookie: rule.mod.cookie,
    };
  }

  origin({ tableId, priority, match, cookie }: Reported): Origin | undefined {
    if (tableId === 0 || (match.maskAt(ID_WORD) & ID_MASK) !== ID_MASK) return undefined;
    if (cookie === OWN_COOKIE && priority < this.slots().low) return undefined;
    const sliceId = match.valueAt(ID_WORD) >>> 16;
    return {
      sliceId,
      tableId: tableId - 1,
      slot: priority === 0 ? undefined : priority,
      match: match.forget(ID_BITS),
    };
  }

  filter(sliceId: number, match: Match): FlowFilter {
    return { ...EVERY_FLOW, match: withId(this.#dialect.widen(match), sliceId) };
  }

  #matchesOf(cube: Match): Match[] {
    const matches = this.#dialect.expand(cube, LIMITS.entriesPerRule);
    if (matches) return matches;
    throw new Error(
      'a flowspace rule needs more entries than the limit, since the switch cannot mask its fields',
    );
  }
}

function withId(match: Match, sliceId: number): Match {
  const result = match.clone();
  result.put(ID_WORD, sliceId << 16, ID_MASK);
  return result;
}
