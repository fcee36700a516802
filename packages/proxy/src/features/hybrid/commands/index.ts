import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import type { Binding, PathDocument, TopologySnapshot, WaypointDocument } from '@flowprism/hybrid';
import { LOG_LEVELS } from '../../../engine/switch-settings.ts';
import { BINDING_COLUMNS, describePath, describeTopology, PATH_COLUMNS } from './reports.ts';
import type { PathRow } from './reports.ts';
import type { StandaloneOptions } from './standalone.ts';
import { addressArgument } from '../../../admin/client/arguments.ts';
import { clientCommand, connect } from '../../../admin/client/command.ts';
import type { ClientOptions } from '../../../admin/client/command.ts';
import { print, printTable } from '../../../admin/client/print.ts';
import { UsageError } from '../../../admin/client/usage-error.ts';

type Options<More = object> = ClientOptions<More & { slice?: string }>;
type AddOptions = Pick<
  PathDocument,
  'name' | 'vlan' | 'match' | 'via' | 'balance' | 'method' | 'steer' | 'label' | 'standby'
> & {
  oneWay?: boolean;
  backup?: WaypointDocument[][];
  backups?: number;
};

export function addHybrid(program: Command): void {
  const paths = clientCommand(
    program,
    'paths',
    'list, add and remove the paths of a hybrid slice',
    'paths --json',
  )
    .option('--slice <name>', "only this slice's")
    .enablePositionalOptions()
    .action(async (options: Options) => {
      const api = await connect(options);
      const rows = await api.get<PathRow[]>(
        options.slice ? `/slices/${encodeURIComponent(options.slice)}/paths` : '/paths',
      );
      printTable(
        options,
        rows,
        PATH_COLUMNS,
        'There are no paths. Add one with: flowprism paths add FROM TO --via DPID',
      );
    });
  const subcommand = (usage: string, description: string, example: string) =>
    clientCommand(paths, usage, description, `paths ${example}`).option(
      '--slice <name>',
      'default: the only hybrid slice',
    );

  subcommand('show <name>', "one path's routes, labels and magnets", 'show web').action(
    async (name: string, _: unknown, command: Command) => {
      print(command.optsWithGlobals(), await call<PathRow>(command, 'GET', pathUrl(name)), describePath);
    },
  );

  subcommand(
    'add <from> <to>',
    'add a path; with --name, also replace one',
    'add 10.0.0.1 10.0.0.2 --via 0x1:1:2,0x2 --backups 1',
  )
    .option('--name <name>', 'default: FROM-TO')
    .option(
      '--via <waypoints>',
      'in order, with commas: DPID, DPID:IN:OUT, a legacy switch, or router:NEAR:FAR[:VLAN]',
      waypoints,
    )
    .option(
      '--backup <waypoints>',
      'a further route; may be repeated',
      (text, all: WaypointDocument[][] = []) => [...all, waypoints(text)],
    )
    .addOption(
      new Option('--backups <count>', 'compute this many further routes')
        .argParser(wholeNumber)
        .conflicts('backup'),
    )
    .option('--match <match>', 'only these packets, as for ovs-ofctl')
    .option('--vlan <id>', 'default: untagged', wholeNumber)
    .option('--one-way', 'leave the way back alone')
    .addOption(
      new Option('--balance <how>', 'spread flows over the routes').choices([
        'hash',
        'round_robin',
        'least_loaded',
      ]),
    )
    .addOption(new Option('--method <method>', 'default: magnet').choices(['magnet', 'native']))
    .addOption(new Option('--steer <how>', 'default: auto').choices(['auto', 'rewrite', 'arp']))
    .addOption(new Option('--label <scope>', 'default: path').choices(['path', 'pair', 'tree']))
    .option('--standby', 'install the routes, and steer nothing into them')
    .action(async (from: string, to: string, options: Options<AddOptions>, command: Command) => {
      const { name, vlan, match, via, balance, method, steer, label, standby, oneWay, backup, backups } =
        options;
      const body: PathDocument = {
        from,
        to,
        vlan,
        one_way: oneWay,
        match,
        via,
        backups: backup ?? backups,
        balance,
        method,
        steer,
        label,
        standby,
      };
      const path = await (name === undefined
        ? call<PathRow>(command, 'POST', '/paths', body)
        : call<PathRow>(command, 'PUT', pathUrl(name), body));
      print(command.optsWithGlobals(), path, describePath);
    });

  subcommand(
    'select <name> <route>',
    'move the traffic to an installed route; 0 is the first',
    'select web 1',
  ).action(async (name: string, route: string, _: unknown, command: Command) => {
    if (!/^\d+$/.test(route))
      throw new UsageError(`${route} is not a route's number; \`flowprism paths show ${name}\` lists them`);
    const path = await call<PathRow>(command, 'POST', `${pathUrl(name)}/select`, { route: Number(route) });
    print(command.optsWithGlobals(), path, describePath);
  });

  subcommand('remove <name>', 'remove a path; its traffic returns to the spanning tree', 'remove web').action(
    async (name: string, _: unknown, command: Command) => {
      await call(command, 'DELETE', pathUrl(name));
      print(command.optsWithGlobals(), { removed: name }, () => `Path ${name} is removed.`);
    },
  );

  subcommand('topology', 'the links, legacy switches and hosts that were found', 'topology').action(
    async (_: unknown, command: Command) => {
      print(
        command.optsWithGlobals(),
        await call<TopologySnapshot>(command, 'GET', '/hybrid/topology'),
        describeTopology,
      );
    },
  );

  subcommand(
    'bindings',
    'the address pairs that Dynamic ARP Inspection must permit',
    'bindings --json',
  ).action(async (_: unknown, command: Command) => {
    const bindings = await call<Binding[]>(command, 'GET', '/hybrid/bindings');
    printTable(
      command.optsWithGlobals(),
      bindings,
      BINDING_COLUMNS,
      'No ARP frames are sent in the name of any host.',
    );
  });

  program
    .command('hybrid <slice>')
    .description("run a slice's hybrid controller as a process of its own")
    .option('--slices <dir>', 'the folder of slice files', './slices')
    .option(
      '--listen <host:port>',
      "where the proxy connects (default: the slice's tcp: controller)",
      addressArgument,
    )
    .option('--state <dir>', 'the state folder', './.flowprism')
    .addOption(
      new Option('--log-level <level>', 'the least level that is logged').choices(LOG_LEVELS).default('info'),
    )
    .addHelpText('after', '\nExample:\n  flowprism hybrid campus --slices ./slices')
    .action(async (name: string, options: StandaloneOptions) => {
      const { runHybrid } = await import('./standalone.ts');
      const service = await runHybrid(name, options);
      process.on('SIGHUP', () => service.reload());
      for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void service.close());
    });
}

function pathUrl(name: string): string {
  // A URL would resolve a name of dots into another route.
  if (/^\.*$/.test(name)) throw new UsageError(`"${name}" cannot name a path`);
  return `/paths/${encodeURIComponent(name)}`;
}

/** A request below the slice that --slice names, or else below the only hybrid one. */
async function call<Result>(command: Command, method: string, path: string, body?: unknown): Promise<Result> {
  const options = command.optsWithGlobals<Options>();
  const api = await connect(options);
  const slices =
    options.slice === undefined
      ? (await api.get<{ slice: string }[]>('/hybrid')).map(({ slice }) => slice)
      : [options.slice];
  if (slices.length === 0) throw new Error('no slice has controller: hybrid; add one to the slice files');
  if (slices.length > 1) throw new UsageError(`choose a slice with --slice: ${slices.join(', ')}`);
  return api.send<Result>(method, `/slices/${encodeURIComponent(slices[0]!)}${path}`, { body });
}

function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Write a whole number.');
  return Number(text);
}

/** A datapath id in colon form has six or eight parts, so the two after it can still be told as ports. */
function waypoints(text: string): WaypointDocument[] {
  return text
    .split(/[,\s]+/)
    .filter(Boolean)
    .map((word) => {
      const parts = word.split(':');
      const optional = (part?: string) => (part ? wholeNumber(part) : undefined);
      if (parts[0] === 'router' && (parts.length === 3 || parts.length === 4)) {
        return { router: parts[1], far_side: parts[2], vlan: optional(parts[3]) };
      }
      if ([1, 6, 8].includes(parts.length)) return word;
      if (parts.length !== 3 && parts.length !== 10) {
        throw new InvalidArgumentError(
          `Write ${word} as DPID or DPID:IN:OUT; either port may be left empty.`,
        );
      }
      return {
        switch: parts.slice(0, -2).join(':'),
        in: optional(parts.at(-2)),
        out: optional(parts.at(-1)),
      };
    });
}
