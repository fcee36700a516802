import type { Layout } from '../strategies/layout.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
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

/** Takes on the present policy and ports, freezes all slices, and gives the work of taking the switch there. */
export function beginUpdate(flowSwitch: FlowSwitch, virtuals: readonly VirtualSwitch[]): Work {
  const { slices, datapath, layout } = flowSwitch;
  flowSwitch.handingOver = datapath.ownership !== layout.ownership;
  if (flowSwitch.handingOver) flowSwitch.dropRules.lift();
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
