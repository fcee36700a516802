import type { Match, PacketKey } from '@flowprism/openflow';
import { mix } from '../hash.ts';
import { MISS_RANK } from './rule.ts';

/** A rule that sends packets to the controller, and so may be why a packet-in came. */
export interface Cause {
  readonly id: number;
  readonly tableId: number;
  readonly rank: number;
  /** The packets as they look when they are sent. */
  readonly match: Match;
  readonly maxLen: number;
  readonly cookieHigh: number;
  readonly cookieLow: number;
  /** The rule is too slow for the hardware: the proxy forwards its packets. */
  readonly punted: boolean;
}

interface Shape {
  readonly masks: readonly number[];
  readonly buckets: Map<number, Cause[]>;
}

/**
 * Finds the rule behind a packet-in. The switch cannot say: 1.0 has no cookie there, and a guest's
 * table-miss rule is an ordinary entry to it. Rules with the same mask share a hash table.
 */
export class Causes {
  /** The first table's table-miss rule, if it sends to the controller. */
  tableMiss: Cause | undefined;
  #shapes: Shape[] = [];
  readonly #byRule = new Map<number, readonly Cause[]>();

  /** Replaces the causes of one rule. */
  set(id: number, causes: readonly Cause[]): void {
    this.forget(id);
    for (const cause of causes) this.#update(cause, (list) => [...list, cause]);
    if (causes[0]?.rank === MISS_RANK && causes[0].tableId === 0) this.tableMiss = causes[0];
    this.#byRule.set(id, causes);
  }

  forget(id: number): void {
    const causes = this.#byRule.get(id);
    if (!causes) return;
    for (const cause of causes) this.#update(cause, (list) => list.filter((other) => other !== cause));
    if (this.tableMiss?.id === id) this.tableMiss = undefined;
    this.#byRule.delete(id);
  }

  of(id: number): Cause | undefined {
    return this.#byRule.get(id)?.[0];
  }

  find(tableId: number, key: PacketKey, cookie?: Pick<Cause, 'cookieHigh' | 'cookieLow'>): Cause | undefined {
    let best: Cause | undefined;
    for (let i = 0; i < this.#shapes.length; i++) {
      const { masks, buckets } = this.#shapes[i]!;
      let hash = 0;
      for (let word = 0; word < masks.length; word++) hash = mix(hash, key[word]! & masks[word]!);
      const causes = buckets.get(hash);
      for (let j = 0; causes !== undefined && j < causes.length; j++) {
        const cause = causes[j]!;
        if (cookie && (cause.cookieLow !== cookie.cookieLow || cause.cookieHigh !== cookie.cookieHigh))
          continue;
        if (cause.tableId === tableId && cause.rank > (best?.rank ?? -1) && cause.match.matches(key))
          best = cause;
      }
    }
    return best;
  }

  #update({ match }: Cause, change: (list: Cause[]) => Cause[]): void {
    const fits = ({ masks }: Shape) =>
      masks.length === match.span && masks.every((mask, word) => mask === match.maskAt(word));
    let shape = this.#shapes.find(fits);
    if (!shape) {
      const masks = Array.from({ length: match.span }, (_, word) => match.maskAt(word));
      this.#shapes.push((shape = { masks, buckets: new Map() }));
    }
    const hash = shape.masks.reduce((sum, _, word) => mix(sum, match.valueAt(word)), 0);
    const list = change(shape.buckets.get(hash) ?? []);
    if (list.length > 0) shape.buckets.set(hash, list);
    else shape.buckets.delete(hash);
    if (shape.buckets.size === 0) this.#shapes = this.#shapes.filter((other) => other !== shape);
  }
}
