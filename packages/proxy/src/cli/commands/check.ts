import type { Command } from 'commander';
import { oneLine } from '../../runtime/printable.ts';

export function addCheck(program: Command): void {
  program
    .command('check')
    .description('Validate the slice files: exit 0, or 1 with the place, cause and remedy of every fault')
    .argument('[dir]', 'the folder of slice files, or one file', './slices')
    .option('--json', 'print {"valid", "slices", "faults"}')
    .option('--schema', 'print the JSON Schema of a slice file, for editors, and check nothing')
    .addHelpText('after', '\nExample:\n  flowprism check ./slices')
    .action(check);
}

async function check(dir: string, options: { json?: boolean; schema?: boolean }): Promise<void> {
  const { FaultError, sliceSchema } = await import('@flowprism/policy');
  const { loadPolicy } = await import('../load-policy.ts');
  const { SECTIONS } = await import('../../runtime/policy/sections.ts');
  const print = (data: unknown) => console.log(JSON.stringify(data, null, 2));
  if (options.schema) return print(sliceSchema(SECTIONS));
  try {
    const { slices } = loadPolicy(dir);
    if (options.json) return print({ valid: true, slices: slices.map(({ name }) => name), faults: [] });
    if (slices.length === 0)
      return console.log(`${oneLine(dir)} has no *.yaml or *.yml file, so no packet has an owner.`);
    const names = slices.map(({ name, enabled }) => (enabled ? name : `${name} (disabled)`));
    console.log(
      `${slices.length === 1 ? '1 slice' : `${slices.length} slices`}, no faults: ${names.join(', ')}`,
    );
  } catch (error) {
    if (!options.json || !(error instanceof FaultError)) throw error;
    print({ valid: false, slices: [], faults: error.faults });
    process.exitCode = 1;
  }
}
