import { FIELD_LIST, FIELDS, Match, hasPrerequisites, newPacketKey } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { PortSet } from './port-set.ts';

const IN_PORT = FIELDS.in_port.word;

/** The packets that have these headers and came in on one of these ports. `cube` never names `in_port`. */
export interface Region {
  readonly cube: Match;
  readonly ports: PortSet;
}

export function regionOf(match: Match): Region {
  const mask = match.maskAt(IN_PORT);
  if (mask === 0) return { cube: match, ports: PortSet.ALL };
  const ports = mask === -1 ? PortSet.only(match.valueAt(IN_PORT)) : PortSet.ALL;
  return { cube: match.without('in_port'), ports };
}

export function overlaps(a: Region, b: Region): boolean {
  return a.cube.overlaps(b.cube) && a.ports.overlaps(b.ports);
}

export function covers(a: Region, b: Region): boolean {
  return a.cube.covers(b.cube) && a.ports.covers(b.ports);
}

/** Of two regions that overlap. Where one cube lies in the other, the result shares it. */
export function meet(a: Region, b: Region): Region {
  const cube = a.cube.covers(b.cube) ? b.cube : b.cube.covers(a.cube) ? a.cube : a.cube.overlay(b.cube);
  return { cube, ports: a.ports.intersect(b.ports) };
}

/** The smallest cube that holds both. */
export function hull(a: Match, b: Match): Match {
  if (a.covers(b)) return a;
  const result = new Match();
  for (let word = 0; word < a.span; word++) {
    const value = a.valueAt(word);
    result.put(word, value, a.maskAt(word) & b.maskAt(word) & ~(value ^ b.valueAt(word)));
  }
  return result;
}

/** A region as one row of ternary words, in which the ports appear as their common prefix. */
export function valueAt(region: Region, word: number): number {
  return word === IN_PORT ? region.ports.prefixValue : region.cube.valueAt(word);
}

export function maskAt(region: Region, word: number): number {
  return word === IN_PORT ? region.ports.prefixMask : region.cube.maskAt(word);
}

export function countBits(word: number): number {
  let count = word - ((word >>> 1) & 0x55555555);
  count = (count & 0x33333333) + ((count >>> 2) & 0x33333333);
  return Math.imul((count + (count >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** How many bits `cube` fixes that `within` leaves wild. */
export function extraBits(cube: Match, within = Match.ALL): number {
  let count = 0;
  for (let word = 0; word < cube.span; word++) count += countBits(cube.maskAt(word) & ~within.maskAt(word));
  return count;
}

/** One packet of the region, with zeros where it is free and in the fields that its protocol lacks. */
export function packetIn({ cube, ports }: Region): PacketKey {
  let packet = Match.ofKey(newPacketKey()).overlay(cube);
  const { value = 0n, mask = 0n } = cube.get('eth_type') ?? {};
  // Below 0x600 it would be a length.
  if (value < 0x600n) packet = packet.with('eth_type', value | (mask === 0n ? 0x0800n : 0xffffn & ~mask));
  for (const { name } of FIELD_LIST) {
    if (cube.has(name) && !hasPrerequisites(packet, name)) packet = packet.with(name, 0);
  }
  const key = newPacketKey().map((_, word) => packet.valueAt(word));
  const [first = 0, second] = ports;
  // No switch has a port 0.
  key[IN_PORT] = first || (second ?? 0);
  return key;
}
