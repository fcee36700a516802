import type { FlowStats, Match } from '@flowprism/openflow';
import { Unservable } from '../../refusal.ts';
import { finish, STRIDE } from '../../work.ts';
import type { Work } from '../../work.ts';
import { OWN_COOKIE, ownEntry } from '../entry.ts';
import { changeOf, stepsWith } from './change.ts';
import type { OwnChange } from './change.ts';
import type { Layout } from '../layout.ts';
import { EntrySet, RECORDS_PER_STEP } from './entry-set.ts';
import type { Owner, Strategy } from '../strategy.ts';
import type { Contents, LazySteps } from '../transition.ts';

/** All that the entries follow from. */
interface Design {
  readonly layout: Layout;
  readonly owners: ReadonlyMap<string, Owner>;
  readonly ports: readonly number[];
  readonly watched: boolean;
  /** By owner, what its zones' entries depend on besides their place in the list. */
  readonly styles: ReadonlyMap<string | undefined, string>;
  readonly key: string;
}

interface Plan extends Design {
  readonly entries: EntrySet;
  /** By zone, its first record; and the end of the last. */
  readonly starts: Int32Array;
  /** By zone, whether the switch cannot hold it. */
  readonly inSoftware: Uint8Array;
  readonly software: readonly Match[];
  readonly punts: readonly Match[];
}

/** Switches of one kind under one policy share a plan. A layout keeps this many of the latest. */
const PLANS_KEPT = 8;
/** So many of its own entries in a switch's listing are left for the caller to look at. */
const LISTED_IN_FULL = 256;
const plans = new WeakMap<Layout, Map<string, Plan>>();

/** The proxy's own entries, which keep slices apart. Zones that did not change are not built again. */
export class OwnEntries {
  /** Other switches may have the same. */
  entries: EntrySet;
  /** Packets that the switch cannot classify, which the proxy forwards itself. */
  software: readonly Match[] = [];
  /** Those of them that an entry above all rules sends to the proxy. The others come as misses, if no rule takes them. */
  punts: readonly Match[] = [];
  readonly #strategy: Strategy;
  readonly #kind: string;
  #plan: Plan | undefined;
  /** What the switch has, as of the last `steps` or of its listing. */
  #held: EntrySet;
  #listed = false;
  #prepared: { readonly plan: Plan; readonly change: OwnChange } | undefined;

  constructor(strategy: Strategy) {
    const { name, first } = strategy;
    this.#strategy = strategy;
    this.#kind = `${name} ${first.id} ${strategy.table(0).id} ${first.dialect.name}`;
    this.entries = this.#held = new EntrySet(first.id);
  }

  /** Does ahead the work of `build` and `steps`, which then take no time if given the same. It changes nothing. */
  *prepare(layout: Layout, owners: ReadonlyMap<string, Owner>, ports: readonly number[]): Work {
    if (layout.depth > this.#strategy.maxDepth) return;
    if (this.#plan) yield* layout.compare(this.#plan.layout);
    const plan = yield* this.#planFor(this.#design(layout, owners, ports));
    this.#prepared = { plan, change: yield* this.#changeTo(plan.entries) };
  }

  build(layout: Layout, owners: ReadonlyMap<string, Owner>, ports: readonly number[]): void {
    const strategy = this.#strategy;
    if (layout.depth > strategy.maxDepth) {
      throw new Unservable(
        `the slices overlap ${layout.depth} deep; ${strategy.name} can order ${strategy.maxDepth}`,
      );
    }
    this.#plan = finish(this.#planFor(this.#design(layout, owners, ports)));
    ({ entries: this.entries, software: this.software, punts: this.punts } = this.#plan);
  }

  /** The steps from `before` to `after`, with those that bring the switch's own entries up to the last `build`. */
  *steps(before: Contents, after: Contents): Work<LazySteps> {
    const change = yield* this.#changeTo(this.entries);
    const listed = this.#listed;
    if (this.#prepared?.plan === this.#plan) this.#prepared = undefined;
    [this.#held, this.#listed] = [this.entries, false];
    return yield* stepsWith(change, before, after, listed);
  }

  /**
   * For the listing of a switch that is being taken over. `isKept` takes the proxy's own entries for itself,
   * once there have been many of those. After `adopt`, `steps` takes the switch to hold them.
   */
  listing(): { isKept(flow: FlowStats): boolean; adopt(): Work } {
    const held = new EntrySet(this.#strategy.first.id);
    let count = 0;
    const isKept = ({ cookie, tableId, priority, match, instructions, ...flow }: FlowStats) => {
      const plain = !flow.opaque && flow.idleTimeout === 0 && flow.hardTimeout === 0;
      if (cookie !== OWN_COOKIE || tableId !== held.tableId || !plain || ++count <= LISTED_IN_FULL)
        return true;
      held.add(ownEntry(tableId, priority, match, instructions));
      return false;
    };
    return { isKept, adopt: () => this.#adopt(held) };
  }

  *#adopt(held: EntrySet): Work {
    if (held.length > 0) this.#held = yield* held.seal();
    this.#listed = true;
  }

  *#changeTo(entries: EntrySet): Work<OwnChange> {
    const known = this.#prepared?.change;
    return known?.from === this.#held && known.to === entries ? known : yield* changeOf(this.#held, entries);
  }

  #design(layout: Layout, owners: ReadonlyMap<string, Owner>, ports: readonly number[]): Design {
    const watched = [...layout.ownership.shares.values()].some((share) => share.reads);
    const shared = `${this.#kind} ${watched} ${layout.bandSize} ${layout.followsPorts ? ports.join() : ''}`;
    const styles = new Map<string | undefined, string>([[undefined, shared]]);
    const own = new Map<string, Owner>();
    for (const name of layout.ownership.shares.keys()) {
      const { id, queue, mark, rateMeter, newFlowMeter, deaf, bpdusApart } = owners.get(name)!;
      own.set(name, { id, queue, mark, rateMeter, newFlowMeter, deaf, bpdusApart });
      styles.set(name, `${shared} ${JSON.stringify(own.get(name))}`);
    }
    return { layout, owners: own, ports, watched, styles, key: [...styles].join() };
  }

  *#planFor(design: Design): Work<Plan> {
    const { layout, key } = design;
    const own = [this.#plan, this.#prepared?.plan].find(
      (plan) => plan?.layout === layout && plan.key === key,
    );
    const plan = own ?? plans.get(layout)?.get(key) ?? (yield* draw(this.#strategy, design, this.#plan));
    const known = plans.get(layout) ?? new Map<string, Plan>();
    plans.set(layout, known.set(key, plan));
    if (known.size > PLANS_KEPT) known.delete(known.keys().next().value!);
    return plan;
  }
}

function* draw(strategy: Strategy, design: Design, old: Plan | undefined): Work<Plan> {
  const { layout, owners, ports, watched } = design;
  const { ownership } = layout;
  const entries = new EntrySet(strategy.first.id);
  const [starts, inSoftware] = [new Int32Array(ownership.size + 1), new Uint8Array(ownership.size)];
  const [software, punts] = [new Map<string, Match>(), new Map<string, Match>()];
  const twins = old && (yield* layout.compare(old.layout)).twins;
  // Where a port treats BPDUs apart, a zone's entries depend on the zones above it too.
  const asBefore = new Set(
    [...design.styles]
      .filter(([name, style]) => style === old?.styles.get(name) && !owners.get(name!)?.bpdusApart.length)
      .map(([name]) => name),
  );
  for (const entry of strategy.base(watched)) entries.add(entry);
  let effort = 0;
  for (let index = 0; index < ownership.size; index++) {
    const twin = twins?.[index] ?? -1;
    starts[index] = entries.length;
    if (twin >= 0 && asBefore.has(ownership.ownerAt(index)?.name) && old!.inSoftware[twin] === 0) {
      for (let record = old!.starts[twin]!; record < old!.starts[twin + 1]!; record++)
        entries.copy(old!.entries, record);
      effort += 1 + entries.length - starts[index]!;
    } else {
      const entry = ownership.peek(index);
      const owner = entry.owner && owners.get(entry.owner.name);
      const made = strategy.zone({ entry, layout, owner, ports, watched });
      const wide = strategy.softwareCube(entry);
      for (const own of made) entries.add(own);
      for (const { key, match } of wide ? made : []) punts.set(key, match);
      if (wide) software.set(wide.id(), wide);
      inSoftware[index] = Number(wide !== undefined);
      effort += (RECORDS_PER_STEP / STRIDE) * Math.max(1, made.length);
    }
    if (effort < RECORDS_PER_STEP) continue;
    effort = 0;
    yield;
  }
  starts[ownership.size] = entries.length;
  yield* entries.seal();
  return {
    ...design,
    entries,
    starts,
    inSoftware,
    software: [...software.values()],
    punts: [...punts.values()],
  };
}
