/**
 * For 1.0 and single-table switches. Each rule is intersected with the slice's cubes. Each level of the
 * layout has a band of priorities, and a guard at a band's floor keeps lower bands from its misses.
 */
import { EVERY_FLOW, formatMatch, Match, OF10 } from '@flowprism/openflow';
import type { FlowFilter, FlowModView, Instructions } from '@flowprism/openflow';
import type { OwnershipEntry } from '@flowprism/policy';
import { LIMITS } from '../limits.ts';
import { Refusal } from '../refusal.ts';
import type { Place, Places } from '../tables/places.ts';
import type { SlotRange } from '../tables/priorities.ts';
import { MISS_RANK, rankOf } from '../tables/rule.ts';
import { BPDUS } from '../virtual/reception.ts';
import { PROBE_MATCHES } from '../wire/probes.ts';
import type { Dialect } from './dialect.ts';
import { COOKIE_MARK, ownEntry, TO_CONTROLLER } from './entry.ts';
import type { Address, Entry, Reported } from './entry.ts';
import { onPorts } from './layout.ts';
import type { Layout } from './layout.ts';
import type { SlicePolicy } from './slice-policy.ts';
import { checkFields } from './strategy.ts';
import type { Origin, Strategy, Zone } from './strategy.ts';
import type { SwitchTable } from './switch-table.ts';
import { tagVariants } from './tags.ts';

/** Offsets within a band. The guest's slots follow, and the band's top is for ports that are down. */
const [GUARD, QUIET, MISS_RULE, OVER_MISS_RULE, FIRST_SLOT] = [0, 1, 2, 3, 4];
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

  dropRules(policy: SlicePolicy, entry: OwnershipEntry, packet: Match, overMissRule: boolean): Entry[] {
    const cube = this.#matchesOf(entry)?.find((match) => match.overlaps(packet));
    if (!cube) return [];
    const match = entry.ports.isAll ? cube : cube.with('in_port', packet.valueAt(0) >>> 0);
    const floor = bandFloor(policy.layout.bandSize, policy.layout.levels[entry.index]!);
    return [this.#own(floor + (overMissRule ? OVER_MISS_RULE : QUIET), match, {})];
  }

  slots(layout: Layout): SlotRange {
    return { low: FIRST_SLOT, high: layout.bandSize - 2, identity: false };
  }

  check({ tableId, match }: FlowModView): void {
    if (tableId !== 0) throw new Refusal('flowModFailed.badTableId', 'this switch gives a slice one table');
    checkFields(this.first, match);
  }

  place(policy: SlicePolicy, mod: FlowModView, zone: number, splits: boolean, into: Places): void {
    if (zone >= 0) return void this.#add(policy, mod, zone, mod.match, splits, into.add(), into);
    const { pairs, length } = policy.reach.pieces(mod.match);
    let mayRepeat = false;
    for (let i = 0; i < length; i += 2) {
      const { cube } = policy.ownership.entry(pairs[i]!);
      const port = pairs[i + 1]!;
      if (this.#dialect.missingField(cube)) continue;
      const place = into.add();
      const piece =
        port === 0 && cube.covers(mod.match) ? mod.match : place.room.assign(mod.match).narrow(cube);
      if (port !== 0) piece.put(0, port, -1);
      if (!this.#add(policy, mod, pairs[i]!, piece, splits, place, into)) mayRepeat = true;
      if (into.length > LIMITS.entriesPerRule)
        throw new Refusal(
          'flowModFailed.tableFull',
          `the rule needs more than ${LIMITS.entriesPerRule} entries`,
        );
    }
    if (mayRepeat && length > 2) into.dedupe();
  }

  locate(
    { id: sliceId, layout }: SlicePolicy,
    place: Place,
    id: number,
    generation: number,
    into: Address,
  ): void {
    const offset = place.rank === MISS_RANK ? MISS_RULE : place.slot;
    into.tableId = this.first.id;
    into.priority = place.point ? TOP_PRIORITY : bandFloor(layout.bandSize, place.level) + offset;
    into.match = place.match;
    into.cookieHigh = cookieHigh(sliceId, generation);
    into.cookieLow = id;
  }

  sliceOf({ tableId, cookieHigh }: Address): number {
    return cookieHigh >>> 24 === COOKIE_MARK && tableId === this.first.id ? sliceIdIn(cookieHigh) : 0;
  }

  placeOf({ priority, match }: Address, { bandSize }: Layout, into: Place): void {
    const offset = (priority - FIRST_BAND) % bandSize;
    into.set(0, 0, Math.floor((priority - FIRST_BAND) / bandSize), match, false).point =
      this.#dialect.isPoint(match);
    into.slot = offset < FIRST_SLOT ? -1 : offset;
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
  #outranksOwn(policy: SlicePolicy, point: Match): boolean {
    const { ownership, slice } = policy;
    if (isSilenced(policy, point) || PROBE_MATCHES.some((probe) => probe.covers(point))) return true;
    return ownership
      .overlapping(point)
      .some((zone) => zone.owner?.name !== slice.name && !this.#matchesOf(zone));
  }

  /** Makes one piece into the list's last place, and returns true; or into as many as the switch needs for it. */
  #add(
    policy: SlicePolicy,
    mod: FlowModView,
    zone: number,
    piece: Match,
    splits: boolean,
    last: Place,
    into: Places,
  ): boolean {
    const dialect = this.#dialect;
    const rank = rankOf(mod);
    const level = policy.layout.levels[zone]!;
    const whole = piece === mod.match;
    // What came in the switch's own version needs no translation, and its masks are for the switch to refuse.
    const sayable = whole && (dialect.version !== OF10 || (mod.version === OF10 && !dialect.blursTag(piece)));
    if (!splits && (sayable || dialect.holds(piece)) && !dialect.isPoint(piece)) {
      last.set(0, rank, level, piece, whole);
      return true;
    }
    into.length--;
    const tagMatters = policy.ownership.entry(zone).cube.has('vlan_vid');
    const matches = sayable ? [piece.clone()] : dialect.expand(piece.clone(), LIMITS.expansion, tagMatters);
    if (!matches)
      throw new Refusal(
        'badMatch.badMask',
        `the switch cannot mask ${formatMatch(piece)}, and it is too wide to spell out`,
      );
    for (const match of splits ? matches.flatMap(tagVariants) : matches) {
      const point = dialect.isPoint(match);
      if (dialect.canSay(match) && !(point && this.#outranksOwn(policy, match)))
        into.add().set(0, rank, level, match, match.equals(mod.match)).point = point;
    }
    return false;
  }

  #matchesOf({ cube }: OwnershipEntry): Match[] | undefined {
    const matches = this.#dialect.expand(cube, LIMITS.expansion);
    return matches?.[0] && this.#dialect.isPoint(matches[0].with('in_port', 1)) ? undefined : matches;
  }
}

function isSilenced({ deaf, bpdusApart }: SlicePolicy, point: Match): boolean {
  const port = point.valueAt(0);
  return deaf.includes(port) || (bpdusApart.includes(port) && BPDUS.covers(point));
}
