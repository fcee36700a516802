import type { Caller, Status } from '@flowprism/proxy/api';
import { search } from './api.ts';
import type { Loading } from './hooks.ts';
import type { Sample } from './usage.ts';

/** What every page is given. */
export interface PageProps {
  readonly me: Caller;
  /** The slice that the page is narrowed to. */
  readonly slice: string | undefined;
  readonly slices: readonly string[];
  readonly status: Status | undefined;
  readonly usage: Loading<readonly Sample[]>;
}

const COLOURS = ['#3b74e6', '#e0762b', '#159a7d', '#a855cf', '#c9a00f', '#1c9fc9', '#d6548f', '#7d8a2c'];

export function colourOf(slices: readonly string[], name: string): string {
  return COLOURS[Math.max(0, slices.indexOf(name)) % COLOURS.length]!;
}

export function linkTo(page: string, slice: string | undefined): string {
  return `#/${page}${search({ slice })}`;
}

/** A datapath id without its leading zeros, an unnamed legacy switch by the end of its address, and any other name as it is. */
export function short(id: string): string {
  return /^[\da-f]{16}$/.test(id)
    ? `0x${id.replace(/^0+(?=.)/, '')}`
    : id.replace(/^legacy-[\da-f]{8}(?=[\da-f]{4}$)/, 'L-');
}
