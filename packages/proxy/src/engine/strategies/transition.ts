/**
 * Takes the switch from one set of entries to another, so that each packet meets either its old fate or
 * its new one. New entries go in from the highest priority down: the first to match a packet is its final
 * one. Old entries then go from the lowest up: a packet's old entry stands until nothing old is beneath it.
 */
import { FlowCommand, FlowFlag, flowMod, ModCommand } from '@flowprism/openflow';
import type { FlowMod, GroupDesc, Message, MeterConfig } from '@flowprism/openflow';
import { isDeepStrictEqual } from 'node:util';
import { finish, forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { fieldsOf, OWN_COOKIE, sameIncarnation, sameInstructions } from './entry.ts';
import type { Entries, Entry } from './entry.ts';

/** A part of what a switch holds. Groups are listed after those that they refer to. */
export interface Contents {
  readonly entries: Entries;
  readonly groups: Map<number, GroupDesc>;
  readonly meters: Map<number, MeterConfig>;
}

export function noContents(): Contents {
  return { entries: new Map(), groups: new Map(), meters: new Map() };
}

export interface Steps<Messages extends Iterable<Iterable<Message>> = readonly (readonly Message[])[]> {
  /** Each is sent only when the switch is done with the one before. */
  readonly phases: Messages;
  readonly removed: ReadonlyMap<string, Entry>;
  /** Guests' entries that an add replaces, and whether the new entry is meant to go on with their counters. */
  readonly overwritten?: readonly (readonly [old: Entry, continued: boolean])[];
}

/** Steps whose messages may be made only as they are sent. */
export type LazySteps = Steps<Iterable<Iterable<Message>>>;

/** For a few entries. */
export function entrySteps(before: Entries, after: Entries): Steps {
  return finish(compare(before, after));
}

function* compare(before: Entries, after: Entries): Work<Steps> {
  const [writes, deletes] = [new Phases(), new Phases()];
  const overwritten: [Entry, boolean][] = [];
  const removed: Entries = new Map();
  yield* forEach(after.values(), (entry) => {
    const old = before.get(entry.key);
    if (old === entry) return;
    if (old && sameIncarnation(old, entry)) {
      if (sameInstructions(old.instructions, entry.instructions)) return;
      const flags = entry.flags & FlowFlag.SEND_FLOW_REM;
      writes.add({ ...command(FlowCommand.MODIFY_STRICT, entry), flags });
    } else if (
      old &&
      entry.generation !== undefined &&
      (old.generation !== undefined || old.cookie === OWN_COOKIE)
    ) {
      const continued = old.generation === entry.generation;
      const flags = (entry.flags & ~FlowFlag.RESET_COUNTS) | (continued ? 0 : FlowFlag.RESET_COUNTS);
      writes.add({ ...command(FlowCommand.ADD, entry), flags });
      if (old.generation !== undefined) overwritten.push([old, continued]);
    } else writes.add(command(FlowCommand.ADD, entry));
  });
  yield* forEach(before.values(), (entry) => {
    if (after.has(entry.key)) return;
    removed.set(entry.key, entry);
    deletes.add(deletion(entry));
  });
  return { phases: [...writes.inOrder().reverse(), ...deletes.inOrder()], removed, overwritten };
}

/** Meters and groups come before the entries that use them, and go after. */
export function* steps(
  before: Contents,
  after: Contents,
): Work<Steps & { readonly last: readonly Message[] }> {
  const { phases, ...ending } = yield* compare(before.entries, after.entries);
  const meters = changes(
    before.meters,
    after.meters,
    (a, b) => a.flags === b.flags && isDeepStrictEqual(a.bands, b.bands),
  );
  const groups = changes(before.groups, after.groups, sameGroup);
  const meterMod = ([verb, meter]: [number, MeterConfig]): Message => ({
    ...meter,
    ...(verb === ModCommand.DELETE && { flags: 0, bands: [] }),
    type: 'meterMod',
    xid: 0,
    command: verb,
  });
  const groupMod = ([verb, group]: [number, GroupDesc]): Message => ({
    ...group,
    ...(verb === ModCommand.DELETE && { buckets: [] }),
    type: 'groupMod',
    xid: 0,
    command: verb,
  });
  const first = [...meters.written.map(meterMod), ...groups.written.map(groupMod)];
  const last = [...groups.deleted.reverse().map(groupMod), ...meters.deleted.map(meterMod)];
  return { phases: [first, ...phases, last].filter((phase) => phase.length > 0), last, ...ending };
}

export function command(verb: number, entry: Entry): FlowMod {
  return flowMod({ command: verb, ...fieldsOf(entry) });
}

export function deletion({ tableId, priority, match }: Entry): FlowMod {
  return flowMod({ command: FlowCommand.DELETE_STRICT, tableId, priority, match });
}

export function positionOf({ tableId, priority }: Pick<Entry, 'tableId' | 'priority'>): number {
  return tableId * 0x10000 + priority;
}

/** Flow-mods by their position. */
class Phases extends Map<number, FlowMod[]> {
  add(mod: FlowMod): void {
    const phase = this.get(positionOf(mod));
    if (phase) phase.push(mod);
    else this.set(positionOf(mod), [mod]);
  }

  /** Earlier tables first, and within a table from the lowest priority up. */
  inOrder(): FlowMod[][] {
    return Array.from(Int32Array.from(this.keys()).sort(), (position) => this.get(position)!);
  }
}

function changes<Item>(
  before: Map<number, Item>,
  after: Map<number, Item>,
  same: (a: Item, b: Item) => boolean,
) {
  const written: [number, Item][] = [];
  for (const [id, item] of after) {
    const old = before.get(id);
    if (!old || !same(old, item)) written.push([old ? ModCommand.MODIFY : ModCommand.ADD, item]);
  }
  const gone = [...before].filter(([id]) => !after.has(id));
  return { written, deleted: gone.map(([, item]): [number, Item] => [ModCommand.DELETE, item]) };
}

function sameGroup(a: GroupDesc, b: GroupDesc): boolean {
  return (
    a.groupType === b.groupType &&
    a.buckets.length === b.buckets.length &&
    a.buckets.every(({ actions, weight, watchPort, watchGroup }, index) => {
      const other = b.buckets[index]!;
      const sameWatch = watchPort === other.watchPort && watchGroup === other.watchGroup;
      return (
        sameWatch && weight === other.weight && sameInstructions({ apply: actions }, { apply: other.actions })
      );
    })
  );
}
