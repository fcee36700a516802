import type { Measures } from '../measures.ts';
import type { PlanStrategy } from '../strategies.ts';

export const MEASURE_NAMES: readonly (readonly [keyof Measures, string])[] = [
  ['pathSuccess', 'Path-update success'],
  ['usableLinks', 'Usable links'],
  ['controllableSwitches', 'Controllable switches'],
];

export const STRATEGY_NAMES: Record<PlanStrategy, string> = {
  optimised: 'optimised',
  degree: 'by degree',
  random: 'random',
};

/** Rounding never makes "nearly all" read as 100%. */
export function percent(share: number): string {
  return share === 1 ? '100%' : `${Math.min(share * 100, 99.9).toFixed(1)}%`;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : noun.endsWith('ch') ? 'es' : 's'}`;
}

export function switchName(id: string, label: string | undefined): string {
  return label && label !== id ? `${id} (${label})` : id;
}
