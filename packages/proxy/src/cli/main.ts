#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { VERSION } from '../engine/version.ts';
import { addCheck } from './commands/check.ts';
import { addClients } from './commands/clients.ts';
import { addCluster } from './commands/cluster.ts';
import { addExplain } from './commands/explain.ts';
import { addHybrid } from './commands/hybrid.ts';
import { addImport } from './commands/import.ts';
import { addLab } from './commands/lab.ts';
import { addPlan } from './commands/plan.ts';
import { addQos } from './commands/qos.ts';
import { addRouters } from './commands/routers.ts';
import { addServe } from './commands/serve.ts';
import { errorText, guardTerminal } from './terminal.ts';
import { UsageError } from './usage-error.ts';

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
  addCluster,
]) {
  add(program);
}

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
