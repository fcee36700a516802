import { randomInt } from 'node:crypto';
import type { Match } from '@flowprism/openflow';

/** Unknown to guests, so that they cannot aim their rules at one bucket. */
export const SEED = randomInt(2 ** 30) | 1;

export function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x85ebca6b);
  return product ^ (product >>> 15);
}

/** Of a match, and a number that says where it stands. */
export function hashOf(position: number, { bits, span }: Match): number {
  let hash = Math.imul(SEED ^ position, 0x9e3779b1);
  for (let i = 0; i < 2 * span; i += 2) hash = mix(hash, bits[i]! ^ Math.imul(bits[i + 1]!, SEED));
  hash = Math.imul(hash, 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}
