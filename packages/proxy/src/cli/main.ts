#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { VERSION } from '../engine/version.ts';
import { addCheck } from './commands/check.ts';
import { addClients } from './commands/clients.ts';
import { addCluster } from '../features/cluster/commands/index.ts';
import { addExplain } from './commands/explain.ts';
import { addHybrid } from '../features/hybrid/commands/index.ts';
import { addImport } from '../features/flowvisor/import/command.ts';
import { addLab } from './commands/lab.ts';
import { addPlan } from '../features/hybrid/plan/command.ts';
import { addQos } from '../features/qos/commands.ts';
import { addRouters } from '../features/routers/commands/index.ts';
import { addServe } from './commands/serve.ts';
import { errorText, guardTerminal } from './terminal.ts';
import { UsageError } from '../admin/client/usage-error.ts';

const program = new Command('flowprism')
  .description('A transparent OpenFlow slicing proxy: unmodified controllers share real switches.')
  .version(VERSION)
  .addHelpText('after', '\nExample:\n  flowprism serve --slices ./slices')
  .enablePositionalOptions()
  .showHelpAfterError('(add --help for usage)')
  .exitOverride();
guardTerminal(program);

for (const add of [
  addServe,
  addCheck,
  addExplain,
  addLab,
  addClients,
  addHybrid,
  addQos,
  addRouters,
  addPlan,
  addImport,
]) {
  add(program);
}
addCluster(program, async (flags) => (await import('./settings.ts')).loadAllSettings(flags));

// `flowprism flows | head` is not a failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else {
    console.error(errorText(error));
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
