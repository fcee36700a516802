import type { Command } from 'commander';
import type { AgentFlags } from '../../routers/cli/agent.ts';

export function addRouters(program: Command): void {
  program
    .command('router-agent')
    .description('Join the Linux router that this runs on to a proxy.')
    .requiredOption('--name <name>', "the router's name")
    .requiredOption('--proxy <address>', "the proxy's switch port: tcp:HOST:PORT or ssl:HOST:PORT")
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
    .action(async (flags: AgentFlags) => (await import('../../routers/cli/agent.ts')).runAgent(flags));
}
