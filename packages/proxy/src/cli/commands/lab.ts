import { Argument, type Command } from 'commander';
import type { LinkChange, Selection, UpOptions } from '../lab/actions.ts';

const actions = () => import('../lab/actions.ts');
const example = (...lines: string[]) =>
  `\nExample:\n${lines.map((line) => `  flowprism lab ${line}`).join('\n')}`;
const WHICH = ['--lab <name>', 'which lab, when several are up'] as const;

export function addLab(program: Command): void {
  const lab = program
    .command('lab')
    .description('bring an emulated network up and down, and run commands on its hosts')
    .enablePositionalOptions()
    .addHelpText(
      'after',
      example('up examples/two-slices/lab.yaml --detach', 'exec h1 ping -c 3 10.0.1.2', 'down'),
    );

  lab
    .command('up')
    .description('build the network of a lab file, and keep it until Ctrl-C or "lab down"')
    .argument('<file>', 'the lab file')
    .option('--name <name>', "the lab's name (default: the file's name key, or else its own name)")
    .option(
      '--controller <address>',
      'the controller of switches for which the file names none (default: "tcp:127.0.0.1:6653")',
    )
    .option('-d, --detach', 'return once the lab is up, and leave it running')
    .option('--dry-run', 'check the file and print the network, without building it')
    .option('--json', 'print JSON')
    .addHelpText('after', example('up lab.yaml --controller tcp:127.0.0.1:6653'))
    .action(async (file: string, options: UpOptions) => (await actions()).up(file, options));

  lab
    .command('down')
    .description('end a lab and all that runs in it')
    .argument('[name]', 'which lab, when several are up')
    .addHelpText('after', example('down'))
    .action(async (name?: string) => (await actions()).down(name));

  lab
    .command('exec')
    .description("run a command on a node; on a switch, the ovs-* tools reach the lab's Open vSwitch")
    .argument('<node>', 'a host, router, bridge or switch')
    .argument('[command...]', 'the command (default: a shell)')
    .option(...WHICH)
    .passThroughOptions()
    .addHelpText(
      'after',
      example('exec h1 ping -c 3 10.0.0.2', 'exec s1 ovs-ofctl -O OpenFlow13 dump-flows s1'),
    )
    .action(async (node: string, command: string[], options: Selection) =>
      (await actions()).exec(node, command, options),
    );

  lab
    .command('link')
    .description('pull a cable (down, up), or make it drop frames silently (cut, mend)')
    .argument('<end>', 'NODE or NODE:PORT')
    .argument('<other-end>', 'NODE or NODE:PORT')
    .addArgument(new Argument('<change>', 'what to do').choices(['down', 'up', 'cut', 'mend']))
    .option(...WHICH)
    .addHelpText('after', example('link s1 s2 down'))
    .action(async (a: string, b: string, change: LinkChange, options: Selection) =>
      (await actions()).changeLink(a, b, change, options),
    );

  lab
    .command('status')
    .description('show your running labs, with their nodes, links and counters')
    .argument('[name]', 'this lab alone')
    .option('--json', 'print JSON')
    .addHelpText('after', example('status --json'))
    .action(async (name: string | undefined, options: { json?: boolean }) =>
      (await actions()).status(name, options),
    );
}
