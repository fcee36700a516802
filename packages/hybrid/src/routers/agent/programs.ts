import { spawn } from 'node:child_process';
import type { ChildProcessByStdio } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

const TIMEOUT_MS = 60_000;

/** Runs a program without a shell. It rejects with what the program wrote to standard error. */
export function run(program: 'ip' | 'nft', args: readonly string[], input = ''): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const child = spawn(program, args, { timeout: TIMEOUT_MS });
    const output: Buffer[] = [];
    let complaint = '';
    child.stdout.on('data', (chunk: Buffer) => output.push(chunk));
    child.stderr.on('data', (chunk: Buffer) => (complaint += chunk.toString()));
    // A program that stops reading says why in its exit status.
    child.stdin.on('error', () => {});
    child.stdin.end(input);
    child.on('error', (error: NodeJS.ErrnoException) => {
      const remedy = `${program} is not on the PATH: install ${program === 'ip' ? 'iproute2' : 'nftables'}`;
      reject(error.code === 'ENOENT' ? new Error(remedy) : error);
    });
    child.on('close', (code) => {
      if (code === 0) resolve(Buffer.concat(output));
      else reject(new Error(`${program}: ${complaint.trim() || 'ended without a reason'}`));
    });
  });
}

/**
 * Asks one long-lived `ip` for JSON, a question at a time. Starting a process stalls this one for
 * milliseconds, and links change just when routes have to be passed on.
 */
export class IpQuestions {
  private ip: { child: Tether; lines: AsyncIterator<string> } | undefined;

  async ask(command: 'address show'): Promise<string> {
    if (!this.ip) {
      // It ends at its first error, and when its input does.
      const child = spawn('ip', ['-j', '-batch', '-'], { stdio: ['pipe', 'pipe', 'ignore'] });
      for (const emitter of [child, child.stdin]) emitter.on('error', () => {});
      this.ip = { child, lines: createInterface(child.stdout)[Symbol.asyncIterator]() };
    }
    const { child, lines } = this.ip;
    const timer = setTimeout(() => child.kill(), TIMEOUT_MS);
    child.stdin.write(`${command}\n`);
    const answer = await lines.next().finally(() => clearTimeout(timer));
    if (!answer.done) return answer.value;
    this.ip = undefined;
    // A plain run either answers or says what is wrong.
    return (await run('ip', ['-j', ...command.split(' ')])).toString();
  }

  close(): void {
    this.ip?.child.stdin.end();
  }
}

export type Tether = ChildProcessByStdio<Writable, Readable, null>;

/**
 * A shell that runs `first`, waits for this process to end in any way, SIGKILL included, and then
 * runs `last`. It learns of the end when its standard input closes. Both scripts must be constants.
 */
export function tether(first: string, last: string): Tether {
  const script = `${first}\ntrap '' TERM INT HUP PIPE\nexec >/dev/null\nread -r _\n${last}`;
  // Detached, so that a signal to the agent's process group spares it.
  return spawn('sh', ['-c', script], { stdio: ['pipe', 'pipe', 'ignore'], detached: true });
}

/** Runs `last` now, and waits for it. */
export async function release(shell: Tether): Promise<void> {
  if (shell.exitCode !== null || shell.signalCode !== null) return;
  await new Promise((resolve) => shell.once('exit', resolve).stdin.end());
}
