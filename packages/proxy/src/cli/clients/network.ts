/** The commands that show the running network. */
import type { Command } from 'commander';
import { describeEvent } from '../../admin/events/describe.ts';
import type { ApiEvent } from '../../admin/events/hub.ts';
import type { Caller } from '../../admin/access/token-store.ts';
import type { Status } from '../../admin/routes/status.ts';
import type { FailureView, FlowView, LinkView, SwitchView, UsageView } from '../../admin/view/view.ts';
import { failureText, LOCAL_PORT, portsUp, shortfallText } from '../../admin/view/wording.ts';
import { UsageError } from '../../admin/client/usage-error.ts';
import { clientCommand, sliceCommand, slicePath, withClient } from '../../admin/client/command.ts';
import { print, printable, printTable, table } from '../../admin/client/print.ts';

interface Filter {
  slice?: string;
  switch?: string;
  type?: string;
  limit?: string;
}

const SWITCH = ['--switch <dpid>', 'only this switch'] as const;
const TYPE = ['--type <types>', 'only these, such as refusal,alarm,guest,switch,port,policy'] as const;

export function addNetworkClients(program: Command): void {
  clientCommand(program, 'status', 'Say whether the running proxy is well', 'status').action(
    withClient(async (api, options) => print(options, await api.get<Status>('/status'), statusText)),
  );

  sliceCommand(program, 'switches', 'List the connected switches', 'switches --ports')
    .option('--ports', 'a row for each port')
    .action(
      withClient<Filter & { ports?: boolean }>(async (api, options) => {
        const switches = await api.get<SwitchView[]>('/switches', { slice: options.slice });
        print(options, switches, () =>
          switches.length === 0
            ? 'No switch is connected.'
            : options.ports
              ? portTable(switches)
              : switchTable(switches),
        );
      }),
    );

  sliceCommand(
    program,
    'links',
    "List the links that the slices' discovery probes have crossed",
    'links',
  ).action(
    withClient<Filter>(async (api, options) =>
      printTable(
        options,
        await api.get<LinkView[]>('/links', { slice: options.slice }),
        { from: ({ from }) => `${from.dpid}:${from.port}`, to: ({ to }) => `${to.dpid}:${to.port}` },
        'No link is known. Links show while some controller runs LLDP discovery.',
      ),
    ),
  );

  sliceCommand(program, 'flows', 'List rules as guests wrote them', 'flows bob --switch 0x1 --installed')
    .option(...SWITCH)
    .option('--installed', 'under each rule, its entries on the switch')
    .option('--limit <count>', 'the most rules to list (default: 1000)')
    .action(
      withClient<Filter & { installed?: boolean }>(async (api, options) => {
        const query = { slice: options.slice, switch: options.switch, limit: options.limit };
        const { text, headers } = await api.exchange('GET', '/flows', { query });
        const flows = JSON.parse(text) as FlowView[];
        print(options, flows, () =>
          flows.length > 0 ? flowTable(flows, options.installed) : 'There are no flows.',
        );
        const total = Number(headers['x-total-count']);
        if (total > flows.length)
          console.error(`These are ${flows.length} of ${total}; see --limit and --switch.`);
      }),
    );

  sliceCommand(program, 'usage', 'Show what each slice uses, beside its limits', 'usage bob')
    .option(...SWITCH)
    .action(
      withClient<Filter>(async (api, options) => {
        const against = (key: 'flows' | 'groups' | 'meters') => (row: UsageView) =>
          row.limits[key] === undefined ? row[key] : `${row[key]}/${row.limits[key]}`;
        printTable(
          options,
          await api.get<UsageView[]>('/usage', { slice: options.slice, switch: options.switch }),
          {
            slice: (row) => row.slice,
            switch: (row) => row.dpid,
            controller: (row) =>
              row.guests.flatMap(({ peer, management }) => (management ? [] : peer)).join(', ') ||
              'not connected',
            flows: against('flows'),
            groups: against('groups'),
            meters: against('meters'),
            messages: (row) => row.messages,
            delayed: (row) => row.messages_delayed,
            refused: (row) => row.refusals,
            'packet-ins': (row) => row.packet_ins,
            dropped: (row) => row.packet_ins_dropped,
          },
          'No switch is connected.',
        );
      }),
    );

  sliceCommand(
    program,
    'events',
    'List recent events, such as refusals with their reasons',
    'events bob --type refusal',
  )
    .option(...SWITCH)
    .option(...TYPE)
    .option('--limit <count>', 'the most events to list (default: 100)')
    .action(
      withClient<Filter>(async (api, options) => {
        const { slice, type, limit } = options;
        const events = await api.get<ApiEvent[]>('/events', { slice, type, limit, switch: options.switch });
        print(options, events, () => events.map(eventText).join('\n') || 'There are no such events.');
      }),
    );

  sliceCommand(program, 'watch', 'Follow events; for one slice, also each of its messages', 'watch bob')
    .option(...SWITCH)
    .option(...TYPE)
    .option('--no-trace', "leave out the slice's messages, and keep it on the fast path")
    .action(
      withClient<Filter & { trace: boolean }>(async (api, options) => {
        const slice = options.slice ?? (await api.get<Caller>('/me')).slice;
        const trace = slice !== undefined && options.trace && (options.type?.includes('trace') ?? true);
        await api.watch<ApiEvent>(
          { slice, trace, type: options.type, switch: options.switch },
          (event) => console.log(options.json ? JSON.stringify(event) : printable(eventText(event))),
          () => console.error(`Watching ${slice ?? 'all slices'}; Ctrl-C stops.`),
        );
      }),
    );

  const failing = {
    fail: 'Make ports, or a whole switch, fail for one slice alone',
    mend: 'End a simulated failure',
  };
  for (const [verb, description] of Object.entries(failing)) {
    clientCommand(program, `${verb} <slice>`, description, `${verb} bob --switch 0x1 --port 2`)
      .requiredOption('--switch <dpid>', 'the switch')
      .option('--port <ports>', 'such as 2 or 2,3; a link has a port at each end (default: the whole switch)')
      .action(
        withClient<{ switch: string; port?: string }, [string]>(async (api, options, slice) => {
          if (!/^\d+(?:,\d+)*$/.test(options.port ?? '1'))
            throw new UsageError('--port: write numbers, such as 2 or 2,3');
          const body = { switch: options.switch, ports: options.port?.split(',').map(Number) };
          const failures = await api.send<FailureView[]>('POST', `${slicePath(slice)}/${verb}`, { body });
          print(
            options,
            failures,
            () => failures.map(failureText).join('\n') || `${slice} has no simulated failure.`,
          );
        }),
      );
  }
}

function statusText(status: Status): string {
  const [seconds, units] = [
    status.uptime_seconds,
    [
      [86400, 'd'],
      [3600, 'h'],
      [60, 'min'],
      [1, 's'],
    ] as const,
  ];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? units[3];
  return [
    `flowprism ${status.version}, up ${Math.floor(seconds / size)} ${unit}`,
    `Switches:  ${status.switches}`,
    `Slices:    ${status.slices}`,
    `Policy:    ${status.config_valid ? 'valid' : 'the files are NOT valid, so the last good policy is in force'}`,
    ...status.faults.map((fault) => `  ${fault}`),
    `State:     ${status.state_writable ? 'writable' : 'CANNOT be written; see the log'}`,
    // An older proxy sends none.
    ...((status as Partial<Status>).alarms ?? []).map(({ message }) => `ALARM:     ${message}`),
    ...status.shortfalls.map(shortfallText),
    ...status.failures.map(failureText),
  ].join('\n');
}

function switchTable(switches: readonly SwitchView[]): string {
  return table(switches, {
    dpid: (row) => row.dpid,
    ...(switches.some(({ node }) => node) && { node: (row: SwitchView) => row.node }),
    peer: (row) => row.peer,
    openflow: (row) => row.version,
    strategy: (row) => row.strategy,
    'ports up': ({ ports }) => portsUp(ports),
    slices: (row) => row.slices,
  });
}

function portTable(switches: readonly SwitchView[]): string {
  const ports = switches.flatMap(({ dpid, ports }) => ports.map((port) => ({ dpid, ...port })));
  return table(ports, {
    dpid: (row) => row.dpid,
    port: ({ port }) => (port === LOCAL_PORT ? 'local' : port),
    name: (row) => row.name,
    mac: (row) => row.mac,
    up: (row) => row.up,
  });
}

function flowTable(flows: readonly FlowView[], installed = false): string {
  const rows = flows.flatMap((flow): Partial<FlowView>[] => [
    flow,
    ...(installed ? flow.installed.map((entry) => ({ ...entry, slice: ' ', dpid: '  installed as' })) : []),
  ]);
  return table(rows, {
    slice: (row) => row.slice,
    switch: (row) => row.dpid,
    table: (row) => row.table,
    priority: (row) => row.priority,
    packets: (row) => row.packets,
    entries: (row) => row.installed?.length,
    match: (row) => row.match,
    actions: (row) => row.actions,
  });
}

function eventText(event: ApiEvent): string {
  const time = new Date(event.time!);
  const clock = `${time.toTimeString().slice(0, 8)}.${String(time.getMilliseconds()).padStart(3, '0')}`;
  const start = [clock, event.type.padEnd(7), event.slice, event.dpid].filter(Boolean).join(' ');
  return `${start}  ${describeEvent(event).replaceAll('\n', `\n${' '.repeat(clock.length + 1)}`)}`;
}
