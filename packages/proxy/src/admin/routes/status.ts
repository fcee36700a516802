/** How the proxy is, what happened lately, and simulated failures. */
import type { Alarm } from '../../engine/datapath/events.ts';
import { VERSION } from '../../engine/version.ts';
import type { Api, Call } from '../api.ts';
import { noSuchSlice } from '../documents/documents.ts';
import { EVENT_FILTERS, sieve } from '../events/filter.ts';
import type { EventFilter } from '../events/filter.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { DPID, dpidIn, flag, integer, list, object, SLICE, text } from '../http/schemas.ts';
import { joined, mapInTurns } from '../turns.ts';
import { ALARM, FAILURE, shape } from '../view/schemas.ts';
import type { FailureView } from '../view/view.ts';

export interface Status {
  readonly version: string;
  readonly uptime_seconds: number;
  readonly config_valid: boolean;
  readonly faults: readonly string[];
  readonly state_writable: boolean;
  readonly slices: number;
  readonly slice_names: readonly string[];
  readonly switches: number;
  readonly alarms: readonly Alarm[];
  readonly shortfalls: readonly { dpid: string; slice?: string; limit: string; reason: string }[];
  readonly failures: readonly FailureView[];
}

type FailureCall = { params: { slice: string }; body: { switch: string | number; ports?: number[] } };

const FAILURE_BODY = object(
  {
    switch: { ...DPID, type: ['string', 'integer'] },
    ports: {
      ...list(integer('A port.', 1, 0xffffff00), 'Default: the whole switch.'),
      minItems: 1,
      maxItems: 4096,
    },
  },
  ['switch'],
);

export function statusRoutes({ route, proxy, view, events }: Api): void {
  const failuresOf = async (slice: string | undefined) =>
    (await view.failures()).filter((failure) => (slice ?? failure.slice) === failure.slice);

  route({
    method: 'GET',
    path: '/status',
    summary: 'Whether all is well. An owner sees what concerns its slice',
    roles: ['owner'],
    response: shape({
      version: text('Of flowprism.'),
      uptime_seconds: integer('Of this process.'),
      config_valid: flag('False while the last good policy stands in for broken files.'),
      faults: list(text('What is wrong in the files. Admins only.')),
      state_writable: flag('False while the state or a journal cannot be written.'),
      slices: integer('Slices in force.'),
      slice_names: list(SLICE),
      switches: integer('Connected switches.'),
      alarms: list(ALARM, 'What is wrong with connections to the switch port.'),
      shortfalls: list({ type: 'object' }, 'Limits that a switch cannot enforce.'),
      failures: list(FAILURE),
    }),
    handle: async ({ caller: { slice } }): Promise<Status> => {
      const switches = (await view.switches()).filter(
        ({ slices }) => slice === undefined || slices.includes(slice),
      );
      const shortfalls = await mapInTurns(switches, ({ dpid, shortfalls }) =>
        shortfalls
          .filter((each) => slice === undefined || (each.slice ?? slice) === slice)
          .map((each) => ({ dpid, ...each })),
      );
      const alarms = (await view.alarms()).filter(
        (alarm) =>
          slice === undefined ||
          alarm.slice === slice ||
          (alarm.kind === 'not_served' && proxy.policy.on(alarm.dpid).shares.has(slice)),
      );
      const names = proxy.policy.slices.map(({ name }) => name).filter((name) => (slice ?? name) === name);
      return {
        version: VERSION,
        uptime_seconds: Math.floor(process.uptime()),
        config_valid: proxy.source.faults.length === 0,
        faults: slice === undefined ? proxy.source.faults : [],
        state_writable: proxy.store.writable,
        slices: names.length,
        slice_names: names,
        switches: switches.length,
        alarms,
        shortfalls: joined(shortfalls),
        failures: await failuresOf(slice),
      };
    },
  });

  const { trace: _, ...filters } = EVENT_FILTERS;
  route<{ query: EventFilter & { limit?: number } }>({
    method: 'GET',
    path: '/events',
    summary:
      'Recent events, oldest first. As a WebSocket, with the same filters and `trace`, the events to come',
    roles: ['owner'],
    query: { ...filters, limit: integer('Default: 100.', 1, 1000) },
    response: list(
      shape({ time: text('An ISO 8601 time.'), type: text('Its kind.'), slice: SLICE, dpid: DPID }),
    ),
    handle: ({ query, caller }) => events.recent(sieve(query, caller, proxy), query.limit ?? 100),
  });

  route<{ query: { slice?: string } }>({
    method: 'GET',
    path: '/failures',
    summary: 'The simulated failures',
    roles: ['owner'],
    query: { slice: SLICE },
    response: list(FAILURE),
    handle: ({ query }) => failuresOf(query.slice),
  });

  const failureIn = ({ params: { slice }, body }: Call<FailureCall>) => ({
    slice,
    dpid: dpidIn('switch', String(body.switch)),
    ports: body.ports,
  });
  const announce = (failure: FailureView, failed: boolean) => {
    const what = failure.ports ? `port ${failure.ports.join(', ')}` : 'the switch';
    events.publish({
      type: 'failure',
      ...failure,
      failed,
      message: `${failed ? 'simulating a failure of' : 'mended'} ${what}`,
    });
    return failuresOf(failure.slice);
  };

  route<FailureCall>({
    method: 'POST',
    path: '/slices/:slice/fail',
    summary: 'Make ports, or a whole switch, fail for this slice alone',
    body: FAILURE_BODY,
    response: list(FAILURE),
    handle: async (call) => {
      const failure = failureIn(call);
      const { slice, dpid, ports = [] } = failure;
      if (!proxy.policy.slice(slice)) noSuchSlice(slice);
      const share =
        proxy.policy.on(dpid).shares.get(slice) ?? badField('switch', `${dpid} is not in ${slice}`);
      const found = (await view.switches({ dpid }))[0] ?? badField('switch', `${dpid} is not connected`);
      const stray = ports.find(
        (port) => !share.ports.has(port) || !found.ports.some((each) => each.port === port),
      );
      if (stray !== undefined) badField('ports', `${slice} has no port ${stray} on ${dpid}`);
      await view.fail(failure);
      return announce(failure, true);
    },
  });

  route<FailureCall>({
    method: 'POST',
    path: '/slices/:slice/mend',
    summary: 'End a simulated failure; without ports, all on that switch',
    body: FAILURE_BODY,
    response: list(FAILURE),
    handle: async (call) => {
      const failure = failureIn(call);
      const known = (await failuresOf(failure.slice)).find(({ dpid }) => dpid === failure.dpid);
      if (!known) throw new ApiError(404, `${failure.slice} has no simulated failure on ${failure.dpid}`);
      if (!known.ports && failure.ports) badField('ports', 'the whole switch has failed, so mend it whole');
      await view.mend(failure);
      return announce(failure, false);
    },
  });
}
