import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { addressArgument } from '../../../admin/client/arguments.ts';
import { ETCD_URLS, NODE_NAMES, parseEtcdUrls, parseNodeName } from '../settings.ts';
import type { ClusterSettings } from '../settings.ts';

type Options = { etcd?: string[]; config?: string; json?: boolean; wait: boolean };

/** The config file is checked whole, which takes every feature's part of its schema. */
type LoadSettings = (
  flags: Pick<Options, 'etcd' | 'config'>,
) => Promise<{ cluster: ClusterSettings | undefined }>;

const slices = () => import('./slices.ts');
const nodes = () => import('./nodes.ts');

function etcdOption(description: string): Option {
  return new Option('--etcd <url,...>', description).argParser(
    (text) => parseEtcdUrls(text) ?? refuse(`Write ${ETCD_URLS}.`),
  );
}

function nodeName(text: string): string {
  return parseNodeName(text) ?? refuse(`Use ${NODE_NAMES}.`);
}

/** The options of `serve` that make it a node. */
export function addNodeOptions(serve: Command): void {
  serve
    .addOption(etcdOption('be one node of the cluster in this etcd, and take the slices from there'))
    .option('--node <name>', "this node's name in the cluster (default: the host's name)", nodeName)
    .option(
      '--peer <host:port>',
      'where the other nodes connect (default: a free port beside --listen)',
      addressArgument,
    );
}

export function addCluster(program: Command, loadSettings: LoadSettings): void {
  const located = async ({ etcd, config, ...options }: Options) => ({
    ...options,
    cluster: (await loadSettings({ etcd, config })).cluster,
  });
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
    .action(async (dir: string, options: Options) =>
      (await slices()).applySlices(dir, await located(options)),
    );

  command('export', "write the cluster's slice files into a folder", './slices ')
    .argument('<dir>', 'the folder, which is made if need be')
    .option('--force', "replace and remove the folder's slice files where they differ")
    .action(async (dir: string, options: Options) =>
      (await slices()).exportSlices(dir, await located(options)),
    );

  command('nodes', "list the cluster's nodes, and how many switches each serves", '').action(
    async (options: Options) => (await nodes()).listNodes(await located(options)),
  );

  command('drain', "move a node's switches to the other nodes, and keep them away", 'node1 ')
    .argument('<node>', "the node's name", nodeName)
    .option('--no-wait', 'return before the switches have moved')
    .action(async (node: string, options: Options) => (await nodes()).drain(node, await located(options)));

  command('undrain', 'let a drained node serve switches again', 'node1 ')
    .argument('<node>', "the node's name", nodeName)
    .action(async (node: string, options: Options) => (await nodes()).undrain(node, await located(options)));
}

function refuse(message: string): never {
  throw new InvalidArgumentError(message);
}
