/** What a guest is told of its tables. The switch's own table counters cover every slice, so they are not shown. */
import { ActionType13, InstructionType, OF10, oxmHeader, TablePropertyType } from '@flowprism/openflow';
import type { FieldName, TableFeatures, TableProperty, TableStats, Version } from '@flowprism/openflow';
import { GUEST_METADATA } from '../strategies/pipeline.ts';
import type { Tenant } from './tenant.ts';

const ALL_WILDCARDS_10 = 0x3fffff;
const { INSTRUCTIONS, NEXT_TABLES, APPLY_ACTIONS, APPLY_SETFIELD, MATCH, WILDCARDS } = TablePropertyType;

export function tableStats(tenant: Tenant, version: Version): TableStats[] {
  const { store } = tenant.book;
  const active = new Array<number>(version === OF10 ? 1 : tenant.driver.strategy.tables).fill(0);
  for (const ref of store.scan(() => true)) active[version === OF10 ? 0 : store.tableId(ref)]!++;
  const common = { lookups: 0n, matched: 0n, wildcards: ALL_WILDCARDS_10, maxEntries: tenant.quota };
  return active.map((count, tableId) => ({ ...common, tableId, name: `table${tableId}`, active: count }));
}

export function tableFeatures(tenant: Tenant): TableFeatures[] {
  const { driver, datapath } = tenant;
  const { tables } = driver.strategy;
  const real = datapath.facts.tables[driver.flat ? 0 : 1];
  const metadata = driver.flat ? -1n : GUEST_METADATA;
  return Array.from({ length: tables }, (_, tableId) => {
    const later = Array.from({ length: tables - tableId - 1 }, (_, step) => tableId + 1 + step);
    // Each even property has an odd twin for the table-miss rule.
    const properties = (real?.properties ?? PROPERTIES_10).map(({ type, ids }): TableProperty => {
      if ((type & ~1) === NEXT_TABLES) return { type, ids: later };
      if ((type & ~1) !== INSTRUCTIONS || later.length > 0) return { type, ids };
      return { type, ids: ids.filter((id) => id !== InstructionType.goto) };
    });
    return {
      tableId,
      name: `table${tableId}`,
      metadataMatch: (real?.metadataMatch ?? 0n) & metadata,
      metadataWrite: (real?.metadataWrite ?? 0n) & metadata,
      config: 0,
      maxEntries: Math.min(real?.maxEntries ?? Infinity, tenant.quota),
      properties,
    };
  });
}

const headers = (names: string) => names.split(' ').map((name) => oxmHeader(name as FieldName, false));
const SETTABLE =
  'eth_dst eth_src vlan_vid vlan_pcp ip_dscp ipv4_src ipv4_dst tcp_src tcp_dst udp_src udp_dst';
const MATCHABLE = `in_port eth_type ip_proto icmpv4_type icmpv4_code arp_op arp_spa arp_tpa ${SETTABLE}`;

/** For a switch that does not describe its tables: what OpenFlow 1.0 can do. */
const PROPERTIES_10: readonly TableProperty[] = [
  { type: INSTRUCTIONS, ids: [InstructionType.apply, InstructionType.write] },
  { type: NEXT_TABLES, ids: [] },
  {
    type: APPLY_ACTIONS,
    ids: [ActionType13.output, ActionType13.pushVlan, ActionType13.popVlan, ActionType13.setField],
  },
  { type: MATCH, ids: headers(MATCHABLE) },
  { type: WILDCARDS, ids: headers(MATCHABLE) },
  { type: APPLY_SETFIELD, ids: headers(SETTABLE) },
];
