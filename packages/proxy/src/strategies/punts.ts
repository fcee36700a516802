/**
 * A 1.0 switch does not say which entry sent a packet-in. So the proxy must know which packets its own entries
 * take from all rules, to forward them itself, and no rule's entry may get past those.
 */
import { OF10 } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { onPorts } from './layout.ts';
import type { Layout } from './layout.ts';
import type { Strategy } from './strategy.ts';

/** Switches of one dialect share the answers, and a cube keeps its own over a reload. */
const dialects = new Map<
  string,
  { layouts: WeakMap<Layout, readonly Match[]>; cubes: WeakMap<Match, Match | undefined> }
>();

export function puntsOf(strategy: Strategy, layout: Layout, ports: readonly number[]): readonly Match[] {
  const { version, name } = strategy.first.dialect;
  if (version !== OF10) return [];
  if (!dialects.has(name)) dialects.set(name, { layouts: new WeakMap(), cubes: new WeakMap() });
  const { layouts, cubes } = dialects.get(name)!;
  const known = layouts.get(layout);
  if (known) return known;

  const punts = new Map<string, Match>();
  let followsPorts = false;
  for (const entry of layout.ownership.entries) {
    if (!layout.guarded[entry.index]) continue;
    if (!cubes.has(entry.cube)) cubes.set(entry.cube, strategy.softwareCube(entry));
    const cube = cubes.get(entry.cube);
    if (!cube) continue;
    followsPorts = layout.followsPorts;
    for (const match of onPorts(cube, entry.ports, ports)) punts.set(match.id(), match);
  }
  const all = [...punts.values()];
  if (!followsPorts) layouts.set(layout, all);
  return all;
}
