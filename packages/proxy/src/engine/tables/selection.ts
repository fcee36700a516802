import {
  ALL_TABLES,
  FlowModView,
  Group,
  InstructionType,
  Match,
  OF10,
  Port,
  port10To13,
} from '@flowprism/openflow';
import type { FlowFilter } from '@flowprism/openflow';
import { POSITION } from './match-map.ts';
import { actionsOf, positionOf, RANK_MASK } from './rule.ts';
import type { Ref, RuleStore } from './rule-store.ts';

/** The words of a profile. Those of the match follow. */
const [WHERE, COOKIE_HIGH, COOKIE_LOW, OUTPUT, MATCH] = [0, 1, 2, 3, 4];
const TABLE_MASK = positionOf(0xff, 0);

const rule = new FlowModView();

/** All that a request can select a rule by, as one match. The output is wild unless there is just one, or none. */
export function profileOf(store: RuleStore, ref: Ref, into: Match): Match {
  const output = onlyOutput(store.read(ref, rule));
  into.clear();
  into.put(WHERE, store.get(ref, POSITION), -1);
  into.put(COOKIE_HIGH, rule.cookieHigh, -1);
  into.put(COOKIE_LOW, rule.cookieLow, -1);
  if (output !== undefined) into.put(OUTPUT, output | 0, -1);
  return append(rule.match, into);
}

/** The rules that a request names: those within its match, or else those that overlap it. */
export class Selection {
  match = Match.ALL;
  within = true;
  /** Only the rule with this very match. It needs a rank. */
  strict = false;
  /** The table and the rank, under a mask. */
  position = 0;
  positionMask = 0;
  cookieHigh = 0;
  cookieLow = 0;
  cookieMaskHigh = 0;
  cookieMaskLow = 0;
  outPort: number = Port.ANY;
  outGroup: number = Group.ANY;

  static of({ match, tableId, cookie, cookieMask, outPort, outGroup }: FlowFilter): Selection {
    const halves = (value: bigint) => [Number(value >> 32n) | 0, Number(value & 0xffffffffn) | 0] as const;
    const selection = new Selection().in(tableId, match);
    [selection.cookieHigh, selection.cookieLow] = halves(cookie);
    [selection.cookieMaskHigh, selection.cookieMaskLow] = halves(cookieMask);
    return Object.assign(selection, { outPort, outGroup });
  }

  static overlapping(tableId: number, match: Match, rank?: number): Selection {
    const selection = new Selection().in(tableId, match, rank);
    selection.within = false;
    return selection;
  }

  in(tableId: number, match: Match, rank?: number): this {
    this.match = match;
    this.positionMask = (tableId === ALL_TABLES ? 0 : TABLE_MASK) | (rank === undefined ? 0 : RANK_MASK);
    this.position = positionOf(tableId, rank ?? 0) & this.positionMask;
    return this;
  }

  /** Takes a flow-mod's cookie, and the port and group of a delete. */
  like(mod: FlowModView, deletes: boolean): this {
    this.cookieHigh = mod.cookieHigh;
    this.cookieLow = mod.cookieLow;
    this.cookieMaskHigh = mod.cookieMaskHigh;
    this.cookieMaskLow = mod.cookieMaskLow;
    this.outPort = deletes ? mod.outPort : Port.ANY;
    this.outGroup = deletes ? mod.outGroup : Group.ANY;
    return this;
  }

  takes(store: RuleStore, ref: Ref): boolean {
    if ((store.get(ref, POSITION) & this.positionMask) !== this.position) return false;
    if (this.match.span === 0) return this.passes(store, ref);
    const match = store.match(ref, rule.match);
    return (this.within ? this.match.covers(match) : this.match.overlaps(match)) && this.passes(store, ref);
  }

  get byMatchAlone(): boolean {
    return (
      this.outPort === Port.ANY &&
      this.outGroup === Group.ANY &&
      (this.cookieMaskHigh | this.cookieMaskLow) === 0
    );
  }

  /** The tests other than those of position and match. */
  passes(store: RuleStore, ref: Ref): boolean {
    const { outPort, outGroup } = this;
    const anyOutput = outPort === Port.ANY && outGroup === Group.ANY;
    if (this.byMatchAlone) return true;
    const { cookieHigh, cookieLow } = store.fields(ref, rule);
    if ((cookieHigh ^ this.cookieHigh) & this.cookieMaskHigh) return false;
    if ((cookieLow ^ this.cookieLow) & this.cookieMaskLow) return false;
    if (anyOutput) return true;
    const output = onlyOutput(rule);
    if (output !== undefined) return outGroup === Group.ANY && output === outPort;
    const actions = actionsOf({ instructions: rule.instructions() });
    if (outPort !== Port.ANY && !actions.some((a) => 'port' in a && a.port === outPort)) return false;
    return outGroup === Group.ANY || actions.some((a) => a.type === 'group' && a.groupId === outGroup);
  }

  /** What the profile of each selected rule overlaps. With one table, naming it selects nothing. */
  profile(severalTables: boolean): Match {
    const profile = new Match();
    profile.put(WHERE, this.position, this.positionMask & (severalTables ? -1 : RANK_MASK));
    profile.put(COOKIE_HIGH, this.cookieHigh, this.cookieMaskHigh);
    profile.put(COOKIE_LOW, this.cookieLow, this.cookieMaskLow);
    if (this.outPort !== Port.ANY) profile.put(OUTPUT, this.outPort | 0, -1);
    return append(this.match, profile);
  }

  /** Whether a rule whose profile fixes only the bits of `shape`, of those in `mask`, could be selected. */
  admits(shape: Match, mask: Match): boolean {
    for (let word = MATCH; this.within && word < mask.span; word++)
      if (shape.maskAt(word) !== mask.maskAt(word)) return false;
    return true;
  }
}

function append(match: Match, profile: Match): Match {
  for (let word = 0; word < match.span; word++)
    profile.put(MATCH + word, match.valueAt(word), match.maskAt(word));
  return profile;
}

/** The port of a rule whose one action is an output, ANY for one with no action, and else undefined. */
function onlyOutput({ view, version, instructionsAt: at, end }: FlowModView): number | undefined {
  if (at === end) return Port.ANY;
  if (version === OF10)
    return end - at === 8 && view.getUint16(at) === 0 ? port10To13(view.getUint16(at + 4)) : undefined;
  const applied = end - at === 24 && view.getInt32(at) === ((InstructionType.apply << 16) | 24);
  return applied && view.getInt32(at + 8) === 16 ? view.getUint32(at + 12) : undefined;
}
