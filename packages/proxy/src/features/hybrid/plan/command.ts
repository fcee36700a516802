import { type Command, InvalidArgumentError, Option } from 'commander';
import { clientCommand } from '../../../admin/client/command.ts';
import type { PlanFlags } from './run.ts';

export function addPlan(program: Command): void {
  clientCommand(
    program,
    'plan',
    'say which legacy switches to upgrade to OpenFlow, and what each budget buys',
    'plan campus.graphml --budget 20% --plot curves.svg --picture campus.svg',
  )
    .argument('[topology]', 'a GraphML, GML, edge-list or lab file')
    .option(
      '--discovered',
      'in place of a file, the network that the hybrid slice of a running proxy has found',
    )
    .option('--slice <name>', 'with --discovered, if several slices are hybrid')
    .option(
      '--budget <N|P%>',
      'switches to upgrade (default: the fewest that make every link usable)',
      budget,
    )
    .addOption(
      wordOption('--strategy <name>', 'how to choose them', ['optimised', 'degree', 'random']).default(
        'optimised',
      ),
    )
    .option(
      '--openflow <ids>',
      'switches that have OpenFlow already, by id or label, with commas between',
      list,
    )
    .option('--separate-parallel', 'count parallel links apart, not as one bundle')
    .addOption(
      wordOption('--format <name>', 'the kind of file, where its contents do not tell', [
        'graphml',
        'gml',
        'edges',
        'lab',
      ]),
    )
    .option('--plot <file>', 'write the three measures against the budget, as SVG')
    .option('--picture <file>', 'write the network with the plan marked on it, as SVG')
    .option('--pairs <n>', 'pairs of switches sampled for path success (default: 1000)', whole(1, 20_000))
    .option('--runs <n>', 'random placements averaged (default: 100)', whole(1, 1000))
    .option('--seed <n>', 'for the sample and the searches (default: 1)', whole(0, 2 ** 31))
    .action(async (topology: string | undefined, flags: PlanFlags) => {
      const { runPlan } = await import('./run.ts');
      await runPlan(topology, flags);
    });
}

function budget(text: string): PlanFlags['budget'] {
  if (/^\s*\d{1,9}\s*$/.test(text)) return { switches: Number(text) };
  const percent = Number(/^\s*(\d*\.?\d+)\s*%\s*$/.exec(text)?.[1]);
  if (percent <= 100) return { percent };
  throw new InvalidArgumentError('Give a whole number of switches, like 5, or a share up to 100%, like 20%.');
}

function whole(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

function list(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').map((item) => item.trim())].filter(Boolean);
}

/** A choice that also takes other case and American spelling. */
function wordOption(flags: string, description: string, words: string[]): Option {
  return new Option(flags, description).choices(words).argParser((text) => {
    const word = text.toLowerCase().replace(/ized$/, 'ised');
    if (words.includes(word)) return word;
    throw new InvalidArgumentError(`Give one of ${words.join(', ')}.`);
  });
}
