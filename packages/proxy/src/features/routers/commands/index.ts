import { Command, InvalidArgumentError } from 'commander';
import type { AgentFlags } from './agent.ts';
import type { Flags } from './routes.ts';
import { clientCommand } from '../../../admin/client/command.ts';

export function addRouters(program: Command): void {
  addRoutes(program);
  addAgent(program);
}

function count(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

function addRoutes(program: Command): void {
  const routes = program
    .command('routes')
    .description("Show the routers' routes, paths and flows, and add routes and ACLs to them.")
    .addHelpText('after', '\nExample:\n  flowprism routes path 10.0.1.10 10.0.3.10');
  const load = () => import('./routes.ts');
  const command = (usage: string, description: string, example: string, isDefault = false) => {
    const made = clientCommand(
      new Command().copyInheritedSettings(routes),
      usage,
      description,
      `routes ${example}`,
    );
    routes.addCommand(made, { isDefault });
    return made.option('--slice <name>', 'a hybrid slice to act as');
  };
  const plain = (name: 'routers' | 'connections' | 'rules' | 'validation', description: string) =>
    command(name, description, name).action(async (flags: Flags) => (await load())[name](flags));

  command('list', 'List the routes (the default).', '--router r1 --prefix 10.0.0.0/8', true)
    .option('--router <name>', 'of this router alone')
    .option('--prefix <prefix>', 'those within this prefix, and the one that holds it')
    .option('--limit <n>', 'at most this many (default: 1000)', count)
    .option('--offset <n>', 'skip this many', count)
    .action(async (flags: Flags) => (await load()).list(flags));
  plain('routers', 'List the routers, with their interfaces.');
  plain('connections', 'Show which router is whose next hop.');
  command('path <from> <to>', "Compute a flow's path.", 'path 10.0.1.10 10.0.3.10 --watch')
    .option('--router <name>', 'where the flow enters (default: by its source)')
    .option('--watch', 'print it again at each change, for up to a day')
    .action(async (from: string, to: string, flags: Flags) => (await load()).path(from, to, flags));
  command('flows', 'Sample the traffic, and list the heaviest flows.', 'flows --top 5 --to 10.0.3.0/24')
    .option('--from <prefix>', 'from these sources')
    .option('--to <prefix>', 'to these destinations')
    .option('--protocol <protocol>', 'tcp, udp, ... or a number')
    .option('--top <n>', 'how many (default: 10)', count)
    .option('--window <seconds>', 'how long to sample (default: 5)', count)
    .action(async (flags: Flags) => (await load()).flows(flags));
  command(
    'add <router> <prefix> <via...>',
    'Install a route by gateways, or `blackhole`.',
    'add r1 10.0.3.0/24 10.4.1.4',
  )
    .option('--distance <n>', "1 to 254; OSPF's is 110 (default: 10)", count)
    .option('--interface <name>', 'needed for a link-local gateway')
    .action(async (router: string, prefix: string, via: string[], flags: Flags) =>
      (await load()).add(router, prefix, via, flags),
    );
  command('acl <router> <match> <action>', 'Install an ACL: drop or permit.', 'acl r1 tcp,tp_dst=23 drop')
    .option('--dscp <n>', 'mark the permitted packets', count)
    .option('--priority <n>', 'the highest wins (default: 32768)', count)
    .action(async (router: string, match: string, action: string, flags: Flags) =>
      (await load()).acl(router, match, action, flags),
    );
  plain('rules', 'List the installed routes and ACLs, and those that were refused.');
  command('remove <id>', 'Withdraw a route or an ACL.', 'remove 6f1c09e2a4b7').action(
    async (id: string, flags: Flags) => (await load()).remove(id, flags),
  );
  plain('validation', 'Show source address validation, and the spoofed packets that it met.');
}

function addAgent(program: Command): void {
  program
    .command('router-agent')
    .description('Join the Linux router that this runs on to a proxy.')
    .requiredOption('--name <name>', "the router's name")
    .requiredOption(
      '--proxy <address>',
      "the proxy's switch port, tcp:HOST:PORT or ssl:HOST:PORT; several, with commas, are tried in turn",
    )
    .option('--dpid <id>', 'its datapath id (default: made from the name)')
    .option(
      '--fpm [host:port]',
      "FRR runs here: take routes from zebra's FPM (without a value: 127.0.0.1:2620)",
    )
    .option('--sflow [host:port]', 'take sFlow v5 datagrams (without a value: 127.0.0.1:6343)')
    .option('--buffer <bytes>', 'changes of up to this size share a message (default: 1300)')
    .option('--idle <ms>', 'send the buffer after this long without a change (default: 5)')
    .option('--max-delay <ms>', 'send the buffer at the latest after this long (default: 20)')
    .option('--ca <file>', "for ssl: the authority of the proxy's certificate (default: the system's)")
    .option('--cert <file>', "for ssl: the router's certificate")
    .option('--key <file>', "for ssl: the router's private key")
    .option('--server-name <name>', "for ssl: the name in the proxy's certificate (default: its host)")
    .addHelpText(
      'after',
      '\nExample:\n  sudo flowprism router-agent --name r1 --proxy tcp:192.0.2.1:6653 --fpm --sflow',
    )
    .action(async (flags: AgentFlags) => (await import('./agent.ts')).runAgent(flags));
}
