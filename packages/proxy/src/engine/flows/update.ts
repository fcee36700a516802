import type { Assignment } from '../datapath/datapath.ts';
import { Layout } from '../strategies/layout.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import { stagesUp } from '../strategies/stages.ts';
import { noContents, steps } from '../strategies/transition.ts';
import type { Contents } from '../strategies/transition.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { forEach } from '../work.ts';
import type { Work } from '../work.ts';
import type { FlowSwitch } from './flow-switch.ts';
import { reapply } from './reapply.ts';
import { SliceTables } from './slice-tables.ts';

interface Change {
  readonly tables: SliceTables;
  readonly policy: SlicePolicy;
  readonly held: Contents;
  readonly isNew: boolean;
}

/** A slice with more entries than this changes its levels apart from the others. */
const LARGE = 500;

/** As `Driver.update`, for a switch that has been recovered. */
export function* update(
  flowSwitch: FlowSwitch,
  virtuals: ReadonlyMap<string, VirtualSwitch>,
  change: () => void,
  applied?: () => void,
  next?: Assignment,
): Work {
  const { datapath } = flowSwitch;
  const present = () => ({
    ownership: datapath.ownership,
    settings: datapath.settings,
    sliceId: (name: string) => virtuals.get(name)!.id,
  });
  function* moveTo(stage: Layout): Work {
    yield* flowSwitch.prepare(present(), virtuals, stage);
    flowSwitch.stage = stage;
    yield* beginUpdate(flowSwitch, [...virtuals.values()]);
  }
  const { rising, sinking } = yield* stagesFor(flowSwitch, next?.ownership);
  for (const stage of rising) yield* moveTo(stage);
  const first = sinking.pop();
  if (next && (first || rising.length > 0)) yield* flowSwitch.prepare(next, virtuals, first);
  change();
  flowSwitch.stage = first;
  // A new policy has been prepared for, and its slices cannot wait for their tables.
  if (datapath.ownership === flowSwitch.layout.ownership) yield* flowSwitch.prepare(present(), virtuals);
  const transition = beginUpdate(flowSwitch, [...virtuals.values()]);
  applied?.();
  yield* transition;
  for (const stage of first ? [...sinking.reverse(), Layout.of(datapath.ownership)] : [])
    yield* moveTo(stage);
  flowSwitch.stage = undefined;
}

function* stagesFor({ flat, layout, slices }: FlowSwitch, next = layout.ownership) {
  const all = [...slices.values()];
  const large = new Set(all.filter(({ used }) => used > LARGE).map(({ virtual }) => virtual.name));
  if (!flat || next === layout.ownership || large.size === 0) return { rising: [], sinking: [] };
  const isLarge = (name: string) => large.has(name);
  // A slice that is removed must not go on meanwhile.
  const leaves = all.some(({ virtual }) => !next.shares.has(virtual.name));
  const rising = leaves ? [] : yield* stagesUp(layout, Layout.of(next), isLarge);
  return { rising, sinking: yield* stagesUp(Layout.of(next), layout, isLarge) };
}

/** Takes on the present policy and ports, freezes all slices, and gives the work of taking the switch there. */
function beginUpdate(flowSwitch: FlowSwitch, virtuals: readonly VirtualSwitch[]): Work {
  const { slices, datapath, layout } = flowSwitch;
  flowSwitch.handingOver = datapath.ownership !== layout.ownership;
  if (flowSwitch.nextLayout !== layout) flowSwitch.dropRules.lift();
  const leaving = [...slices.values()].filter(({ virtual }) => !virtuals.includes(virtual));
  for (const { virtual } of leaving) {
    virtual.transactions.adopt(undefined);
    slices.delete(virtual.id);
  }
  const changes = virtuals.map((virtual): Change => {
    const known = slices.get(virtual.id);
    const [tables, held] = [known ?? new SliceTables(virtual, flowSwitch), noContents()];
    if (known) known.fixedContents(held);
    else tables.rules.ownJournal();
    slices.set(virtual.id, tables);
    virtual.frozen = true;
    return { tables, policy: known ? known.presentPolicy() : tables.policy, held, isNew: !known };
  });
  if (leaving.length > 0) datapath.journal.keepOnly(new Set(slices.keys()));
  flowSwitch.followPolicy(changes.map(({ policy }) => policy));
  return finishUpdate(
    flowSwitch,
    layout,
    changes.sort((a, b) => a.tables.used - b.tables.used),
    leaving,
  );
}

/** One ordered transition. A slice goes on as soon as it is known that neither its entries nor its zones move. */
function* finishUpdate(
  flowSwitch: FlowSwitch,
  old: Layout,
  changes: readonly Change[],
  leaving: readonly SliceTables[],
): Work {
  const { flat, layout, own, meterIds } = flowSwitch;
  const [before, after] = [noContents(), noContents()];
  const comparison = flat && layout !== old ? yield* layout.compare(old) : undefined;
  for (const { tables, policy, held, isNew } of changes) {
    const wanted = noContents();
    const displaced =
      isNew || comparison?.gainers.has(tables.virtual.name) || (flat && layout.bandSize !== old.bandSize);
    const moved = comparison?.disturbed.has(tables.virtual.name) ? comparison.moved : [];
    yield* reapply(tables, policy, moved, held, wanted);
    const same =
      held.entries.size + wanted.entries.size === 0 && (yield* steps(held, wanted)).phases.length === 0;
    if (same && !displaced) tables.thaw();
    if (!same)
      for (const [into, from] of [[before, held] as const, [after, wanted] as const])
        yield* merge(into, from);
  }
  for (const tables of leaving) yield* tables.contents(before);
  yield* flowSwitch.transit(yield* own.steps(before, after));
  for (const id of before.meters.keys()) if (!after.meters.has(id)) meterIds.delete(id);
  flowSwitch.handingOver = false;
  for (const { tables } of changes) if (tables.virtual.frozen) tables.thaw();
}

function* merge(into: Contents, { entries, groups, meters }: Contents): Work {
  yield* forEach(entries, ([key, entry]) => into.entries.set(key, entry));
  for (const [id, group] of groups) into.groups.set(id, group);
  for (const [id, meter] of meters) into.meters.set(id, meter);
}
