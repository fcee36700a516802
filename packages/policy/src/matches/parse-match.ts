import { EthType, FIELDS, Match, newPacketKey, prerequisites } from '@flowprism/openflow';
import type { FieldName, Masked, PacketKey } from '@flowprism/openflow';
import type { Problem } from '../files/schema-check.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { BadValue } from '../values/bad-value.ts';
import { parsePortRanges } from '../values/ports.ts';
import { MEANINGS } from './field-names.ts';
import { parseFieldValue } from './field-values.ts';
import { termsOf } from './terms.ts';
import type { Term } from './terms.ts';

/** For one file, and so for one rule. */
export const MAX_CUBES = 500_000;
/** For a match in a request, whose sender must not hold the switches up. All its fields count together. */
export const MAX_REQUEST_CUBES = 8_192;
const tooMany = (limit: number) =>
  `this expands to more than ${limit} header patterns, as lists and ranges multiply; ` +
  'use prefixes or shorter lists';
export const TOO_MANY_CUBES = tooMany(MAX_CUBES);
const MAX_PROBLEMS = 100;
const LONG_LIST = 32;

/** The packets that match one of the cubes and come in on one of the ports. */
export interface ParsedMatch {
  readonly cubes: readonly Match[];
  readonly ports: PortSet;
}

/** The cubes that each value of a long list gave. `context` stands for all else that they depend on. */
export interface ListMemo {
  readonly context: string;
  readonly cubes: ReadonlyMap<string, readonly Match[]>;
}

/** The patterns made so far. */
interface Tally {
  count: number;
  readonly limit: number;
}

class TooMany extends BadValue {}

const RARP = Match.ALL.with('eth_type', EthType.RARP);
const PREREQUISITES = new Map(Object.values(FIELDS).map(({ name }) => [name, prerequisites(name)]));

/**
 * A mapping of fields or an `ovs-ofctl` string. Throws an error that says what is wrong.
 * With `limit`, it gives up before it has made more patterns than that.
 */
export function parseMatch(value: unknown, limit?: number): ParsedMatch {
  const problems: Problem[] = [];
  const parsed = readMatch(value, problems, [], limit);
  if (!parsed) throw new BadValue(problems.map(({ message }) => message).join('\n'));
  return { cubes: parsed.cubes, ports: parsed.ports };
}

/** Gives undefined after adding to `problems`, whose paths start at the match. */
export function readMatch(
  value: unknown,
  problems: Problem[],
  earlier: readonly ListMemo[] = [],
  limit?: number,
): (ParsedMatch & { memo?: ListMemo }) | undefined {
  const terms = termsOf(value, problems);
  let ports = PortSet.ALL;
  let cubes = [Match.ALL];
  let memo: ListMemo | undefined;
  const seen: Term[] = [];
  const tally: Tally = { count: 0, limit: limit ?? MAX_CUBES };
  for (const term of terms.length > 1 ? terms.toSorted((a, b) => turnOf(a) - turnOf(b)) : terms) {
    if (tally.count > tally.limit) break;
    if (limit === undefined) tally.count = 0;
    const known = problems.length;
    let [narrowed, on] = [cubes, ports];
    if (term.key === 'in_port') {
      on = ports.intersect(PortSet.ofRanges(each(term, problems, parsePortRanges)));
    } else if (term.values.length < LONG_LIST) {
      narrowed = each(term, problems, narrower(cubes, term.key, tally));
    } else {
      const context = JSON.stringify([seen.map(({ key, values }) => [key, values]), term.key]);
      const before = earlier.find(
        (other) =>
          other.context === context && term.values.slice(0, LONG_LIST).some((text) => other.cubes.has(text)),
      );
      const narrow = narrower(cubes, term.key, tally, before);
      const given = new Map<string, readonly Match[]>();
      narrowed = each(term, problems, (text) => {
        const results = narrow(text);
        given.set(text, results);
        return results;
      });
      memo = { context, cubes: given };
    }
    if (problems.length > known) continue;
    if (narrowed.length === 0 || on.isEmpty) {
      const others = [...new Set(seen.map(({ label }) => label))].join(' and ');
      const message = `${term.label} contradicts ${others}, so no packet matches; remove one, or write two rules`;
      problems.push({ path: term.path, part: term.path.length > 0 ? 'key' : 'value', message });
      continue;
    }
    [cubes, ports] = [narrowed, on];
    seen.push(term);
  }
  return problems.length > 0 ? undefined : { cubes, ports, memo };
}

/** Protocols come first, since they settle what other keys mean; then short lists before long ones. */
function turnOf({ key, values }: Term): number {
  if (key === 'eth_type' || key === 'dl_type') return -2;
  return key === 'ip_proto' || key === 'nw_proto' ? -1 : values.length;
}

/** Reads each value of the term, and notes those that are bad. */
function each<T>(term: Term, problems: Problem[], read: (text: string) => readonly T[]): T[] {
  const results: T[] = [];
  for (let i = 0; i < term.values.length && problems.length < MAX_PROBLEMS; i++) {
    try {
      for (const result of read(term.values[i]!)) results.push(result);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      problems.push({ path: term.isList ? [...term.path, i] : term.path, message: error.message });
      if (error instanceof TooMany) break;
    }
  }
  return results;
}

/** Cuts the cubes down to one value of the key at a time, so that a new value leaves the rest in order. */
function narrower(
  cubes: readonly Match[],
  key: string,
  tally: Tally,
  memo?: ListMemo,
): (text: string) => readonly Match[] {
  const choices = choicesFor(cubes, key);
  return (text) => {
    const known = memo?.cubes.get(text);
    if (known && (tally.count += known.length) <= tally.limit) return known;
    const results: Match[] = [];
    let patterns: Masked[] = [];
    let width = 0;
    for (const { field, bases } of choices) {
      const { bits } = FIELDS[field];
      if (key === 'ip' && text.includes(':') !== (bits === 128)) continue;
      // A choice that cannot apply is still read if it is the first, so that a bad value is called that.
      if (bases.length === 0 && width !== 0) continue;
      if (bits !== width) patterns = parseFieldValue(key, field, text);
      width = bits;
      tally.count += patterns.length * Math.max(1, bases.length);
      if (tally.count > tally.limit) throw new TooMany(tooMany(tally.limit));
      for (const pattern of patterns) {
        const wanted = fieldCube(field, pattern);
        for (const base of bases) if (base.overlaps(wanted)) results.push(base.overlay(wanted));
      }
    }
    return results;
  };
}

/** For each field that the key may stand for, the cubes that can carry it, with its prerequisites added. */
function choicesFor(cubes: readonly Match[], key: string): { field: FieldName; bases: Match[] }[] {
  const { fields, ifNamed = [] } = MEANINGS.get(key)!;
  return [...fields, ...ifNamed].map((field) => {
    const bases: Match[] = [];
    for (const cube of cubes) {
      if (field.startsWith('arp_') && RARP.covers(cube)) bases.push(cube);
      for (const needed of PREREQUISITES.get(field)!) {
        if (needed.covers(cube)) bases.push(cube);
        else if (fields.includes(field) && needed.overlaps(cube)) {
          bases.push(cube.covers(needed) ? needed : cube.overlay(needed));
        }
      }
    }
    return { field, bases };
  });
}

const scratch = new Match();

/** Valid until the next call. */
function fieldCube(field: FieldName, { value, mask }: Masked): Match {
  const { word, offset, bits } = FIELDS[field];
  if (offset + bits > 32) return Match.ALL.with(field, value, mask);
  const shift = 32 - offset - bits;
  scratch.clear();
  scratch.put(word, Number(value) << shift, Number(mask) << shift);
  return scratch;
}

/**
 * One packet, as an `ovs-ofctl` string or a mapping. Fields that are left out are zero, and the port is 1.
 * Where the protocol is open, it is the first that fits: IPv4 before ARP and IPv6, TCP before UDP.
 */
export function parsePacket(text: unknown): PacketKey {
  const several = (key: string) => new BadValue(`${key} stands for several values; a packet has just one`);
  const terms = termsOf(text, []);
  // Each field by itself first, since ranges in several multiply.
  for (const { key, values } of terms) {
    const { fields } = MEANINGS.get(key)!;
    if (['mac', 'ip', 'tcp_port', 'udp_port'].includes(key)) {
      throw new BadValue(
        `${key} means source or destination; for a packet, use ${fields[0]} or ${fields[1]}`,
      );
    }
    const field = fields[0]!;
    const patterns = key === 'in_port' ? [] : parseFieldValue(key, field, values[0]!);
    const masked = patterns.some(({ mask }) => mask !== FIELDS[field].ones);
    if (masked || patterns.length > 1 || values.length > 1) throw several(key);
  }
  const { cubes, ports } = parseMatch(text, MAX_REQUEST_CUBES);
  if (terms.some(({ key }) => key === 'in_port') && ports.size > 1) throw several('in_port');
  const key = newPacketKey().map((_, word) => cubes[0]!.valueAt(word));
  key[FIELDS.in_port.word] = ports.isAll ? 1 : ports.prefixValue;
  return key;
}
