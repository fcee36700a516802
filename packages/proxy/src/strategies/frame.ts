import type { Match } from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';
import type { Scope } from '../flows/scope.ts';
import type { Entries, Entry } from './entry.ts';
import { Flat } from './flat.ts';
import type { Layout } from './layout.ts';
import type { Strategy } from './strategy.ts';

interface Built {
  readonly style: string;
  readonly position: number;
  readonly ports: PortSet;
  readonly entries: readonly Entry[];
  readonly software: Match | undefined;
}

/** The proxy's own entries, which keep slices apart. Zones that did not change are not built again. */
export class Frame {
  entries: Entries = new Map();
  /** Packets that the switch cannot classify, which the proxy forwards itself. */
  software: readonly Match[] = [];
  readonly #strategy: Strategy;
  #built = new Map<Match, Built>();
  #from: { layout: Layout; styles: string } | undefined;

  constructor(strategy: Strategy) {
    this.#strategy = strategy;
  }

  build(layout: Layout, scopes: ReadonlyMap<string, Scope>, ports: readonly number[]): void {
    const strategy = this.#strategy;
    if (layout.depth > strategy.maxDepth) {
      throw new Error(
        `the slices overlap ${layout.depth} deep; ${strategy.name} can order ${strategy.maxDepth}`,
      );
    }
    const watched = [...layout.ownership.shares.values()].some((share) => share.reads);
    const shared = `${watched} ${layout.bandSize} ${layout.followsPorts ? ports.join() : ''}`;
    const styles = new Map([...scopes].map(([name, scope]) => [name, `${shared} ${styleOf(scope)}`]));
    const from = { layout, styles: [shared, ...styles.values()].join() };
    if (this.#from?.layout === layout && this.#from.styles === from.styles) return;
    this.#from = from;
    const entries: Entries = new Map(strategy.base(watched).map((entry) => [entry.key, entry]));
    const software = new Map<string, Match>();
    const built = new Map<Match, Built>();
    for (const entry of layout.ownership.entries) {
      const style = entry.owner ? styles.get(entry.owner.name)! : shared;
      const position = 2 * layout.levels[entry.index]! + layout.guarded[entry.index]!;
      let zone = this.#built.get(entry.cube);
      if (zone?.style !== style || zone.position !== position || !zone.ports.equals(entry.ports)) {
        const owner = entry.owner && scopes.get(entry.owner.name);
        zone = {
          style,
          position,
          ports: entry.ports,
          entries: strategy.zone({ entry, layout, owner, ports, watched }),
          software: strategy instanceof Flat ? strategy.softwareCube(entry) : undefined,
        };
      }
      built.set(entry.cube, zone);
      for (const own of zone.entries) entries.set(own.key, own);
      if (zone.software) software.set(zone.software.id(), zone.software);
    }
    this.entries = entries;
    this.software = [...software.values()];
    this.#built = built;
  }
}

/** All that a zone's entries take from their owner. */
function styleOf({ id, queue, mark, rateMeter, newFlowMeter, deaf }: Scope): string {
  return JSON.stringify([id, queue, mark, rateMeter, newFlowMeter, deaf]);
}
