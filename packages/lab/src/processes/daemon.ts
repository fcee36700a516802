import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { childOf, hasProgram, signalProcess, toolEnv } from './command.ts';
import { eventually, Hopeless, type Patience } from './eventually.ts';

const KEPT_CHARACTERS = 4_000_000;
const GRACE_MS = 5000;

export interface DaemonOptions {
  env?: Record<string, string>;
  cwd?: string;
}

/** A program that runs in the background, and never outlives this process. */
export class Daemon {
  readonly child: ChildProcessWithoutNullStreams;
  /** Settles with the exit code, or null after a signal. */
  readonly exited: Promise<number | null>;
  /** The latest output, up to 4 million characters: of standard output, and of both streams together. */
  stdout = '';
  output = '';
  running = true;

  /** With `entry`, the program is started by that `nsenter` command line, and ends with its namespace. */
  constructor(
    private readonly argv: readonly string[],
    options: DaemonOptions = {},
    private readonly entry?: readonly string[],
  ) {
    const tether = hasProgram('setpriv') ? ['setpriv', '--pdeathsig', 'KILL'] : [];
    const [program, ...rest] = [...(entry ?? tether), ...argv];
    this.child = spawn(program!, rest, { env: toolEnv(options.env), cwd: options.cwd });
    const append = (kept: string, text: string) =>
      kept.length > 2 * KEPT_CHARACTERS ? kept.slice(-KEPT_CHARACTERS) + text : kept + text;
    this.child.stdout.setEncoding('utf8').on('data', (text: string) => {
      this.stdout = append(this.stdout, text);
      this.output = append(this.output, text);
    });
    this.child.stderr
      .setEncoding('utf8')
      .on('data', (text: string) => (this.output = append(this.output, text)));
    this.child.stdin.on('error', () => {});
    this.child.on('error', (error) => (this.output += error.message));
    this.exited = new Promise((resolve) => {
      this.child.on('close', (code) => {
        this.running = false;
        resolve(code);
      });
    });
  }

  /** The program's process id as this process sees it. */
  get pid(): number {
    return (this.entry && childOf(this.child.pid!)) ?? this.child.pid!;
  }

  signal(signal: NodeJS.Signals): void {
    if (this.child.pid === undefined || this.child.exitCode !== null || this.child.signalCode !== null)
      return;
    signalProcess(this.pid, signal);
    // nsenter stops itself when its child stops.
    if (this.entry && signal !== 'SIGSTOP') this.child.kill('SIGCONT');
  }

  /** Polls a condition, and gives up at once, with the program's last words, if the program ends. */
  until<T>(what: string, probe: () => T | Promise<T>, patience?: Patience) {
    return eventually(
      what,
      async () => {
        const ended = !this.running;
        const value = await (async () => probe())().catch((error: unknown) => {
          if (!ended) throw error;
        });
        if (value) return value;
        const detail = `${this.argv[0]} ${ended ? 'ended' : 'runs'}; its output: ${this.output.slice(-3000)}`;
        throw ended ? new Hopeless(`while waiting for ${what}: ${detail}`) : new Error(detail);
      },
      patience,
    );
  }

  waitFor(pattern: RegExp, patience?: Patience): Promise<RegExpExecArray> {
    return this.until(String(pattern), () => pattern.exec(this.output), patience);
  }

  /** Signals the program and waits for its end; kills it after 5 s. */
  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<number | null> {
    this.signal(signal);
    const timer = setTimeout(() => {
      this.signal('SIGKILL');
      // Something that the program forked may still hold its pipes.
      this.child.stdout.destroy();
      this.child.stderr.destroy();
    }, GRACE_MS);
    const code = await this.exited;
    clearTimeout(timer);
    return code;
  }
}
