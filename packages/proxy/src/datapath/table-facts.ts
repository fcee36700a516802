import type { TableFeatures } from '@flowprism/openflow';

/** Adds a part of the switch's table features to those that are known. */
export function withTables(known: readonly TableFeatures[], part: readonly TableFeatures[]): TableFeatures[] {
  return [...known, ...part].slice(0, 2);
}
