import type { QosStatus, SlaDocument } from '@flowprism/hybrid';
import type { Command } from 'commander';
import { clientCommand, type ClientOptions, connect } from '../../admin/client/command.ts';
import { print, printTable } from '../../admin/client/print.ts';

type Options<More = object> = ClientOptions<{ slice?: string } & More>;

const mbit = (bits: number | undefined) =>
  bits === undefined ? bits : `${Number((bits / 1e6).toFixed(2))}Mbit`;
const ms = (delayMs: number | undefined) => (delayMs === undefined ? delayMs : `${delayMs.toFixed(1)}ms`);
const percent = (share: number | undefined) => (share === undefined ? share : `${(100 * share).toFixed(1)}%`);
const pathOf = (name: string) => `/qos/slas/${encodeURIComponent(name)}`;

async function status(options: Options): Promise<QosStatus> {
  return (await connect(options)).get<QosStatus>('/qos', { slice: options.slice });
}

export function addQos(program: Command): void {
  const qos = program
    .command('qos')
    .description('Show and change the SLAs of the hybrid slice, and how their flows fare.')
    .addHelpText('after', '\nExample:\n  flowprism qos set voice --match udp,tp_dst=5060 --delay 20ms');
  const command = (usage: string, description: string, example: string) =>
    clientCommand(qos, usage, description, `qos ${example}`).option(
      '--slice <name>',
      'needed if several slices are hybrid',
    );

  command('flows', 'Each flow that has an SLA, and what it misses.', 'flows').action(
    async (options: Options) =>
      printTable(
        options,
        (await status(options)).flows,
        {
          sla: (flow) => flow.sla,
          from: (flow) => flow.from,
          to: (flow) => flow.to,
          state: ({ state, missed }) => (state === 'missed' ? `missed ${missed.join(', ')}` : state),
          delay: ({ measured }) => ms(measured?.delayMs),
          loss: ({ measured }) => percent(measured?.loss),
          available: ({ measured }) => mbit(measured?.bandwidth),
          booked: (flow) => mbit(flow.booked),
          moves: (flow) => flow.moves,
          path: (flow) => flow.reason ?? flow.through,
        },
        'No flow has an SLA.',
      ),
  );

  command('links', 'The measured delay, loss and free bandwidth.', 'links').action(async (options: Options) =>
    printTable(
      options,
      (await status(options)).links,
      {
        from: (link) => link.from,
        to: (link) => link.to,
        legacy: (link) => link.legacy,
        state: (link) => link.state,
        delay: (link) => ms(link.delayMs),
        loss: (link) => percent(link.loss),
        capacity: (link) => mbit(link.capacity),
        booked: (link) => mbit(link.booked),
        free: (link) => mbit(link.free),
      },
      'Nothing is measured: that needs hybrid.qos in the slice file, and two OpenFlow ports that reach each other.',
    ),
  );

  command('slas', 'The SLAs.', 'slas').action(async (options: Options) =>
    printTable(
      options,
      (await status(options)).slas,
      {
        name: (sla) => sla.name,
        match: ({ match }) => (typeof match === 'string' ? match : JSON.stringify(match)),
        from: (sla) => sla.from,
        to: (sla) => sla.to,
        delay: (sla) => sla.delay,
        loss: (sla) => sla.loss,
        bandwidth: (sla) => sla.bandwidth,
      },
      'There are no SLAs.',
    ),
  );

  command(
    'set <name>',
    "Add an SLA to the slice's file, or replace it.",
    'set voice --match udp,tp_dst=5060 --delay 20ms',
  )
    .option('--match <match>', 'the packets that it covers (default: all IPv4)')
    .option('--from <ip>', 'with --to: the one flow to place at once')
    .option('--to <ip>', 'the host at the other end')
    .option('--vlan <id>', 'the VLAN of --from and --to', Number)
    .option('--one-way', 'leave the answers on their ordinary path')
    .option('--delay <time>', 'the most delay one way, such as 20ms')
    .option('--loss <percent>', 'the most loss, such as 0.5%')
    .option('--bandwidth <rate>', 'the least bandwidth, such as 2Mbit')
    .action(async (name: string, options: Options<SlaDocument & { oneWay?: boolean }>) => {
      const { slice, match, from, to, vlan, oneWay, delay, loss, bandwidth } = options;
      const body = { match, from, to, vlan, one_way: oneWay, delay, loss, bandwidth };
      const sla = await (await connect(options)).send('PUT', pathOf(name), { query: { slice }, body });
      print(options, sla, () => `The SLA ${name} is set.`);
    });

  command('remove <name>', "Remove an SLA from the slice's file.", 'remove voice').action(
    async (name: string, options: Options) => {
      await (await connect(options)).send('DELETE', pathOf(name), { query: { slice: options.slice } });
      print(options, { removed: name }, () => `The SLA ${name} is removed.`);
    },
  );
}
