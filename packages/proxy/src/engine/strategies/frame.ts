import type { Match } from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';
import { Unservable } from '../datapath/unservable.ts';
import type { Scope } from '../flows/scope.ts';
import type { Entries, Entry } from './entry.ts';
import type { Layout } from './layout.ts';
import type { Strategy, Zone } from './strategy.ts';

interface Built {
  readonly style: string;
  readonly position: number;
  readonly ports: PortSet;
  readonly entries: readonly Entry[];
  readonly software: Match | undefined;
}

interface Plan {
  readonly entries: Entries;
  readonly software: readonly Match[];
  readonly punts: readonly Match[];
  readonly zones: ReadonlyMap<Match, Built>;
}

/** Switches of one kind under one policy share a plan. A layout keeps this many of the latest. */
const PLANS_KEPT = 8;
const plans = new WeakMap<Layout, Map<string, Plan>>();

/** The proxy's own entries, which keep slices apart. Zones that did not change are not built again. */
export class Frame {
  /** Other switches may have the same map. */
  entries: ReadonlyMap<string, Entry> = new Map();
  /** Packets that the switch cannot classify, which the proxy forwards itself. */
  software: readonly Match[] = [];
  /** Those of them that an entry above all rules sends to the proxy. The others come as misses, if no rule takes them. */
  punts: readonly Match[] = [];
  readonly #strategy: Strategy;
  readonly #kind: string;
  #zones: Plan['zones'] = new Map();
  #from: { layout: Layout; styles: string } | undefined;

  constructor(strategy: Strategy) {
    const { name, first } = strategy;
    this.#strategy = strategy;
    this.#kind = `${name} ${first.id} ${strategy.table(0).id} ${first.dialect.name}`;
  }

  build(layout: Layout, scopes: ReadonlyMap<string, Scope>, ports: readonly number[]): void {
    const strategy = this.#strategy;
    if (layout.depth > strategy.maxDepth) {
      throw new Unservable(
        `the slices overlap ${layout.depth} deep; ${strategy.name} can order ${strategy.maxDepth}`,
      );
    }
    const watched = [...layout.ownership.shares.values()].some((share) => share.reads);
    const shared = `${this.#kind} ${watched} ${layout.bandSize} ${layout.followsPorts ? ports.join() : ''}`;
    const styles = new Map([...scopes].map(([name, scope]) => [name, `${shared} ${styleOf(scope)}`]));
    const from = { layout, styles: [shared, ...styles].join() };
    if (this.#from?.layout === layout && this.#from.styles === from.styles) return;
    this.#from = from;

    const known = plans.get(layout) ?? new Map<string, Plan>();
    const styleOfOwner = (name?: string) => (name === undefined ? shared : styles.get(name)!);
    const plan = known.get(from.styles) ?? this.#plan({ layout, ports, watched }, scopes, styleOfOwner);
    plans.set(layout, known.set(from.styles, plan));
    if (known.size > PLANS_KEPT) known.delete(known.keys().next().value!);
    ({ entries: this.entries, software: this.software, punts: this.punts, zones: this.#zones } = plan);
  }

  #plan(
    { layout, ports, watched }: Pick<Zone, 'layout' | 'ports' | 'watched'>,
    scopes: ReadonlyMap<string, Scope>,
    styleOfOwner: (name?: string) => string,
  ): Plan {
    const strategy = this.#strategy;
    const entries: Entries = new Map(strategy.base(watched).map((entry) => [entry.key, entry]));
    const software = new Map<string, Match>();
    const punts = new Map<string, Match>();
    const zones = new Map<Match, Built>();
    for (const entry of layout.ownership.entries) {
      const style = styleOfOwner(entry.owner?.name);
      const position = 2 * layout.levels[entry.index]! + layout.guarded[entry.index]!;
      let zone = this.#zones.get(entry.cube);
      if (zone?.style !== style || zone.position !== position || !zone.ports.equals(entry.ports)) {
        const owner = entry.owner && scopes.get(entry.owner.name);
        zone = {
          style,
          position,
          ports: entry.ports,
          entries: strategy.zone({ entry, layout, owner, ports, watched }),
          software: strategy.softwareCube(entry),
        };
      }
      zones.set(entry.cube, zone);
      for (const own of zone.entries) entries.set(own.key, own);
      if (!zone.software) continue;
      software.set(zone.software.id(), zone.software);
      for (const { key, match } of zone.entries) punts.set(key, match);
    }
    return { entries, software: [...software.values()], punts: [...punts.values()], zones };
  }
}

/** All that a zone's entries take from their owner. */
function styleOf({ id, queue, mark, rateMeter, newFlowMeter, deaf, bpdusApart }: Scope): string {
  return JSON.stringify([id, queue, mark, rateMeter, newFlowMeter, deaf, bpdusApart]);
}
