import { ALL_TABLES } from '@flowprism/openflow';
import type { TableFeatures, TableProperty } from '@flowprism/openflow';

/** The properties that were last seen for each table id. Switches of one make share them: they are 500 kB in Open vSwitch. */
const latest = new Map<number, readonly TableProperty[]>();

/** Adds a part of the switch's table features to those that are known, in the order of their ids. */
export function withTables(known: readonly TableFeatures[], part: readonly TableFeatures[]): TableFeatures[] {
  const tables = new Map(known.map((table) => [table.tableId, table]));
  for (const table of part) {
    if (table.tableId === ALL_TABLES) continue;
    const seen = latest.get(table.tableId);
    const properties = seen && alike(seen, table.properties) ? seen : table.properties;
    latest.set(table.tableId, properties);
    tables.set(table.tableId, { ...table, properties });
  }
  return [...tables.values()].sort((a, b) => a.tableId - b.tableId);
}

function alike(some: readonly TableProperty[], others: readonly TableProperty[]): boolean {
  const same = ({ type, ids }: TableProperty, other: TableProperty) =>
    type === other.type && ids.length === other.ids.length && ids.every((id, at) => id === other.ids[at]);
  return some.length === others.length && some.every((property, at) => same(property, others[at]!));
}
