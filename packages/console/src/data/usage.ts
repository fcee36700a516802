/** Usage over time. The proxy keeps no history, so this is what the page has seen since it was opened. */
import type { UsageView } from '@flowprism/proxy/api';
import { get } from './api.ts';

export const MEASURES = {
  flows: { title: 'Flows', limit: 'flows', counter: undefined },
  messages: { title: 'Requests a second', limit: 'messages_per_second', counter: 'messages' },
  packetIns: { title: 'Packet-ins a second', limit: 'new_flows_per_second', counter: 'packet_ins' },
} as const;
export type Measure = keyof typeof MEASURES;

/** Limits hold for each switch, so each measure is that of the switch where it is highest. */
export interface SliceUsage extends Record<Measure, number | null> {
  readonly limits: UsageView['limits'];
  readonly switches: number;
  readonly connected: number;
}

export interface Sample {
  readonly seconds: number;
  readonly slices: ReadonlyMap<string, SliceUsage>;
}

export interface History {
  readonly samples: readonly Sample[];
  readonly last: ReadonlyMap<string, UsageView>;
}

export const NO_HISTORY: History = { samples: [], last: new Map() };
const KEPT_SECONDS = 300;

export async function extend({ samples, last }: History): Promise<History> {
  const rows = await get<UsageView[]>('/usage');
  const seconds = Date.now() / 1000;
  const keyOf = ({ slice, dpid }: UsageView) => `${dpid} ${slice}`;
  const value = (row: UsageView, measure: Measure) => {
    const { counter } = MEASURES[measure];
    if (!counter) return row.flows;
    const before = last.get(keyOf(row))?.[counter];
    // A counter starts again when its switch reconnects.
    return before === undefined || before > row[counter]
      ? []
      : (row[counter] - before) / (seconds - samples.at(-1)!.seconds);
  };
  const bySlice = new Map<string, UsageView[]>();
  for (const row of rows) if (!bySlice.get(row.slice)?.push(row)) bySlice.set(row.slice, [row]);
  const summaries = [...bySlice].map(([name, own]): [string, SliceUsage] => {
    const highest = (measure: Measure) =>
      own
        .flatMap((row) => value(row, measure))
        .reduce<number | null>((most, each) => Math.max(most ?? 0, each), null);
    const connected = own.filter(({ guests }) => guests.some((guest) => !guest.management)).length;
    const measures = {
      flows: highest('flows'),
      messages: highest('messages'),
      packetIns: highest('packetIns'),
    };
    return [name, { ...measures, limits: own[0]!.limits, switches: own.length, connected }];
  });
  return {
    samples: [
      ...samples.filter((each) => seconds - each.seconds < KEPT_SECONDS),
      { seconds, slices: new Map(summaries) },
    ],
    last: new Map(rows.map((row) => [keyOf(row), row])),
  };
}
