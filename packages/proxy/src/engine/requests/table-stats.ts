/** What a guest is told of its tables. The switch's own table counters cover every slice, so they are not shown. */
import { ActionType13, InstructionType, OF10, oxmHeader, TablePropertyType } from '@flowprism/openflow';
import type { FieldName, TableFeatures, TableProperty, TableStats, Version } from '@flowprism/openflow';
import { GUEST_METADATA } from '../strategies/pipeline.ts';
import type { SwitchTable } from '../strategies/switch-table.ts';
import type { SliceTables } from '../flows/slice-tables.ts';

const ALL_WILDCARDS_10 = 0x3fffff;
const { INSTRUCTIONS, NEXT_TABLES, APPLY_ACTIONS, APPLY_SETFIELD, MATCH, WILDCARDS } = TablePropertyType;

export function tableStats(tables: SliceTables, version: Version): TableStats[] {
  const { size, sizes } = tables.rules.store;
  const active =
    version === OF10 ? [size] : Array.from({ length: tables.strategy.tables }, (_, id) => sizes[id] ?? 0);
  const common = { lookups: 0n, matched: 0n, wildcards: ALL_WILDCARDS_10, maxEntries: tables.policy.quota };
  return active.map((count, tableId) => ({ ...common, tableId, name: `table${tableId}`, active: count }));
}

export function tableFeatures(tables: SliceTables): TableFeatures[] {
  const { strategy, flat } = tables;
  const metadata = flat ? -1n : GUEST_METADATA;
  return Array.from({ length: strategy.tables }, (_, tableId) => {
    const table = strategy.table(tableId);
    const real = table.features;
    const later = Array.from({ length: strategy.tables - tableId - 1 }, (_, step) => tableId + 1 + step);
    // Each even property has an odd twin for the table-miss rule.
    const properties = (real?.properties.length ? real.properties : propertiesOf(table)).map(
      ({ type, ids }): TableProperty => {
        if ((type & ~1) === NEXT_TABLES) {
          const reached = new Set(real?.properties.length ? ids.map((id) => strategy.guestTable(id)) : later);
          return { type, ids: later.filter((id) => reached.has(id)) };
        }
        if ((type & ~1) !== INSTRUCTIONS || later.length > 0) return { type, ids };
        return { type, ids: ids.filter((id) => id !== InstructionType.goto) };
      },
    );
    return {
      tableId,
      name: `table${tableId}`,
      metadataMatch: (real?.metadataMatch ?? 0n) & metadata,
      metadataWrite: (real?.metadataWrite ?? 0n) & metadata,
      config: 0,
      maxEntries: Math.min(real?.maxEntries ?? Infinity, tables.policy.quota),
      properties,
    };
  });
}

const headers = (names: string, has: (name: FieldName) => boolean) =>
  (names.split(' ') as FieldName[]).filter(has).map((name) => oxmHeader(name, false));
const SETTABLE =
  'eth_dst eth_src vlan_vid vlan_pcp ip_dscp ipv4_src ipv4_dst tcp_src tcp_dst udp_src udp_dst';
const MATCHABLE = `in_port eth_type ip_proto icmpv4_type icmpv4_code arp_op arp_spa arp_tpa ${SETTABLE}`;

/** For a switch that does not describe its tables: what it can do of OpenFlow 1.0. */
function propertiesOf({ abilities, dialect }: SwitchTable): TableProperty[] {
  const actions = (['output', 'pushVlan', 'popVlan'] as const).filter((name) => abilities.applies(name));
  const matchable = headers(MATCHABLE, (name) => dialect.has(name));
  return [
    { type: INSTRUCTIONS, ids: [InstructionType.goto, InstructionType.apply, InstructionType.write] },
    { type: NEXT_TABLES, ids: [] },
    { type: APPLY_ACTIONS, ids: [...actions.map((name) => ActionType13[name]), ActionType13.setField] },
    { type: MATCH, ids: matchable },
    { type: WILDCARDS, ids: matchable },
    { type: APPLY_SETFIELD, ids: headers(SETTABLE, (name) => abilities.applies(name)) },
  ];
}
