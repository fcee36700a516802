import { spawn } from 'node:child_process';
import { accessSync, constants, readFileSync } from 'node:fs';
import { resolve } from 'node:path';

/** Debian keeps the network tools in sbin, which is not on an ordinary user's PATH. */
export const TOOL_PATH = `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/local/sbin:/usr/sbin:/sbin`;

export interface RunOptions {
  input?: string | Uint8Array;
  env?: Record<string, string>;
  cwd?: string;
  /** The command is killed after this long. Default: a minute. */
  timeoutMs?: number;
}

export interface Outcome {
  /** Null when a signal ended the command. */
  code: number | null;
  stdout: string;
  stderr: string;
}

export function hasProgram(name: string): boolean {
  return TOOL_PATH.split(':').some((folder) => {
    try {
      accessSync(resolve(folder, name), constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

export function toolEnv(extra?: Record<string, string>): NodeJS.ProcessEnv {
  return { ...process.env, PATH: TOOL_PATH, ...extra };
}

/** Runs a command to its end, whatever its exit code. No shell is involved. */
export function attempt(argv: readonly string[], options: RunOptions = {}): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const child = spawn(argv[0]!, argv.slice(1), {
      env: toolEnv(options.env),
      cwd: options.cwd,
    });
    const outcome: Outcome = { code: null, stdout: '', stderr: '' };
    const limit = options.timeoutMs ?? 60_000;
    const timer = setTimeout(() => {
      outcome.stderr += `\nno end after ${limit} ms`;
      killTree(child.pid!);
      child.stdout.destroy();
      child.stderr.destroy();
    }, limit);
    child.stdout.setEncoding('utf8').on('data', (text: string) => (outcome.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => (outcome.stderr += text));
    // A command may end without reading its input; its exit code says whether that was a failure.
    child.stdin.on('error', () => {}).end(options.input);
    child.on('error', (error) => {
      clearTimeout(timer);
      reject(new Error(`cannot run ${argv[0]}: ${error.message}`));
    });
    child.on('close', (code) => {
      clearTimeout(timer);
      resolve({ ...outcome, code });
    });
  });
}

/** The standard output of a command that succeeded; otherwise throws what it said. */
export function outputOf(argv: readonly string[], { code, stdout, stderr }: Outcome): string {
  if (code === 0) return stdout;
  throw new Error(`${argv.join(' ')} failed: ${stderr.trim() || stdout.trim() || `exit code ${code}`}`);
}

export async function run(argv: readonly string[], options?: RunOptions): Promise<string> {
  return outputOf(argv, await attempt(argv, options));
}

/** Signals a process that may have ended already. */
export function signalProcess(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

function childrenOf(pid: number): number[] {
  try {
    return readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);
  } catch {
    return [];
  }
}

/** The first child of a process. `nsenter` and `unshare` fork once, and pass no signal on. */
export const childOf = (pid: number): number | undefined => childrenOf(pid)[0];

function killTree(pid: number): void {
  childrenOf(pid).forEach(killTree);
  signalProcess(pid, 'SIGKILL');
}
