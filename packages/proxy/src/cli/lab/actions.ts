import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { parse } from 'node:path';
import {
  childOf,
  Lab,
  labNameFault,
  Network,
  planLab,
  readLab,
  runningLabs,
  signalProcess,
  toolEnv,
} from '@flowprism/lab';
import { readSourceFile } from '@flowprism/policy';
import { UsageError } from '../../admin/client/usage-error.ts';
import { formatReport, type LabReport, reportPlan, reportRunning } from './report.ts';

export interface Selection {
  lab?: string;
}
export interface UpOptions {
  name?: string;
  controller?: string;
  detach?: boolean;
  dryRun?: boolean;
  json?: boolean;
}
export type LinkChange = 'down' | 'up' | 'cut' | 'mend';

/** Set for the process that keeps a detached lab. */
const KEEPER = 'FLOWPRISM_LAB_KEEPER';
const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

function select(name?: string): Network {
  const labs = runningLabs();
  const names = labs.map((lab) => lab.name).join(', ');
  const chosen = name === undefined ? labs : labs.filter((lab) => lab.name === name);
  if (chosen.length === 1) return new Network(chosen[0]!);
  if (labs.length === 0) throw new Error('no lab of yours is up; start one with "flowprism lab up FILE"');
  if (name === undefined) throw new UsageError(`several labs are up; name one of ${names}`);
  throw new Error(`no lab named ${name} is up; there is ${names}`);
}

export async function up(file: string, options: UpOptions): Promise<void> {
  const written = readLab(readSourceFile(file));
  const badName = options.name !== undefined && labNameFault(options.name);
  if (badName) throw new UsageError(badName);
  const name =
    options.name ??
    written.name ??
    parse(file)
      .name.replace(/^\W|[^\w.-]/g, '_')
      .slice(0, 24);
  const spec = {
    ...written,
    name,
    controller: options.controller ?? written.controller ?? 'tcp:127.0.0.1:6653',
  };
  const print = (report: LabReport) =>
    console.log(options.json ? JSON.stringify(report, null, 2) : formatReport(report));
  const report = reportPlan(name, planLab(spec));
  if (options.dryRun) return print(report);

  if (options.detach && !process.env[KEEPER]) {
    await startKeeper();
    print(report);
    return console.error(`It runs until "flowprism lab down ${name}".`);
  }
  const lab = await Lab.up(spec);
  for (const signal of ENDING_SIGNALS) process.on(signal, () => void lab.down());
  if (options.detach) {
    process.send!('up', () => process.disconnect());
  } else {
    print(report);
    console.error(
      'The lab is up. Use "flowprism lab exec NODE COMMAND" from another terminal; Ctrl-C ends it.',
    );
  }
  await lab.closed;
}

/** Runs this same command line in the background, and waits until its lab is up. */
async function startKeeper(): Promise<void> {
  const keeper = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    env: { ...process.env, [KEEPER]: '1' },
  });
  for (const signal of ENDING_SIGNALS) process.once(signal, () => keeper.kill('SIGKILL'));
  let complaint = '';
  keeper.stderr!.on('data', (text: Buffer) => (complaint += text.toString()));
  await new Promise((resolve, reject) => {
    keeper.on('message', resolve);
    keeper.on('close', () => reject(new Error(complaint.trim() || 'the lab was ended before it was up')));
  });
  keeper.stderr!.destroy();
  keeper.unref();
}

export function down(name?: string): Promise<void> {
  return select(name).down();
}

export async function exec(node: string, words: string[], { lab }: Selection): Promise<void> {
  const command = words[0] === '--' ? words.slice(1) : words;
  if (command[0]?.startsWith('-'))
    throw new UsageError(`put ${command[0]} before the node, or after a command`);
  const [program, ...entry] = select(lab).node(node).entry();
  const argv = command.length > 0 ? command : [process.env.SHELL ?? 'sh'];
  const child = spawn(program!, [...entry, ...argv], { stdio: 'inherit', env: toolEnv() });
  // The terminal sends Ctrl-C to the command itself.
  process.on('SIGINT', () => {});
  process.on('SIGTERM', () => signalProcess(childOf(child.pid!) ?? child.pid!, 'SIGTERM'));
  const [code, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
  process.exitCode = code ?? 128 + constants.signals[signal];
}

export function changeLink(a: string, b: string, change: LinkChange, { lab }: Selection): Promise<void> {
  return select(lab).link(a, b)[change]();
}

export async function status(name: string | undefined, { json }: { json?: boolean }): Promise<void> {
  const labs = name === undefined ? runningLabs().map((record) => new Network(record)) : [select(name)];
  const reports = await Promise.all(labs.map(reportRunning));
  if (json) console.log(JSON.stringify(reports, null, 2));
  else console.log(reports.map(formatReport).join('\n\n') || 'No lab of yours is up.');
}
