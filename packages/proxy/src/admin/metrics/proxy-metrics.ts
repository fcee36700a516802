/** Every metric of the slicer. Labels come from the policy, the connected switches and fixed lists, never from packets. */
import type { Limits } from '@flowprism/policy';
import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import { ALARM_KINDS } from '../../engine/datapath/events.ts';
import { FlowDriver } from '../../engine/dispatch/flow-driver.ts';
import type { Proxy } from '../../runtime/proxy.ts';
import type { Session } from '../../runtime/sessions/session.ts';
import type { Audit } from '../../engine/recovery/audit.ts';
import type { Usage, VirtualSwitch } from '../../engine/virtual/virtual-switch.ts';
import type { Metric, Sample } from './collectors.ts';

export function proxyMetrics(proxy: Proxy): Metric[] {
  /** A switch may go while the scrape waits for its turn. */
  function* eachSwitch(read: (datapath: SlicedDatapath, session: Session) => Iterable<Sample>) {
    for (const session of proxy.switches) {
      if (session.ready) yield* read(session.datapath!, session);
      yield;
    }
  }
  const one = (name: string, help: string, read: () => number | boolean): Metric => ({
    name,
    help,
    read: () => Number(read()),
  });
  const perSwitch = (name: string, help: string, read: (datapath: SlicedDatapath) => number): Metric => ({
    name: `switch_${name}`,
    help,
    labels: ['dpid'],
    read: () => eachSwitch((datapath) => [[{ dpid: datapath.dpid }, read(datapath)]]),
  });
  const audited = (name: string, help: string, read: (audit: Audit) => number) =>
    perSwitch(name, help, ({ driver }) => (driver instanceof FlowDriver ? read(driver.audit) : 0));
  const bySlice = (
    name: string,
    help: string,
    extra: string[],
    read: (slice: VirtualSwitch) => Sample[],
  ): Metric => ({
    name: `slice_${name}`,
    help,
    labels: ['slice', 'dpid', ...extra],
    read: () =>
      eachSwitch(({ dpid, slices }) => {
        const samples: Sample[] = [];
        for (const slice of slices.values())
          for (const [labels, value] of read(slice))
            samples.push([{ slice: slice.name, dpid, ...labels }, value]);
        return samples;
      }),
  });
  const perSlice = (name: string, help: string, read: (slice: VirtualSwitch) => number) =>
    bySlice(name, help, [], (slice) => [[{}, read(slice)]]);
  const used = (name: keyof Usage, help: string) => perSlice(name, help, (slice) => slice.usage[name]);
  const sum = (slice: VirtualSwitch, read: (guest: VirtualSwitch['guests'][number]) => number) =>
    slice.guests.reduce((total, guest) => total + read(guest), 0);

  return [
    one(
      'config_valid',
      'Whether the slice files are valid; at 0 the last good policy is in force.',
      () => proxy.source.faults.length === 0,
    ),
    one('config_reloads_total', 'Policies applied since the start.', () => proxy.counters.reloads),
    one('config_reload_failures_total', 'Edits that were not applied.', () => proxy.counters.failedReloads),
    one(
      'config_apply_seconds',
      'How long the last policy took to apply to the switches.',
      () => proxy.counters.lastReloadMs / 1000,
    ),
    one('state_writable', 'Whether the state and the journals can be written.', () => proxy.store.writable),
    one('slices', 'Enabled slices.', () => proxy.policy.slices.filter((slice) => slice.enabled).length),
    one('switches_connected', 'Switches being served.', () => proxy.switches.length),
    one('switch_connections_total', 'Connections made to the switch port.', () => proxy.counters.connections),
    one(
      'switch_connections_refused_total',
      'Connections turned away at the limit.',
      () => proxy.counters.turnedAway,
    ),
    {
      name: 'alarms',
      help: 'Switches that are not served, duplicate datapath ids, and slices that dial the proxy itself.',
      labels: ['kind'],
      read: () => {
        const alarms = proxy.alarms.list();
        return ALARM_KINDS.map((kind): Sample => [
          { kind },
          alarms.filter((each) => each.kind === kind).length,
        ]);
      },
    },

    perSwitch(
      'messages_received_total',
      'Messages from the switch.',
      (datapath) => datapath.counters.messagesIn,
    ),
    perSwitch('messages_sent_total', 'Messages to the switch.', (datapath) => datapath.outbox.messages),
    perSwitch(
      'malformed_messages_total',
      'Messages from the switch that were skipped.',
      (datapath) => datapath.counters.malformed,
    ),
    perSwitch('errors_total', 'Errors from the switch.', (datapath) => datapath.counters.errors),
    perSwitch(
      'unowned_packets_total',
      'Packet-ins that no slice owns.',
      (datapath) => datapath.counters.unowned,
    ),
    perSwitch('queue_bytes', 'Bytes waiting to reach the switch.', (datapath) => datapath.outbox.waiting),
    audited(
      'audits_total',
      "Comparisons of the switch's tables with the proxy's.",
      (audit) => audit.counters.audits,
    ),
    audited(
      'audit_failures_total',
      'Audits for which no whole listing came.',
      (audit) => audit.counters.failures,
    ),
    audited('foreign_flows', 'Flows that the proxy did not install, and has left.', (audit) => audit.kept),
    audited(
      'foreign_flows_removed_total',
      'Such flows that an audit removed.',
      (audit) => audit.counters.removed,
    ),
    audited(
      'entries_restored_total',
      "The proxy's entries that someone changed, and an audit put back.",
      (audit) => audit.counters.restored,
    ),
    {
      name: 'limit_unenforced',
      help: 'A limit or guarantee that the switch cannot give; the log and the status say why.',
      labels: ['slice', 'dpid', 'limit'],
      read: () =>
        eachSwitch(({ dpid }, { shortfalls }) => {
          const counted = new Map<string, Sample>();
          for (const { slice = '', limit } of shortfalls) {
            const key = `${slice} ${limit}`;
            counted.set(key, [{ slice, dpid, limit }, (counted.get(key)?.[1] ?? 0) + 1]);
          }
          return counted.values();
        }),
    },

    used('flows', "Entries on the switch that hold the slice's rules."),
    used('rules', 'Rules as the guest wrote them.'),
    used('groups', 'Groups of the slice.'),
    used('meters', 'Meters of the slice.'),
    bySlice('limit', "The slice's limits, where it has them.", ['limit'], ({ share }) =>
      Object.entries(limitsOf(share.slice.limits)).map(([limit, value]) => [{ limit }, value]),
    ),
    perSlice('controllers_connected', "Open connections to the slice's controllers.", (slice) =>
      sum(slice, (guest) => Number(!guest.management && !guest.closed)),
    ),
    perSlice('messages_total', 'Messages from guests.', (slice) => slice.counters.messages),
    perSlice(
      'messages_delayed_total',
      'Messages that had to wait their turn.',
      (slice) => slice.counters.delayed,
    ),
    perSlice('delayed_bytes', 'Bytes of requests waiting their turn.', (slice) =>
      sum(slice, (guest) => guest.delayedBytes),
    ),
    perSlice('queue_bytes', 'Bytes waiting to reach guests.', (slice) =>
      sum(slice, (guest) => guest.outbox.waiting),
    ),
    perSlice(
      'unconfirmed_requests',
      'Requests that the switch has not yet confirmed.',
      ({ transactions }) => transactions.unconfirmed,
    ),
    perSlice(
      'round_trips_total',
      "Barriers that confirmed the slice's requests.",
      ({ transactions }) => transactions.roundTrips.count,
    ),
    perSlice(
      'round_trip_seconds_total',
      'The time that the switch took to answer those barriers.',
      ({ transactions }) => transactions.roundTrips.ms / 1000,
    ),
    perSlice('packet_ins_total', 'Packet-ins sent to guests.', (slice) => slice.counters.packetIns),
    bySlice(
      'packet_ins_dropped_total',
      'Packet-ins that reached the proxy and no guest.',
      ['reason'],
      ({ counters }) => [
        [{ reason: 'limit' }, counters.packetInsLimited],
        [{ reason: 'congested' }, counters.packetInsCongested],
        [{ reason: 'unheard' }, counters.packetInsUnheard],
      ],
    ),
    perSlice(
      'drop_rules_total',
      'Short-lived drop rules that held back new flows.',
      (slice) => slice.counters.dropRules,
    ),
    perSlice(
      'software_forwarded_total',
      'Packets that the proxy forwarded itself.',
      (slice) => slice.counters.softwareForwarded,
    ),
    perSlice(
      'rules_evicted_total',
      'Rules removed because they did not fit on the switch under a new policy.',
      (slice) => slice.counters.evicted,
    ),
    perSlice(
      'guests_dropped_total',
      'Connections ended for flooding or garbage.',
      (slice) => slice.counters.guestsDropped,
    ),
    bySlice('refusals_total', 'Requests refused, by OpenFlow error.', ['error'], ({ counters }) =>
      [...counters.refusals].map(([error, count]) => [{ error }, count]),
    ),
  ];
}

/** The limits that are counts, by their names in a slice file. */
export function limitsOf({
  flows,
  groups,
  meters,
  messagesPerSecond,
  newFlowsPerSecond,
}: Limits): Record<string, number> {
  const limits = {
    flows,
    groups,
    meters,
    messages_per_second: messagesPerSecond,
    new_flows_per_second: newFlowsPerSecond,
  };
  return Object.fromEntries(Object.entries(limits).filter(([, value]) => value !== undefined)) as Record<
    string,
    number
  >;
}
