/** The commands that read and change slices through the API. */
import { fstatSync } from 'node:fs';
import { basename } from 'node:path';
import type { Explanation } from '@flowprism/policy';
import type { Command } from 'commander';
import type { RuleView } from '../../admin/routes/flowspace.ts';
import type { DryRun } from '../../admin/routes/slices.ts';
import type { UsageView } from '../../admin/view/view.ts';
import { matchText } from '../../admin/view/wording.ts';
import { UsageError } from '../../admin/client/usage-error.ts';
import type { Client, Sending } from '../../admin/client/client.ts';
import { clientCommand, sliceCommand, slicePath, withClient } from '../../admin/client/command.ts';
import { print, printTable, table } from '../../admin/client/print.ts';

interface Listed {
  name: string;
  enabled?: boolean;
  priority?: number;
  contact?: string;
  controller?: string | string[] | null;
  flowspace: unknown[];
}

interface Guarded {
  json?: boolean;
  dryRun?: boolean;
  ifMatch?: string;
}

const guarded = (command: Command) =>
  command
    .option('--dry-run', 'change nothing; show what would change owner, and which flows would go')
    .option('--if-match <etag>', 'refuse if the slice has changed since `slices show` gave this ETag');

export function addSliceClients(program: Command): void {
  const slices = clientCommand(
    program,
    'slices',
    'List, show and change the slices of the running proxy',
    'slices',
  ).action(
    withClient(async (api, options) => {
      const [all, usage] = await Promise.all([api.get<Listed[]>('/slices'), api.get<UsageView[]>('/usage')]);
      const of = ({ name }: Listed) => usage.filter(({ slice }) => slice === name);
      const served = (slice: Listed) =>
        of(slice).filter(({ guests }) => guests.some((guest) => !guest.management));
      printTable(
        options,
        all,
        {
          name: (row) => row.name,
          enabled: (row) => row.enabled ?? true,
          priority: (row) => row.priority ?? 0,
          controller: (row) => row.controller,
          connected: (row) => `${served(row).length}/${of(row).length}`,
          flows: (row) => of(row).reduce((sum, { flows }) => sum + flows, 0),
          contact: (row) => row.contact,
        },
        'There are no slices.',
      );
    }),
  );

  clientCommand(
    slices,
    'show <name>',
    "Print a slice's file; its ETag goes to standard error",
    'slices show bob > bob.yaml',
  ).action(
    withClient<object, [string]>(async (api, options, name) => {
      const { text, headers } = await api.exchange('GET', slicePath(name), {
        headers: { accept: options.json ? undefined : 'application/yaml' },
      });
      // A saved copy must be exact, and a file is no terminal.
      if (!options.json && fstatSync(process.stdout.fd).isFile()) process.stdout.write(text);
      else print(options, options.json ? JSON.parse(text) : undefined, () => text.replace(/\n$/, ''));
      console.error(`ETag: ${headers.etag}`);
    }),
  );

  guarded(
    clientCommand(
      slices,
      'put <file>',
      'Create or replace a slice from a file, or from - for standard input',
      'slices put bob.yaml --dry-run',
    ),
  )
    .option('--name <name>', "the slice (default: the file's name)")
    .action(
      withClient<Guarded & { name?: string }, [string]>(async (api, options, file) => {
        if (file === '-' && !options.name)
          throw new UsageError('give --name for a slice from standard input');
        const name = options.name ?? basename(file).replace(/\.(?:ya?ml|json)$/i, '');
        const { read } = await import('../../admin/client/client.ts');
        await change(api, options, 'PUT', slicePath(name), { body: read(file) }, `Saved ${name}.`);
      }),
    );

  guarded(
    clientCommand(
      slices,
      'delete <name>',
      "Remove a slice, its flows and its owners' tokens",
      'slices delete bob',
    ),
  ).action(
    withClient<Guarded, [string]>((api, options, name) =>
      change(api, options, 'DELETE', slicePath(name), {}, `Removed ${name}.`),
    ),
  );

  clientCommand(
    slices,
    'controller <name> <address...>',
    'Point a slice at its controllers, or at none',
    'slices controller bob tcp:10.0.9.7:6653',
  ).action(
    withClient<object, [string, string[]]>((api, options, name, addresses) => {
      const controller = addresses.length > 1 ? addresses : addresses[0] === 'none' ? null : addresses[0];
      const done = controller
        ? `${name} now dials ${addresses.join(' and ')}.`
        : `${name} has no controller now.`;
      return change(api, options, 'PUT', `${slicePath(name)}/controller`, { body: { controller } }, done);
    }),
  );

  const flowspace = sliceCommand(program, 'flowspace', 'List and change flowspace rules', 'flowspace bob')
    .option('--switch <dpid>', 'only the rules that hold on this switch')
    .action(
      withClient<{ slice?: string; switch?: string }>(async (api, options) =>
        printTable(
          options,
          await api.get<RuleView[]>('/flowspace', { slice: options.slice, switch: options.switch }),
          {
            slice: (row) => row.slice,
            index: (row) => row.index,
            name: (row) => row.name,
            priority: (row) => row.priority,
            switch: (row) => row.switch ?? 'all',
            action: (row) => row.action,
            match: ({ match }) => matchText(match),
          },
          'There are no rules.',
        ),
      ),
    );

  guarded(
    clientCommand(
      flowspace,
      'add <slice> <rule>',
      'Add a rule, written as in a slice file',
      "flowspace add bob 'allow: { tcp_port: 8080 }'",
    ),
  )
    .option('--index <place>', 'its place, from 0 (default: last)')
    .action(
      withClient<Guarded & { index?: string }, [string, string]>(async (api, options, slice, rule) => {
        const { dataOf, isMapping } = await import('../../admin/documents/rewrite.ts');
        const body = dataOf(rule);
        if (!isMapping(body))
          throw new UsageError("write the rule as in a slice file, such as 'allow: { tcp_port: 80 }'");
        await change(
          api,
          options,
          'POST',
          `${slicePath(slice)}/flowspace`,
          { body, query: { index: options.index } },
          `Added the rule to ${slice}.`,
        );
      }),
    );

  guarded(
    clientCommand(
      flowspace,
      'remove <slice> <rule>',
      'Remove a rule, by its name or index',
      'flowspace remove bob 1',
    ),
  ).action(
    withClient<Guarded, [string, string]>((api, options, slice, rule) =>
      change(
        api,
        options,
        'DELETE',
        `${slicePath(slice)}/flowspace/${encodeURIComponent(rule)}`,
        {},
        `Removed the rule from ${slice}.`,
      ),
    ),
  );

  clientCommand(
    program,
    'who-owns',
    'As explain, but ask the running proxy',
    "who-owns --switch 0x1 --packet 'in_port=1,tcp,tp_dst=80'",
  )
    .requiredOption('--switch <dpid>', 'the datapath id of the switch')
    .requiredOption('--packet <fields>', 'as for ovs-ofctl; fields left out are zero, and in_port is 1')
    .action(
      withClient<{ switch: string; packet: string }>(async (api, options) => {
        const { formatExplanation } = await import('@flowprism/policy');
        print(
          options,
          await api.get<Explanation>('/explain', { switch: options.switch, packet: options.packet }),
          formatExplanation,
        );
      }),
    );
}

async function change(
  api: Client,
  options: Guarded,
  method: string,
  path: string,
  sending: Sending,
  done: string,
) {
  const query = { ...sending.query, dry_run: options.dryRun };
  const result = await api.send<DryRun | undefined>(method, path, {
    ...sending,
    query,
    headers: { 'if-match': options.ifMatch },
  });
  print(options, result ?? {}, () => (options.dryRun ? dryRunText(result!) : done));
}

function dryRunText({ handovers, flows, complete }: DryRun): string {
  const owners = table(handovers, {
    from: (row) => row.from ?? 'nobody',
    to: (row) => row.to ?? 'nobody',
    switches: (row) => row.switches,
    within: (row) => row.match,
  });
  const rules = table(flows, {
    slice: (row) => row.slice,
    switch: (row) => row.dpid,
    fate: (row) => row.fate,
    priority: (row) => row.priority,
    match: (row) => row.match,
  });
  return [
    handovers.length > 0 ? `Packets that change owner:\n${owners}` : 'No packet changes owner.',
    flows.length > 0 ? `Flows that lose packets:\n${rules}` : 'No flow loses packets.',
    ...(complete ? [] : ['There is more than is listed here.']),
    'This was a dry run: nothing was changed.',
  ].join('\n\n');
}
