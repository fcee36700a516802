/** Which strategy a switch gets, and in which of its tables. */
import { ALL_TABLES, Capability, OF13, TablePropertyType } from '@flowprism/openflow';
import type { SwitchSettings } from '../switch-settings.ts';
import type { SwitchFacts } from '../datapath/facts.ts';
import { Unservable } from '../refusal.ts';
import { propertyOf } from './abilities.ts';
import { Flat } from './flat.ts';
import { Pipeline } from './pipeline.ts';
import type { Precedent } from './precedent.ts';
import type { Strategy } from './strategy.ts';
import { SwitchTable } from './switch-table.ts';

const ID_BITS = 0xffffn << 48n;
const ASKED = 'the settings ask for it';

export interface Choice {
  readonly strategy: Strategy;
  readonly reason: string;
  /** Set if the precedent cannot be followed, though the settings ask for no change: why not. */
  readonly broken?: string;
}

/**
 * The settings come first, then the precedent, then what the switch can do. Asking for `pipeline` overrides
 * missing table features, but not the version.
 */
export function chooseStrategy(settings: SwitchSettings, said: SwitchFacts, precedent?: Precedent): Choice {
  const facts = settings.tableFeatures === 'use' ? said : boundless(said);
  const described = said.tables.length > 1;
  const tables = tablesOf(facts);
  const first = firstTable(facts, tables, settings.table, precedent?.table);
  const where = first.id === 0 ? '' : `; earlier tables are left alone, and must lead to table ${first.id}`;
  const kept = settings.strategy === 'auto' ? precedent?.name : undefined;
  const flat = (reason: string) => ({ strategy: new Flat(first), reason: reason + where });
  if (settings.strategy === 'flat') return flat(ASKED);

  const later = facts.version === OF13 ? guestTables(first, tables) : [];
  const obstacle = obstacleToPipeline(facts, first, tables, later);
  if (obstacle) return { ...flat(obstacle), broken: kept === 'pipeline' ? obstacle : undefined };
  if (!described && settings.strategy === 'auto' && kept !== 'pipeline')
    return flat('the switch did not describe its tables');
  if (kept === 'flat') return flat('its rules are laid out so already');
  const able = described
    ? `the switch has ${later.length + 1} tables and writable metadata`
    : 'its rules are laid out so already';
  const strategy = new Pipeline(first, later, (facts.meters?.maxMeters ?? 0) > 0);
  return { strategy, reason: (settings.strategy === 'auto' ? able : ASKED) + where };
}

/** The same switch, but with no limits to its fields and actions. */
function boundless(facts: SwitchFacts): SwitchFacts {
  const capabilities = facts.features.capabilities | Capability.ARP_MATCH_IP;
  const tables = facts.tables.map((table) => ({ ...table, properties: [] }));
  return { ...facts, features: { ...facts.features, capabilities, actions: 0 }, tables };
}

function tablesOf(facts: SwitchFacts): SwitchTable[] {
  if (facts.version !== OF13) return [new SwitchTable(facts, 0)];
  if (facts.tables.length > 0)
    return facts.tables.map((table) => new SwitchTable(facts, table.tableId, table));
  const count = Math.min(Math.max(1, facts.features.tables), ALL_TABLES);
  return Array.from({ length: count }, (_, id) => new SwitchTable(facts, id));
}

/** The table in which the proxy's entries begin. OpenFlow 1.0 cannot name one. */
function firstTable(facts: SwitchFacts, tables: SwitchTable[], named?: number, last?: number): SwitchTable {
  const described = facts.tables.length > 0;
  const wanted = facts.version !== OF13 ? 0 : (named ?? (described ? undefined : last));
  if (wanted === undefined) {
    const usable = tables.find((table) => flawOf(table) === undefined);
    if (usable) return usable;
    throw new Unservable(
      `no table of the switch can hold slices: table ${tables[0]!.id} ${flawOf(tables[0]!)}. ${UNDERSTATED}`,
    );
  }
  const table =
    tables.find(({ id }) => id === wanted) ?? (described ? undefined : new SwitchTable(facts, wanted));
  if (!table) {
    const ids = tables.map(({ id }) => id);
    const some = ids.length > 8 ? `${ids.slice(0, 3).join(', ')} and so on to ${ids.at(-1)}` : ids.join(', ');
    throw new Unservable(`the settings name table ${wanted}, and the switch has only ${some}`);
  }
  const flaw = flawOf(table);
  if (flaw) throw new Unservable(`table ${wanted} ${flaw}. ${UNDERSTATED}`);
  return table;
}

const UNDERSTATED = 'If it can do more than it says, set table_features: ignore for it in flowprism.yaml';

function flawOf({ abilities, dialect }: SwitchTable): string | undefined {
  if (!abilities.forwards) return 'cannot apply an output action';
  const field = (['in_port', 'eth_type'] as const).find((name) => !dialect.has(name));
  return field && `cannot match ${field}`;
}

/** The later tables that can tell slices apart, from the first that `first` leads to and that can forward. */
function guestTables(first: SwitchTable, tables: SwitchTable[]): SwitchTable[] {
  const labelled = tables.filter(
    ({ id, features }) => id > first.id && ((features?.metadataMatch ?? ID_BITS) & ID_BITS) === ID_BITS,
  );
  const start = labelled.findIndex(({ id, abilities }) => first.abilities.leadsTo(id) && abilities.forwards);
  return start < 0 ? [] : labelled.slice(start);
}

function obstacleToPipeline(
  facts: SwitchFacts,
  first: SwitchTable,
  tables: SwitchTable[],
  later: SwitchTable[],
): string | undefined {
  if (facts.version !== OF13) return 'the switch speaks OpenFlow 1.0';
  if (tables.length < 2)
    return facts.features.tables < 2 ? 'the switch has one table' : 'the switch describes one table';
  const leadsOn =
    first.abilities.has('goto') && propertyOf(first.features, TablePropertyType.NEXT_TABLES)?.length !== 0;
  if (tables.at(-1)!.id <= first.id || !leadsOn) return `table ${first.id} leads to no other`;
  const writes =
    first.abilities.has('metadata') && ((first.features?.metadataWrite ?? ID_BITS) & ID_BITS) === ID_BITS;
  return writes && later.length > 0
    ? undefined
    : 'the switch cannot write and match the top 16 metadata bits';
}
