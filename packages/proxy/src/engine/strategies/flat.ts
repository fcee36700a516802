/**
 * For 1.0 and single-table switches. Each rule is intersected with the slice's cubes. Each level of the
 * layout has a band of priorities, and a guard at a band's floor keeps lower bands from its misses.
 */
import { EVERY_FLOW, formatMatch, Match, OF10 } from '@flowprism/openflow';
import type { FlowFilter, FlowMod, Instructions } from '@flowprism/openflow';
import type { OwnershipEntry } from '@flowprism/policy';
import { vlanVariants } from '../actions/versions.ts';
import { Refusal } from '../datapath/events.ts';
import type { Scope } from '../flows/scope.ts';
import { LIMITS } from '../limits.ts';
import { PROBE_MATCHES } from '../packets/probes.ts';
import type { SlotRange } from '../tables/priorities.ts';
import { MISS_RANK, placeAt } from '../tables/rule.ts';
import type { Place, Rule, Written } from '../tables/rule.ts';
import { BPDUS } from '../virtual/reception.ts';
import type { Dialect } from './dialect.ts';
import { COOKIE_MARK, ownEntry, TO_CONTROLLER } from './entry.ts';
import type { Entry } from './entry.ts';
import { onPorts } from './layout.ts';
import type { Layout } from './layout.ts';
import { checkFields } from './strategy.ts';
import type { Origin, Reported, Strategy, Zone } from './strategy.ts';
import type { SwitchTable } from './switch-table.ts';

/** Offsets within a band. The guest's slots follow, and the band's top is for ports that are down. */
const [GUARD, QUIET, MISS_RULE, BRAKE, FIRST_SLOT] = [0, 1, 2, 3, 4];
const FIRST_BAND = 8;
const PUNT_PRIORITY = 0xfffe;
const TOP_PRIORITY = 0xffff;
export const GENERATION_MASK = 0xfff;

export function bandFloor(size: number, level: number): number {
  return FIRST_BAND + level * size;
}

export function cookieHigh(sliceId: number, generation: number): number {
  return (COOKIE_MARK << 24) | (sliceId << 12) | (generation & GENERATION_MASK);
}

export function sliceIdIn(cookieHigh: number): number {
  return (cookieHigh >>> 12) & 0xfff;
}

export class Flat implements Strategy {
  readonly name = 'flat';
  readonly tables = 1;
  readonly maxDepth = 4096;
  readonly first: SwitchTable;
  readonly #dialect: Dialect;

  constructor(table: SwitchTable) {
    this.first = table;
    this.#dialect = table.dialect;
  }

  table(): SwitchTable {
    return this.first;
  }

  guestTable(switchTable: number): number {
    return switchTable === this.first.id ? 0 : -1;
  }

  base(): Entry[] {
    const probes = PROBE_MATCHES.map((match) => this.#own(TOP_PRIORITY, match, { apply: TO_CONTROLLER }));
    return this.#dialect.version === OF10
      ? probes
      : [...probes, this.#own(0, Match.ALL, { apply: TO_CONTROLLER })];
  }

  zone({ entry, layout, owner, ports, watched }: Zone): Entry[] {
    const guarded = layout.guarded[entry.index] === 1;
    const { deaf = [], bpdusApart = [] } = owner ?? {};
    if (!guarded && owner?.newFlowMeter === undefined && deaf.length + bpdusApart.length === 0) return [];
    const size = layout.bandSize;
    const floor = bandFloor(size, layout.levels[entry.index]!);
    const matches = this.#matchesOf(entry)?.flatMap((cube) => onPorts(cube, entry.ports, ports));
    if (!matches) {
      // The switch cannot tell these packets from their neighbours, so the proxy does.
      const wide = guarded ? onPorts(this.softwareCube(entry)!, entry.ports, ports) : [];
      return wide.map((match) => this.#own(PUNT_PRIORITY, match, { apply: TO_CONTROLLER }));
    }
    const guard = owner || watched ? { meter: owner?.newFlowMeter, apply: TO_CONTROLLER } : {};
    const needsGuard = guarded || owner?.newFlowMeter !== undefined;
    const from = (port: number, cube: Match) =>
      matches.flatMap((match) => match.intersect(cube.with('in_port', port)) ?? []);
    const drop = (match: Match) => this.#own(floor + size - 1, match, {});
    // BPDUs pass the drop on their way to the proxy, which applies the guest's rules. That takes the priority of
    // the next band's guards, and either may win: the proxy treats a packet of another owner as that one's miss.
    const bpdus = (port: number) =>
      deaf.includes(port)
        ? from(port, BPDUS)
            .filter((match) => (layout.ownership.covering(match) ?? entry).index >= entry.index)
            .map((match) => this.#own(floor + size, match, guard))
        : from(port, BPDUS).map(drop);
    return [
      ...(needsGuard ? matches.map((match) => this.#own(floor + GUARD, match, guard)) : []),
      ...deaf.flatMap((port) => from(port, Match.ALL).map(drop)),
      ...bpdusApart.flatMap(bpdus),
    ];
  }

  softwareCube(entry: OwnershipEntry): Match | undefined {
    if (this.#matchesOf(entry)) return undefined;
    const wide = this.#dialect.widen(entry.cube);
    return this.#dialect.isPoint(wide.with('in_port', 1)) ? wide.without('vlan_pcp') : wide;
  }

  missEntry(): undefined {
    return undefined;
  }

  brake(scope: Scope, entry: OwnershipEntry, packet: Match, overMissRule: boolean): Entry[] {
    const cube = this.#matchesOf(entry)?.find((match) => match.overlaps(packet));
    if (!cube) return [];
    const match = entry.ports.isAll ? cube : cube.with('in_port', packet.valueAt(0) >>> 0);
    const floor = bandFloor(scope.layout.bandSize, scope.layout.levels[entry.index]!);
    return [this.#own(floor + (overMissRule ? BRAKE : QUIET), match, {})];
  }

  slots(layout: Layout): SlotRange {
    return { low: FIRST_SLOT, high: layout.bandSize - 2, identity: false };
  }

  check({ tableId, match }: FlowMod): void {
    if (tableId !== 0) throw new Refusal('flowModFailed.badTableId', 'this switch gives a slice one table');
    checkFields(this.first, match);
  }

  places(scope: Scope, rule: Written): Place[] {
    const places = new Map<string, Place>();
    for (const { level, piece, tagMatters } of this.#pieces(scope, rule.mod.match)) {
      const matches =
        this.#dialect.version === OF10 || piece !== rule.mod.match
          ? this.#expand(piece, tagMatters)
          : [piece];
      for (const match of matches.flatMap((each) => vlanVariants(rule, each, this.#dialect.version))) {
        const place = placeAt(0, rule.rank, level, match, this.#dialect.isPoint(match));
        if (!place.point || !this.#outranksOwn(scope, match)) places.set(place.key, place);
      }
      if (places.size <= LIMITS.entriesPerRule) continue;
      throw new Refusal(
        'flowModFailed.tableFull',
        `the rule needs more than ${LIMITS.entriesPerRule} entries`,
      );
    }
    return [...places.values()];
  }

  locate(scope: Scope, rule: Rule, place: Place, slot: number): Reported {
    const offset = place.rank === MISS_RANK ? MISS_RULE : slot;
    const priority = place.point ? TOP_PRIORITY : bandFloor(scope.layout.bandSize, place.level) + offset;
    const cookie = (BigInt(cookieHigh(scope.id, rule.generation) >>> 0) << 32n) | BigInt(rule.id);
    return { tableId: this.first.id, priority, match: place.match, cookie };
  }

  origin({ tableId, priority, match, cookie }: Reported, layout: Layout): Origin | undefined {
    const high = Number(cookie >> 32n);
    const sliceId = sliceIdIn(high);
    if (high >>> 24 !== COOKIE_MARK || sliceId === 0 || tableId !== this.first.id) return undefined;
    const size = layout.bandSize;
    const offset = priority === TOP_PRIORITY ? size - 2 : (priority - FIRST_BAND) % size;
    const rule = { id: Number(cookie & 0xffffffffn), generation: high & GENERATION_MASK };
    return { sliceId, tableId: 0, slot: offset < FIRST_SLOT ? undefined : offset, match, rule };
  }

  filter(sliceId: number, match: Match): FlowFilter {
    const filter = { ...EVERY_FLOW, match: this.#dialect.widen(match) };
    if (this.#dialect.version === OF10) return filter;
    return { ...filter, cookie: BigInt(cookieHigh(sliceId, 0) >>> 0) << 32n, cookieMask: 0xfffffn << 44n };
  }

  #own(priority: number, match: Match, instructions: Instructions): Entry {
    return ownEntry(this.first.id, priority, match, instructions);
  }

  /** Whether a point would get past an entry of the proxy's: for a silent port, for probes, or for packets that it sorts itself. */
  #outranksOwn(scope: Scope, point: Match): boolean {
    const { ownership, slice } = scope;
    if (isSilenced(scope, point) || PROBE_MATCHES.some((probe) => probe.covers(point))) return true;
    return ownership
      .overlapping(point)
      .some((zone) => zone.owner?.name !== slice.name && !this.#matchesOf(zone));
  }

  /** The match's part in each of the slice's zones, less the parts that another entry makes needless. */
  *#pieces({ ownership, layout, slice, existing }: Scope, match: Match) {
    const zones = ownership.overlapping(match);
    const last = zones.at(-1);
    const whole =
      last?.owner?.name === slice.name &&
      last.cube.covers(match) &&
      onPorts(match, last.ports, existing)[0] === match;
    for (const zone of zones) {
      const level = layout.levels[zone.index]!;
      if (zone.owner?.name !== slice.name || this.#dialect.missingField(zone.cube)) continue;
      if (whole && zone !== last && level === layout.levels[last.index]) continue;
      const narrowed = zone.cube.covers(match) ? match : match.overlay(zone.cube);
      for (const piece of onPorts(narrowed, zone.ports, existing)) {
        if (zones.length === 1 || (ownership.covering(piece) ?? zone).index >= zone.index)
          yield { level, piece, tagMatters: zone.cube.has('vlan_vid') };
      }
    }
  }

  #expand(piece: Match, tagMatters: boolean): Match[] {
    const matches = this.#dialect.expand(piece, LIMITS.expansion, tagMatters);
    if (matches) return matches;
    throw new Refusal(
      'badMatch.badMask',
      `the switch cannot mask ${formatMatch(piece)}, and it is too wide to spell out`,
    );
  }

  #matchesOf({ cube }: OwnershipEntry): Match[] | undefined {
    const matches = this.#dialect.expand(cube, LIMITS.expansion);
    return matches?.[0] && this.#dialect.isPoint(matches[0].with('in_port', 1)) ? undefined : matches;
  }
}

function isSilenced({ deaf, bpdusApart }: Scope, point: Match): boolean {
  const port = point.valueAt(0);
  return deaf.includes(port) || (bpdusApart.includes(port) && BPDUS.covers(point));
}
