import type { Command } from 'commander';
import type { Client, Connection } from './client.ts';

export type ClientOptions<Options = object> = Options & Connection & { readonly json?: boolean };

/** Adds a command that talks to the admin API, with the options that all of those share. */
export function clientCommand(parent: Command, usage: string, description: string, example: string): Command {
  const options = (command: Command) =>
    command
      .optionsGroup('Connection:')
      .option('--admin <address>', 'HOST:PORT or a URL (default: $FLOWPRISM_ADMIN, or the proxy of --state)')
      .option('--token <token>', 'default: $FLOWPRISM_TOKEN, or admin.token in --state')
      .option('--token-file <file>', 'read the token from a file')
      .option('--state <dir>', "the proxy's state folder (default: as for serve)")
      .option('--ca <file>', "the authority of the admin port's certificate (default: $FLOWPRISM_CA)")
      .optionsGroup('Options:');
  return options(parent.command(usage).description(description).option('--json', 'print JSON')).addHelpText(
    'after',
    `\nExample:\n  flowprism ${example}`,
  );
}

export async function connect(options: Connection): Promise<Client> {
  const { Client } = await import('./client.ts');
  return new Client(options);
}
