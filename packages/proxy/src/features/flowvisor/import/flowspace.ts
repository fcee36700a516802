/**
 * FlowVisor has one list of rules for all slices, in which the highest priority and then the lowest id wins.
 * Dealing that list out in order, with each rule's priority, gives the same owners, save for what is added here.
 */

import { MatchIndex, excerpt, parseMatch } from '@flowprism/policy';
import type { ParsedMatch } from '@flowprism/policy';
import { ADMIN, READ, WRITE, permissionOf } from './model.ts';
import type { FlowVisorModel, FvRule, Warning } from './model.ts';
import { matchOf } from './slice-rules.ts';
import type { Dealt } from './slice-rules.ts';
import { FlowVisorError } from './values.ts';
import type { FvMatch } from './values.ts';

const MAX_ADDED_RULES = 100_000;

interface Entry extends ParsedMatch {
  readonly rule: FvRule;
  readonly rank: number;
  /** The slices that may write or read, and the one that gets to write. */
  readonly named: readonly string[];
  readonly writer: string | undefined;
  /** Whether the writer is enabled, and so takes the space from others. */
  readonly claims: boolean;
}

/** By FlowVisor's name for each slice, its rules. */
export function dealFlowspace(model: FlowVisorModel, warnings: Warning[]): Map<string, Dealt[]> {
  const entries = model.rules
    .toSorted((a, b) => b.priority - a.priority || a.id - b.id)
    .flatMap((rule, rank) => entryOf(rule, rank, model, warnings));
  const dealt = new Map(Array.from(model.slices.keys(), (name): [string, Dealt[]] => [name, []]));
  const claiming = new Overlaps(entries, (entry) => (entry.claims ? entry.rule.priority : undefined));
  const barring = new Overlaps(entries, (entry) => (entry.named.length === 0 ? 0 : undefined));
  const barred = new Map<Entry, Set<string>>();
  for (const entry of entries) {
    if (entry.named.length === 0) barred.set(entry, new Set(entry.rule.actions.map(({ slice }) => slice)));
    for (const bar of barring.before(entry, 0)) for (const slice of entry.named) barred.get(bar)!.add(slice);
  }
  let added = 0;
  for (const entry of entries) {
    const { rule, named, writer } = entry;
    const cede = (slice: string, to: FvRule) => {
      if (++added > MAX_ADDED_RULES) {
        throw new FlowVisorError('the rules overlap in too many ways; give them different priorities');
      }
      const dpid = rule.dpid === 'all' ? to.dpid : rule.dpid;
      dealt
        .get(slice)!
        .push({ rule: { ...rule, dpid, match: intersect(rule.match, to.match) }, derived: true });
    };
    const rivals =
      writer === undefined
        ? []
        : claiming.before(entry, rule.priority).filter((other) => other.writer !== writer);
    const whole = rivals.find((rival) => covers(rival, entry));
    for (const rival of whole ? [whole] : rivals) {
      cede(writer!, rival.rule);
      const message =
        `${label(rule)} and the earlier ${label(rival.rule)} give the same packets to ${excerpt(writer)} and ` +
        `${excerpt(rival.writer)} at priority ${rule.priority}; ${excerpt(writer)} is read-only there`;
      warnings.push({ at: rule.at, message });
    }
    for (const slice of barred.get(entry) ?? named) {
      if (writer && slice !== writer && permissionOf(rule, slice) & WRITE) cede(slice, rule);
      dealt.get(slice)?.push({ rule, derived: false });
    }
  }
  warnOfReaders(entries, warnings);
  return dealt;
}

function entryOf(rule: FvRule, rank: number, model: FlowVisorModel, warnings: Warning[]): Entry[] {
  const warn = (message: string) => warnings.push({ at: rule.at, message: `${label(rule)}: ${message}` });
  let parsed: ParsedMatch;
  try {
    parsed = parseMatch(matchOf(rule.match));
  } catch (error) {
    warn(`left out, since ${(error as Error).message}`);
    return [];
  }
  if (rule.queues?.length || (rule.forcedQueue ?? -1) >= 0) {
    const queues = [...new Set([...(rule.queues ?? []), rule.forcedQueue ?? -1])].filter(
      (queue) => queue >= 0,
    );
    warn(
      `its queues (${queues.join(', ')}) are not carried over; give the slice limits.bandwidth.min instead`,
    );
  }
  const slicesWith = (bits: number) => [
    ...new Set(rule.actions.filter((it) => it.slice !== ADMIN && it.permission & bits).map((it) => it.slice)),
  ];
  const [named, writers] = [slicesWith(READ | WRITE), slicesWith(WRITE)];
  const enabled = writers.find((name) => model.slice(name).enabled);
  const writer = enabled ?? writers[0];
  for (const other of writers.filter((name) => name !== writer)) {
    warn(`only one slice can write there, so it is ${excerpt(writer)}, and ${excerpt(other)} is read-only`);
  }
  if (named.length === 0) warn('no slice may read or write there, so the rules beneath it deny its packets');
  for (const { slice } of named.length > 0 ? rule.actions : []) {
    if (!named.includes(slice))
      warn(`${excerpt(slice)} is left out of it, as it is no slice that reads or writes`);
  }
  return [{ ...parsed, rule, rank, named, writer, claims: enabled !== undefined }];
}

/** In FlowVisor only the first rule's slices get a packet-in. Here readers and owners do not displace each other. */
function warnOfReaders(entries: Entry[], warnings: Warning[]): void {
  const watched = new Overlaps(entries, ({ named, writer }) =>
    named.some((name) => name !== writer) ? 0 : undefined,
  );
  const warned = new Set<Entry>();
  for (const entry of entries) {
    for (const other of watched.around(entry, 0)) {
      const [first, second] = other.rank < entry.rank ? [other, entry] : [entry, other];
      const gains = (name: string) =>
        !first.named.includes(name) && (name !== second.writer || first.writer === undefined);
      const gainer = first.named.length > 0 ? second.named.find(gains) : undefined;
      if (gainer === undefined || warned.has(other)) continue;
      warned.add(other);
      const message = `${label(second.rule)}: ${excerpt(gainer)} now also gets the packets that ${label(first.rule)} kept from it; add a deny rule if it should not`;
      warnings.push({ at: second.rule.at, message });
    }
  }
}

/** Entries by group and switch. `groupOf` gives undefined for those to leave out. */
class Overlaps {
  private readonly groups = new Map<number, Map<string, MatchIndex<Entry>>>();

  constructor(entries: Entry[], groupOf: (entry: Entry) => number | undefined) {
    for (const [group, members] of groupBy(entries, groupOf)) {
      if (group === undefined) continue;
      const bySwitch = [...groupBy(members, ({ rule }) => rule.dpid)];
      this.groups.set(group, new Map(bySwitch.map(([dpid, list]) => [dpid, new MatchIndex(list)])));
    }
  }

  around(entry: Entry, group: number): Entry[] {
    const indexes = this.groups.get(group);
    const { dpid } = entry.rule;
    const relevant =
      dpid === 'all' ? [...(indexes?.values() ?? [])] : [indexes?.get(dpid), indexes?.get('all')];
    return relevant.flatMap((index) => index?.overlapping(entry) ?? []).sort((a, b) => a.rank - b.rank);
  }

  before(entry: Entry, group: number): Entry[] {
    return this.around(entry, group).filter((other) => other.rank < entry.rank);
  }
}

function groupBy<K>(entries: Entry[], keyOf: (entry: Entry) => K): Map<K, Entry[]> {
  const groups = new Map<K, Entry[]>();
  for (const entry of entries) if (!groups.get(keyOf(entry))?.push(entry)) groups.set(keyOf(entry), [entry]);
  return groups;
}

function covers(a: Entry, b: Entry): boolean {
  const holds = b.cubes.every((cube) => a.cubes.some((other) => other.covers(cube)));
  return holds && a.ports.covers(b.ports) && [b.rule.dpid, 'all'].includes(a.rule.dpid);
}

/** Of two matches that overlap, so that their fields are equal or their prefixes nested. */
function intersect(a: FvMatch, b: FvMatch): FvMatch {
  const length = (prefix?: string) => (prefix === undefined ? -1 : Number(prefix.split('/')[1] ?? 32));
  const longer = (field: 'nw_src' | 'nw_dst') =>
    length(b[field]) > length(a[field]) ? { [field]: b[field] } : {};
  return { ...b, ...a, ...longer('nw_src'), ...longer('nw_dst') };
}

function label({ name, id }: FvRule): string {
  return `rule ${excerpt(name ?? id)}`;
}
