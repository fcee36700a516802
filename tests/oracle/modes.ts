/** The switches that the oracle runs on: Open vSwitch as it is, and through a shim that makes it like another make. */
import { OF10, OF13, type Version } from '@flowprism/openflow';
import * as habit from './shim/habits.ts';
import type { Habit } from './shim/shim.ts';

export interface Mode {
  name: string;
  /** Under a shim, the proxy must find this by itself. */
  strategy: 'flat' | 'pipeline';
  version: Version;
  habits?: () => Habit[];
  /** flowprism.yaml. */
  config?: object;
  /** The switch's table that holds the guests' first. */
  table: number;
  /** The entry of a read-only table. */
  fixedEntry?: string;
  /** What a guest must then do without. */
  lacks?: { ipv6?: true; tablePort?: true; groups?: true; cookiesInGroups?: true; fields?: string[][] };
}

const PORTS = ['tcp_src', 'tcp_dst', 'udp_src', 'udp_dst'];
const ADDRESSES = ['ipv4_src', 'ipv6_dst', 'arp_spa'];
const lacksActions = ['setQueue'];

export const MODES: Mode[] = [
  { name: 'flat-1.0', strategy: 'flat', version: OF10, table: 0 },
  { name: 'flat-1.3', strategy: 'flat', version: OF13, table: 0 },
  { name: 'pipeline', strategy: 'pipeline', version: OF13, table: 1 },
];

export const OTHER_MAKES: Mode[] = [
  {
    // The 1.0 reference switch.
    name: 'reference',
    strategy: 'flat',
    version: OF10,
    table: 0,
    lacks: { ipv6: true },
    habits: () => [
      habit.named('reference'),
      habit.refusingIngress(),
      habit.hashingExact(),
      habit.buffering(OF10),
    ],
  },
  {
    // HP and Aruba.
    name: 'read-only-table',
    strategy: 'flat',
    version: OF13,
    table: 100,
    fixedEntry: 'table=0,priority=0,actions=goto_table:100',
    lacks: { tablePort: true, cookiesInGroups: true },
    habits: () => [
      habit.named('campus'),
      habit.tables([
        { id: 0, readOnly: true },
        { id: 100, lacksActions },
        { id: 200, lacksActions },
      ]),
      habit.lackingTablePort(),
      habit.buffering(OF13),
    ],
  },
  {
    // The Zodiac FX, with the buffers of ofsoftswitch13.
    name: 'four-groups',
    strategy: 'flat',
    version: OF13,
    table: 0,
    lacks: { groups: true, cookiesInGroups: true },
    habits: () => [
      habit.named('small'),
      habit.tables([{ id: 0 }], 10),
      habit.fewGroups(4),
      habit.buffering(OF13, { dropsAtTable: true }),
    ],
  },
  {
    // NoviFlow, likewise.
    name: 'uneven-tables',
    strategy: 'pipeline',
    version: OF13,
    table: 2,
    lacks: { fields: [[], PORTS, ADDRESSES] },
    habits: () => [
      habit.named('programmable'),
      habit.tables([
        { id: 0, metadata: true },
        { id: 1 },
        { id: 2, metadata: true },
        { id: 3, metadata: true, lacksFields: PORTS },
        { id: 7, metadata: true, lacksFields: ADDRESSES },
      ]),
      habit.buffering(OF13, { dropsAtTable: true }),
    ],
  },
];
