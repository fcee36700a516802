import { formatInstructions } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { addressOf, entryKey } from '../strategies/entry.ts';
import type { Entry, Reported } from '../strategies/entry.ts';

/** An entry that the switch should hold. The proxy's own have no `holder`, nor has one that waits to be removed. */
export interface Expected {
  readonly entry: Entry;
  readonly holder?: { readonly tables: SliceTables; readonly id: number };
}

/** What the proxy has put at this table, priority and match, whatever cookie is there now. */
export function expectedAt(flowSwitch: FlowSwitch, at: Reported, key = entryKey(at)): Expected | undefined {
  const own = flowSwitch.own.entries.get(key);
  if (own) return { entry: own };
  const address = addressOf(flowSwitch.flat ? at : { ...at, cookie: 0n });
  const likely = flowSwitch.tablesOf(address);
  // On flat only the cookie names the slice, and someone may have overwritten it.
  for (const tables of [
    ...(likely ? [likely] : []),
    ...(flowSwitch.flat ? flowSwitch.slices.values() : []),
  ]) {
    const { entries, flows, rules } = tables;
    const place = entries.placeOf(address);
    if (place)
      return {
        entry: entries.entry(place.before, place),
        holder: { tables, id: rules.store.id(place.before) },
      };
    const other = flows.missEntry?.key === key ? flows.missEntry : flows.lingering.get(key);
    if (other) return { entry: other };
  }
  return undefined;
}

/** What an entry does, and for how long. A hard timeout runs down, so only its presence counts. */
export function behaviourOf(entry: Entry | FlowStats): string {
  const unread = 'opaque' in entry ? ' and more' : '';
  const { instructions } = entry;
  // Writing no actions does nothing, and switches leave it out.
  const text = formatInstructions(
    instructions.write?.length === 0 ? { ...instructions, write: undefined } : instructions,
  );
  return `${entry.idleTimeout} ${entry.hardTimeout > 0} ${text}${unread}`;
}

/** Whether the proxy expects the same as it did. */
export function unchanged(then: Expected | undefined, now: Expected | undefined): boolean {
  if (!then || !now) return then === now;
  const [a, b] = [then.entry, now.entry];
  return a.generation === b.generation && a.cookie === b.cookie && behaviourOf(a) === behaviourOf(b);
}
