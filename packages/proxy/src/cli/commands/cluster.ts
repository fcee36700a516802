import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { ETCD_URLS, NODE_NAMES, parseEtcdUrls, parseNodeName } from '../../features/cluster/settings.ts';

type Options = { json?: boolean; wait: boolean };

const slices = () => import('../../features/cluster/commands/slices.ts');
const nodes = () => import('../../features/cluster/commands/nodes.ts');

export function etcdOption(description: string): Option {
  return new Option('--etcd <url,...>', description).argParser(
    (text) => parseEtcdUrls(text) ?? refuse(`Write ${ETCD_URLS}.`),
  );
}

export function nodeName(text: string): string {
  return parseNodeName(text) ?? refuse(`Use ${NODE_NAMES}.`);
}

export function addCluster(program: Command): void {
  const command = (name: string, description: string, example: string) =>
    program
      .command(name)
      .description(description)
      .addOption(
        etcdOption("etcd's members (default: cluster.etcd of the config file)").env('FLOWPRISM_ETCD'),
      )
      .option('--config <file>', 'the config file (default: ./flowprism.yaml, if there is one)')
      .option('--json', 'print JSON')
      .addHelpText('after', `\nExample:\n  flowprism ${name} ${example}--etcd http://10.0.0.1:2379`);

  command('apply', "make a folder's slice files the cluster's, in one step", './slices ')
    .argument('<dir>', 'the folder of slice files')
    .option('--prune', 'remove the slices that the folder lacks; without this, they stop the command')
    .option('--dry-run', 'say what would change')
    .action(async (dir: string, options: Options) => (await slices()).applySlices(dir, options));

  command('export', "write the cluster's slice files into a folder", './slices ')
    .argument('<dir>', 'the folder, which is made if need be')
    .option('--force', "replace and remove the folder's slice files where they differ")
    .action(async (dir: string, options: Options) => (await slices()).exportSlices(dir, options));

  command('nodes', "list the cluster's nodes, and how many switches each serves", '').action(
    async (options: Options) => (await nodes()).listNodes(options),
  );

  command('drain', "move a node's switches to the other nodes, and keep them away", 'node1 ')
    .argument('<node>', "the node's name", nodeName)
    .option('--no-wait', 'return before the switches have moved')
    .action(async (node: string, options: Options) => (await nodes()).drain(node, options));

  command('undrain', 'let a drained node serve switches again', 'node1 ')
    .argument('<node>', "the node's name", nodeName)
    .action(async (node: string, options: Options) => (await nodes()).undrain(node, options));
}

function refuse(message: string): never {
  throw new InvalidArgumentError(message);
}
