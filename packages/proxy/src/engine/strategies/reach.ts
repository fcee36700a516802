import { Match } from '@flowprism/openflow';
import type { Ownership, OwnershipEntry, Slice } from '@flowprism/policy';
import { hashOf } from '../hash.ts';
import { onPorts } from './layout.ts';
import type { Layout } from './layout.ts';

/** Answers that are remembered, counted by their pieces. */
const MAX_REMEMBERED = 65_536;
const ANSWER_COST = 128;

/** A match's parts in a slice's zones: pairs of a zone's index, and an ingress port or zero for the match's own. */
export interface Pieces {
  length: number;
  readonly pairs: number[];
}

interface Answer {
  readonly examined: Match;
  owns?: boolean;
  pieces?: Pieces;
}

const nearby = new Int32Array(8);
const single: Pieces = { length: 0, pairs: [] };
const examined = new Match();

/**
 * Where matches meet one slice's flowspace. That is plain when the first zone that a match overlaps is the slice's
 * only one. Other answers take a search, and are remembered by the bits that the policy examines.
 */
export class Reach {
  readonly #ownership: Ownership;
  readonly #levels: Int32Array;
  readonly #slice: Slice;
  readonly #ports: readonly number[];
  readonly #answers = new Map<number, Answer>();
  #remembered = 0;

  constructor({ ownership, levels }: Layout, slice: Slice, ports: readonly number[]) {
    this.#ownership = ownership;
    this.#levels = levels;
    this.#slice = slice;
    this.#ports = ports;
  }

  ownsSome(match: Match): boolean {
    if (this.#onlyZone(match)) return true;
    const answer = this.#answer(match);
    return (answer.owns ??= this.#ownership.ownsSome(this.#slice.name, answer.examined));
  }

  /** Less those that another entry makes needless. The result is good until the next call. */
  pieces(match: Match): Pieces {
    const zone = this.#onlyZone(match);
    if (zone && (zone.ports.isAll || match.maskAt(0) !== 0)) {
      single.pairs[0] = zone.index;
      single.pairs[1] = 0;
      single.length = 2;
      return single;
    }
    const answer = this.#answer(match);
    return (answer.pieces ??= this.#search(answer.examined));
  }

  #onlyZone(match: Match): OwnershipEntry | undefined {
    const ownership = this.#ownership;
    const count = ownership.overlappingInto(match, nearby);
    if (count <= 0 || ownership.ownerAt(nearby[0]!) !== this.#slice) return undefined;
    for (let i = 1; i < count; i++) if (ownership.ownerAt(nearby[i]!) === this.#slice) return undefined;
    return ownership.entry(nearby[0]!);
  }

  #answer(match: Match): Answer {
    const mask = this.#ownership.examined;
    examined.clear();
    examined.put(0, match.valueAt(0), match.maskAt(0));
    for (let word = 1; word < mask.span; word++)
      examined.put(word, match.valueAt(word), match.maskAt(word) & mask.maskAt(word));
    const hash = hashOf(0, examined);
    let answer = this.#answers.get(hash);
    if (answer?.examined.equals(examined)) return answer;
    if ((this.#remembered += ANSWER_COST) > MAX_REMEMBERED) {
      this.#answers.clear();
      this.#remembered = 0;
    }
    this.#answers.set(hash, (answer = { examined: examined.clone() }));
    return answer;
  }

  #search(match: Match): Pieces {
    const [ownership, levels] = [this.#ownership, this.#levels];
    const zones = ownership.overlapping(match);
    const last = zones.at(-1);
    const whole =
      last?.owner === this.#slice &&
      last.cube.covers(match) &&
      onPorts(match, last.ports, this.#ports)[0] === match;
    const pairs: number[] = [];
    for (const zone of zones) {
      if (zone.owner !== this.#slice || (whole && zone !== last && levels[zone.index] === levels[last.index]))
        continue;
      const narrowed = match.overlay(zone.cube);
      for (const piece of onPorts(narrowed, zone.ports, this.#ports)) {
        if (zone === zones[0] || (ownership.covering(piece) ?? zone).index >= zone.index)
          pairs.push(zone.index, piece === narrowed ? 0 : piece.valueAt(0));
      }
    }
    this.#remembered += pairs.length;
    return { length: pairs.length, pairs };
  }
}
