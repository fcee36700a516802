import { readlinkSync } from 'node:fs';
import { spawn } from 'node:child_process';
import {
  attempt,
  childOf,
  outputOf,
  type Outcome,
  type RunOptions,
  signalProcess,
  toolEnv,
} from '../processes/command.ts';
import { Daemon, type DaemonOptions } from '../processes/daemon.ts';
import { ovsEnv } from '../ovs/daemons.ts';

/*
 * A lab lives in its own process, mount and network namespaces. Their first process only reads a pipe from
 * the lab's owner. When that closes, however the owner ended, the kernel kills all else inside, the
 * interfaces vanish, and the shell outside removes the folder. Nothing needs to be undone step by step.
 */
const OUTSIDE = 'dir=$1; shift; trap "" PIPE; "$@"; rm -rf -- "$dir"';
const INSIDE = 'mount -t tmpfs -o mode=755 lab /run && ip link set lo up && echo ready && cat >/dev/null';

/** What another process needs to enter a sandbox. */
export interface SandboxAddress {
  dir: string;
  /** The first process inside, and its namespace, which tells it from a later process with the same id. */
  pid: number;
  pidNamespace: string;
  rootless: boolean;
}

export function isAlive({ pid, pidNamespace }: SandboxAddress): boolean {
  try {
    return readlinkSync(`/proc/${pid}/ns/pid`) === pidNamespace;
  } catch {
    return false;
  }
}

/** One network namespace of a lab, and the way to run programs in it. All see the caller's files, but for /run. */
export class Namespace {
  constructor(
    readonly sandbox: SandboxAddress,
    /** Undefined for the lab's own namespace. */
    readonly netns?: string,
  ) {}

  /** The words that, put before a command, run it here. */
  entry(cwd = process.cwd()): string[] {
    const { pid, rootless, dir } = this.sandbox;
    return [
      ...['nsenter', `--target=${pid}`, '--mount', '--net', '--pid'],
      ...(rootless ? ['--user', '--preserve-credentials'] : []),
      ...(this.netns ? ['ip', 'netns', 'exec', this.netns] : []),
      ...['env', `--chdir=${cwd}`, ...Object.entries(ovsEnv(dir)).map((pair) => pair.join('='))],
    ];
  }

  /** Runs a command to its end, whatever its exit code. */
  attempt(argv: readonly string[], options: RunOptions = {}): Promise<Outcome> {
    return attempt([...this.entry(options.cwd), ...argv], options);
  }

  /** Runs a command and returns its output; throws if it fails. */
  async run(argv: readonly string[], options?: RunOptions): Promise<string> {
    return outputOf(argv, await this.attempt(argv, options));
  }

  /** Starts a program, which ends with the lab at the latest. */
  spawn(argv: readonly string[], options: DaemonOptions = {}): Daemon {
    return new Daemon(argv, options, this.entry(options.cwd));
  }

  /** Runs many `ip` or `tc` commands in one process. */
  async batch(tool: 'ip' | 'tc', lines: readonly string[]): Promise<void> {
    if (lines.length > 0) await this.run([tool, '-batch', '-'], { input: `${lines.join('\n')}\n`, cwd: '/' });
  }
}

export interface Sandbox extends SandboxAddress {
  /** Settles when all is gone, folder included. */
  closed: Promise<void>;
}

export function closeSandbox(sandbox: SandboxAddress): void {
  if (isAlive(sandbox)) signalProcess(sandbox.pid, 'SIGKILL');
}

/** Opens a sandbox that takes over `dir`, and removes it at its end or if it cannot be opened. */
export function openSandbox(dir: string, rootless: boolean): Promise<Sandbox> {
  const unshare = ['unshare', ...(rootless ? ['--user', '--map-root-user'] : [])];
  unshare.push('--mount', '--net', '--pid', '--fork', '--kill-child', '--mount-proc', 'sh', '-c', INSIDE);
  // A session of its own, so that a signal to the owner's process group leaves the cleaner alive.
  const keeper = spawn('sh', ['-c', OUTSIDE, 'flowprism-lab', dir, ...unshare], {
    detached: true,
    cwd: '/',
    env: toolEnv(),
  });
  const closed = new Promise<void>((resolve) => keeper.on('close', () => resolve()));
  let complaint = '';
  keeper.stderr.on('data', (text: Buffer) => (complaint += text.toString()));
  return new Promise((resolve, reject) => {
    keeper.on('error', reject);
    keeper.stdout.once('data', () => {
      const pid = childOf(childOf(keeper.pid!) ?? 0);
      if (pid)
        return resolve({ dir, pid, pidNamespace: readlinkSync(`/proc/${pid}/ns/pid`), rootless, closed });
      complaint = 'this kernel does not list the children of a process in /proc';
      keeper.stdin.end();
    });
    const remedy = rootless
      ? 'Run it as root, or allow user namespaces (sysctl kernel.unprivileged_userns_clone=1; on Ubuntu, kernel.apparmor_restrict_unprivileged_userns=0).'
      : 'In a container it needs --privileged.';
    void closed.then(() =>
      reject(new Error(`the lab cannot make its namespaces: ${complaint.trim()}\n${remedy}`)),
    );
  });
}
