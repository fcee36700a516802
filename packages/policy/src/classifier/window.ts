import { KEY_WORDS } from '@flowprism/openflow';
import { maskAt, valueAt } from '../flowspace/region.ts';
import type { Region } from '../flowspace/region.ts';

/** Neighbouring bits of one word, whose value picks a child of a tree node. */
export interface Window {
  readonly word: number;
  readonly shift: number;
  /** As many low bits as the window is wide. */
  readonly ones: number;
}

const SAMPLE_SIZE = 24;
const MAX_WIDTH = 16;

const seenOne = new Int32Array(KEY_WORDS);
const seenZero = new Int32Array(KEY_WORDS);
const oneCounts = new Int32Array(32);
const zeroCounts = new Int32Array(32);

export function slotOf(region: Region, { word, shift, ones }: Window): number {
  return (valueAt(region, word) >>> shift) & ones;
}

export function wildBitsOf(region: Region, { word, shift, ones }: Window): number {
  return ~(maskAt(region, word) >>> shift) & ones;
}

/** A window that tells many of the regions apart. Undefined when no bit tells any two apart. */
export function chooseWindow(regions: readonly Region[]): Window | undefined {
  // About one slot for each region.
  const width = Math.min(MAX_WIDTH, 32 - Math.clz32(regions.length));
  if (regions.length <= SAMPLE_SIZE) return windowFor(regions, width);
  // Steps of the golden ratio do not fall in with the period of a rule's cubes.
  const sample = Array.from(
    { length: SAMPLE_SIZE },
    (_, i) => regions[Math.floor(((i * 0.618034) % 1) * regions.length)]!,
  );
  return windowFor(sample, width) ?? windowFor(regions, width);
}

function windowFor(regions: readonly Region[], maxWidth: number): Window | undefined {
  seenOne.fill(0);
  seenZero.fill(0);
  for (const region of regions) {
    for (let word = 0; word === 0 || word < region.cube.span; word++) {
      const value = valueAt(region, word);
      seenOne[word]! |= value;
      seenZero[word]! |= maskAt(region, word) & ~value;
    }
  }
  let best: Window | undefined;
  let bestScore = 0;
  for (let word = 0; word < KEY_WORDS; word++) {
    const varying = seenOne[word]! & seenZero[word]!;
    if (varying === 0) continue;
    const window = growWindow(regions, word, varying, maxWidth);
    const score = pairsParted(regions, window);
    if (score > bestScore) [best, bestScore] = [window, score];
  }
  return best;
}

/** Starts at the bit that parts most pairs, and widens while most regions that fix it fix the rest too. */
function growWindow(regions: readonly Region[], word: number, varying: number, maxWidth: number): Window {
  oneCounts.fill(0);
  zeroCounts.fill(0);
  for (const region of regions) {
    const value = valueAt(region, word);
    for (let bits = maskAt(region, word) & varying; bits !== 0; bits &= bits - 1) {
      const bit = 31 - Math.clz32(bits & -bits);
      ((value >>> bit) & 1 ? oneCounts : zeroCounts)[bit]!++;
    }
  }
  let seed = 31;
  for (let bit = 30; bit >= 0; bit--) {
    if (oneCounts[bit]! * zeroCounts[bit]! > oneCounts[seed]! * zeroCounts[seed]!) seed = bit;
  }
  const enough = (oneCounts[seed]! + zeroCounts[seed]!) * 0.6;
  let bits = 1 << seed;
  const widen = (bit: number): boolean => {
    if (bit < 0 || bit > 31 || ((varying >>> bit) & 1) === 0) return false;
    const wider = bits | (1 << bit);
    let fixing = 0;
    for (const region of regions) if ((wider & ~maskAt(region, word)) === 0) fixing++;
    if (fixing >= enough) bits = wider;
    return fixing >= enough;
  };
  // Upwards first: more prefixes fix the higher bits.
  let [low, high] = [seed, seed];
  while (high - low + 1 < maxWidth && widen(high + 1)) high++;
  while (high - low + 1 < maxWidth && widen(low - 1)) low--;
  return { word, shift: low, ones: bits >>> low };
}

/** Of the first few regions, the pairs that differ in the window, plus one so that any window counts. */
function pairsParted(regions: readonly Region[], window: Window): number {
  const slots: number[] = [];
  let pairs = 1;
  for (let i = 0; i < regions.length && i < SAMPLE_SIZE; i++) {
    if (wildBitsOf(regions[i]!, window) !== 0) continue;
    const slot = slotOf(regions[i]!, window);
    for (const other of slots) if (other !== slot) pairs++;
    slots.push(slot);
  }
  return pairs;
}
