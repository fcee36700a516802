import type { Command } from 'commander';
import { oneLine } from '../../../runtime/printable.ts';
import { UsageError } from '../../../admin/client/usage-error.ts';

interface Options {
  out: string;
  port?: Map<string, number>;
  force?: boolean;
  json?: boolean;
}

export function addImport(program: Command): void {
  program
    .command('import')
    .description("Turn FlowVisor's or FlowSpace Firewall's configuration into slice files")
    .argument('<file>', 'a config.json, a script of fvctl lines, or a FlowSpace Firewall XML file')
    .requiredOption('--out <dir>', 'the folder for the slice files')
    .option('--port <[switch:]name=number>', 'the number of a port that the XML names; repeatable', addPort)
    .option('--force', 'replace slice files of the same names')
    .option('--json', 'print {"files", "warnings"}')
    .addHelpText('after', '\nExample:\n  flowprism import /etc/flowvisor/config.json --out ./imported')
    .action(importSlices);
}

function addPort(text: string, ports = new Map<string, number>()): Map<string, number> {
  const [, name, number] = /^(.+)=([1-9]\d{0,8})$/.exec(text) ?? [];
  if (!name)
    throw new UsageError(`--port: ${text} is not understood; write NAME=NUMBER, such as xe-0/0/1=12`);
  return ports.set(name, Number(number));
}

async function importSlices(file: string, options: Options): Promise<void> {
  const { formatFault, readSourceFile } = await import('@flowprism/policy');
  const { importFile } = await import('./index.ts');
  const { writeSlices } = await import('./write-slices.ts');
  const conversion = importFile(readSourceFile(file), options.port);
  const files = writeSlices(options.out, conversion.drafts, options.force ?? false);
  const warnings = conversion.warnings.map(({ at, message }) => ({
    file,
    line: 1,
    column: 1,
    ...at,
    message,
  }));
  if (options.json) return console.log(JSON.stringify({ files, warnings }, null, 2));
  for (const warning of warnings)
    console.error(formatFault({ ...warning, message: `warning: ${warning.message}` }));
  for (const path of files) console.log(`Wrote ${oneLine(path)}`);
}
