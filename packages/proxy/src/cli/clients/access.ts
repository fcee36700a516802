/** The commands for tokens, the audit log and opting in. */
import type { Command } from 'commander';
import type { Caller } from '../../admin/access/token-store.ts';
import type { OptInView } from '../../admin/opt-in/routes.ts';
import { matchText } from '../../admin/view/wording.ts';
import type { Client } from '../../admin/client/client.ts';
import { UsageError } from '../../admin/client/usage-error.ts';
import { clientCommand, sliceCommand, slicePath, withClient } from '../../admin/client/command.ts';
import { print, printTable } from '../../admin/client/print.ts';
import type { Columns } from '../../admin/client/print.ts';

type AuditRow = Record<'time' | 'name' | 'role' | 'peer' | 'action' | 'status', string>;
type Issuing = { role: string; slice?: string; controller?: string[]; address?: string[]; expires?: string };

const TOKEN_COLUMNS: Columns<Caller> = {
  id: (row) => row.id,
  name: (row) => row.name,
  role: (row) => row.role,
  slice: (row) => row.slice,
  allows: (row) => row.controllers ?? row.addresses,
  expires: (row) => row.expires ?? 'never',
};

const several = (value: string, earlier: string[] = []) => [...earlier, ...value.split(',')];

export function addAccessClients(program: Command): void {
  clientCommand(program, 'whoami', 'Say what your token allows', 'whoami').action(
    withClient(async (api, options) =>
      print(
        options,
        await api.get<Caller>('/me'),
        ({ name, role, slice, controllers = [], addresses = [], expires }) =>
          [
            `Name:         ${name}`,
            `Role:         ${role}${slice ? ` of ${slice}` : ''}`,
            ...(role === 'owner' ? [`Controllers:  ${controllers.join(', ') || 'set by an admin'}`] : []),
            ...(role === 'user' ? [`Addresses:    ${addresses.join(', ')}`] : []),
            `Expires:      ${expires ?? 'never'}`,
          ].join('\n'),
      ),
    ),
  );

  const tokens = clientCommand(program, 'tokens', 'List, create and revoke tokens', 'tokens').action(
    withClient(async (api, options) =>
      printTable(options, await api.get<Caller[]>('/tokens'), TOKEN_COLUMNS, 'There are no tokens.'),
    ),
  );

  clientCommand(
    tokens,
    'create <name>',
    'Print a new token; it cannot be shown again',
    'tokens create bob --role owner --slice bob --controller 10.0.9.0/24',
  )
    .requiredOption('--role <role>', 'admin, owner or user')
    .option('--slice <name>', "an owner's slice")
    .option(
      '--controller <where>',
      'where an owner may put its controller: HOST or PREFIX, then :PORT or :PORT-PORT; repeatable',
      several,
    )
    .option(
      '--address <address>',
      'an IP address, prefix or MAC address that a user may opt in; repeatable',
      several,
    )
    .option('--expires <date>', 'such as 2035-06-30 (default: never)')
    .action(
      withClient<Issuing, [string]>(async (api, options, name) => {
        const { role, slice, expires, controller: controllers, address: addresses } = options;
        const body = { name, role, slice, controllers, addresses, expires };
        print(options, await api.send<{ token: string }>('POST', '/tokens', { body }), ({ token }) => token);
      }),
    );

  clientCommand(
    tokens,
    'revoke <id>',
    'Revoke a token, by the id that `tokens` lists',
    'tokens revoke 3f9a61c07b2e',
  ).action(
    withClient<object, [string]>(async (api, options, id) => {
      await api.send('DELETE', `/tokens/${encodeURIComponent(id)}`);
      print(options, { revoked: id }, () => `Revoked ${id}.`);
    }),
  );

  clientCommand(program, 'audit', 'List who changed what, or tried to', 'audit --limit 20')
    .option('--limit <count>', 'the most entries to list (default: 100)')
    .action(
      withClient<{ limit?: string }>(async (api, options) => {
        const keys = ['time', 'name', 'role', 'peer', 'status', 'action'] as const;
        const columns = Object.fromEntries(keys.map((key) => [key, (row: AuditRow) => row[key]]));
        printTable(
          options,
          await api.get<AuditRow[]>('/audit', { limit: options.limit }),
          columns,
          'Nothing has been changed through the API.',
        );
      }),
    );

  sliceCommand(
    program,
    'opt-ins',
    'List the slices that accept opt-in, and the addresses that are in',
    'opt-ins',
  ).action(
    withClient<{ slice?: string }>(async (api, options) =>
      printTable(
        options,
        await api.get<OptInView[]>('/opt-ins', { slice: options.slice }),
        {
          slice: (row) => row.slice,
          takes: ({ open, match }) => (!open ? 'nobody new' : match ? matchText(match) : 'all traffic'),
          'opted in': (row) => row.addresses,
          contact: (row) => row.contact,
          description: (row) => row.description,
        },
        'No slice accepts opt-in.',
      ),
    ),
  );

  clientCommand(
    program,
    'opt-in <slice> [address...]',
    'Give your traffic to a slice (default: all your addresses)',
    'opt-in bob 10.0.0.7',
  ).action(
    withClient<object, [string, string[]]>(async (api, options, slice, given) => {
      const addresses = given.length > 0 ? given : await ownAddresses(api);
      for (const address of addresses)
        await api.send('POST', `${slicePath(slice)}/opt-ins`, { body: { address } });
      print(options, { slice, opted_in: addresses }, () => `Opted ${addresses.join(', ')} in to ${slice}.`);
    }),
  );

  clientCommand(
    program,
    'opt-out <slice> [address...]',
    'Take your traffic back from a slice (default: all of it)',
    'opt-out bob',
  ).action(
    withClient<object, [string, string[]]>(async (api, options, slice, given) => {
      const present = async () => {
        await ownAddresses(api);

        return (await api.get<OptInView[]>('/opt-ins', { slice }))[0]?.addresses ?? [];
      };
      const addresses = given.length > 0 ? given : await present();
      for (const address of addresses)
        await api.send('DELETE', `${slicePath(slice)}/opt-ins`, { query: { address } });
      print(options, { slice, opted_out: addresses }, () =>
        addresses.length > 0
          ? `Opted ${addresses.join(', ')} out of ${slice}.`
          : `You have no address in ${slice}.`,
      );
    }),
  );
}

async function ownAddresses(api: Client): Promise<readonly string[]> {
  const { addresses } = await api.get<Caller>('/me');
  if (!addresses) throw new UsageError('your token has no addresses of its own; name the address');
  return addresses;
}
