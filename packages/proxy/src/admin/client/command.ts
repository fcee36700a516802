import type { Command } from 'commander';
import type { Client, Connection } from './client.ts';
import { defaultStateFolder } from './state-folder.ts';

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
  return new Client(options, options.state ?? (await defaultStateFolder()));
}

/** An action that is given the connected client. */
export function withClient<Options = object, Args extends unknown[] = []>(
  action: (api: Client, options: ClientOptions<Options>, ...args: Args) => Promise<unknown>,
) {
  return async function (this: Command): Promise<void> {
    const options = this.optsWithGlobals<ClientOptions<Options>>();
    await action(await connect(options), options, ...(this.processedArgs as Args));
  };
}

/** A command about one slice or all, which takes the slice as an argument or as an option. */
export function sliceCommand(parent: Command, name: string, description: string, example: string): Command {
  return clientCommand(parent, name, description, example)
    .argument('[slice]', 'only this slice')
    .option('--slice <name>', 'the same')
    .hook('preAction', (own, running) => {
      if (own === running && own.args[0] !== undefined) own.setOptionValue('slice', own.args[0]);
    });
}

export function slicePath(name: string): string {
  return `/slices/${encodeURIComponent(name)}`;
}
