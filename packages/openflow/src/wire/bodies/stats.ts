/** Statistics requests and replies, called multipart messages in 1.3. */
import { OpenFlowError } from '../../model/errors.ts';
import type * as Stats from '../../model/stats.ts';
import {
  absent,
  after,
  converted,
  list,
  padded,
  record,
  repeated,
  rest,
  sized,
  text,
  u32,
  u64,
  u8,
} from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import { WILDCARDS10 } from '../fields/match10.ts';
import { port10 } from '../fields/ports.ts';
import type { Tagged } from './body.ts';
import { flowFilter10, flowStats10 } from './flows10.ts';
import { flowFilter13, flowStats13 } from './flows13.ts';
import { groupDesc, meterConfig } from './groups.ts';
import { portDesc10, portDesc13 } from './ports.ts';
import { tableFeatures } from './table-features.ts';

export const StatsType = {
  desc: 0,
  flow: 1,
  aggregate: 2,
  table: 3,
  port: 4,
  queue: 5,
  group: 6,
  groupDesc: 7,
  groupFeatures: 8,
  meter: 9,
  meterConfig: 10,
  meterFeatures: 11,
  tableFeatures: 12,
  portDesc: 13,
  experimenter: 0xffff,
} as const satisfies Record<Stats.StatsKind, number>;

type AnyBody = Stats.StatsRequestBody | Stats.StatsReplyBody;
type Table<Union extends AnyBody> = {
  readonly [Kind in Union['kind']]?: Layout<Omit<Tagged<Union, 'kind', Kind>, 'kind'>>;
};

const MORE = 1;
const KINDS = new Map<number, string>(Object.entries(StatsType).map(([kind, type]) => [type, kind]));

const nothing = record<object>({});
const entries = <Entry>(entry: Layout<Entry>) => record({ entries: list(entry) });
const counts = { packets: u64, bytes: u64 };
const duration = { durationSec: u32, durationNsec: u32 };
const noDuration = { durationSec: absent(0), durationNsec: absent(0) };
const portCounters = {
  rxPackets: u64,
  txPackets: u64,
  rxBytes: u64,
  txBytes: u64,
  rxDropped: u64,
  txDropped: u64,
  rxErrors: u64,
  txErrors: u64,
  rxFrameErrors: u64,
  rxOverruns: u64,
  rxCrcErrors: u64,
  collisions: u64,
};
const queueCounters = { queueId: u32, bytes: u64, packets: u64, errors: u64 };
const experimenter = record({ experimenter: u32, data: rest });
const meterRequest = record({ meterId: padded(u32, 4) });

const sharedRequests = { desc: nothing, table: nothing, portDesc: nothing, experimenter };
const sharedReplies = {
  desc: record({
    manufacturer: text(256),
    hardware: text(256),
    software: text(256),
    serial: text(32),
    datapath: text(256),
  }),
  aggregate: record({ ...counts, flows: padded(u32, 4) }),
  experimenter,
};

const tableStats10 = converted(
  record({
    tableId: padded(u8, 3),
    name: text(32),
    wildcards: u32,
    maxEntries: u32,
    active: u32,
    lookups: u64,
    matched: u64,
  }),
  (table): Stats.TableStats => table,
  ({ name, wildcards = WILDCARDS10, maxEntries = 1_000_000, ...table }) => ({
    ...table,
    name: name ?? `table${table.tableId}`,
    wildcards,
    maxEntries,
  }),
);

// Port descriptions in 1.0 are an extension of Open vSwitch, which its tools use.
const REQUESTS10: Table<Stats.StatsRequestBody> = {
  ...sharedRequests,
  flow: flowFilter10,
  aggregate: flowFilter10,
  port: record({ port: padded(port10(), 6) }),
  queue: record({ port: padded(port10('queueOpFailed.badPort'), 2), queueId: u32 }),
};

const REPLIES10: Table<Stats.StatsReplyBody> = {
  ...sharedReplies,
  flow: entries(flowStats10),
  table: entries(tableStats10),
  port: entries(record({ port: padded(port10(), 6), ...portCounters, ...noDuration })),
  queue: entries(record({ port: padded(port10(), 2), ...queueCounters, ...noDuration })),
  portDesc: entries(portDesc10),
};

const REQUESTS13: Required<Table<Stats.StatsRequestBody>> = {
  ...sharedRequests,
  flow: flowFilter13,
  aggregate: flowFilter13,
  port: record({ port: padded(u32, 4) }),
  queue: record({ port: u32, queueId: u32 }),
  group: record({ groupId: padded(u32, 4) }),
  groupDesc: nothing,
  groupFeatures: nothing,
  meter: meterRequest,
  meterConfig: meterRequest,
  meterFeatures: nothing,
  tableFeatures: entries(tableFeatures),
};

const countsList = list(record(counts));
const groupStats = record({
  groupId: after(4, u32),
  references: padded(u32, 4),
  ...counts,
  ...duration,
  buckets: countsList,
});
const meterStats = record({ meterId: padded(u32, 8), flows: u32, ...counts, ...duration, bands: countsList });

const REPLIES13: Required<Table<Stats.StatsReplyBody>> = {
  ...sharedReplies,
  flow: entries(flowStats13),
  table: entries(
    record<Stats.TableStats>({ tableId: padded(u8, 3), active: u32, lookups: u64, matched: u64 }),
  ),
  port: entries(record({ port: padded(u32, 4), ...portCounters, ...duration })),
  queue: entries(record({ port: u32, ...queueCounters, ...duration })),
  group: entries(sized(0, groupStats)),
  groupDesc: entries(groupDesc),
  groupFeatures: record({
    types: u32,
    capabilities: u32,
    maxGroups: repeated(4, u32),
    actions: repeated(4, u32),
  }),
  meter: entries(sized(4, meterStats)),
  meterConfig: entries(meterConfig),
  meterFeatures: record({
    maxMeters: u32,
    bandTypes: u32,
    capabilities: u32,
    maxBands: u8,
    maxColors: padded(u8, 2),
  }),
  tableFeatures: entries(tableFeatures),
  portDesc: entries(portDesc13),
};

function multipart<Union extends AnyBody>(
  table: Table<Union>,
  padding: number,
): Layout<{ readonly more: boolean; readonly body: Union }> {
  const layoutOf = (kind: string | undefined, type: number) => {
    // The table's type ties each kind to its body; a look-up by a wire number cannot.
    const layout = table[kind as Union['kind']] as Layout<object> | undefined;
    if (!layout)
      throw new OpenFlowError('badRequest.badMultipart', `this version has no statistics of type ${type}`);
    return layout;
  };
  return {
    read(reader) {
      const type = reader.u16();
      const more = (reader.u16() & MORE) !== 0;
      const kind = KINDS.get(type);
      reader.skip(padding);
      return { more, body: { kind, ...layoutOf(kind, type).read(reader) } as Union };
    },
    write(writer, { more, body }) {
      const type = StatsType[body.kind];
      writer.u16(type).u16(more ? MORE : 0);
      layoutOf(body.kind, type).write(writer.zeros(padding), body);
    },
  };
}

export const statsRequest10 = multipart<Stats.StatsRequestBody>(REQUESTS10, 0);
export const statsReply10 = multipart<Stats.StatsReplyBody>(REPLIES10, 0);
export const statsRequest13 = multipart<Stats.StatsRequestBody>(REQUESTS13, 4);
export const statsReply13 = multipart<Stats.StatsReplyBody>(REPLIES13, 4);
