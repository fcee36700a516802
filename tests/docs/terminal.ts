import { existsSync, readFileSync } from 'node:fs';
import { type Daemon, eventually, Hopeless } from '@flowprism/lab';

/** An install or a demo on a busy machine. */
const COMMAND = { timeoutMs: 240_000 };

const quoted = (text: string) => `'${text.replaceAll("'", `'\\''`)}'`;

/** A command that was typed, and all that it has printed so far on either stream. */
export interface Typed {
  readonly text: string;
  readonly code: number;
  readonly output: string;
  /** Of a command that went on in the background. */
  readonly pid?: string;
}

/** One shell, whose folder, variables, aliases and jobs last from one command to the next. */
export class Terminal {
  private count = 0;

  /** Each command's output goes to a file in `folder`, which this process knows as `folderOutside`. */
  constructor(
    private readonly shell: Daemon,
    private readonly folder: string,
    private readonly folderOutside: string,
  ) {
    // Aliases and job control as in a terminal. A failure anywhere in a pipeline counts.
    shell.child.stdin.write('shopt -s expand_aliases; set -m -o pipefail\n');
  }

  /** Types a command, and waits for the next prompt. A command that `stays` would never give one, so it becomes a job. */
  async type(text: string, stays = false): Promise<Typed> {
    const id = ++this.count;
    const command = `eval ${quoted(text)} </dev/null >${this.folder}/${id} 2>&1 ${stays ? '&' : ';'}`;
    this.shell.child.stdin.write(`earlier_job=$!; ${command} echo "prompt ${id} $? $earlier_job:$!"\n`);
    const file = `${this.folderOutside}/${id}`;
    const output = () => (existsSync(file) ? readFileSync(file, 'utf8') : '');
    const prompt = new RegExp(`^prompt ${id} (\\d+) (\\d*):(\\d*)\n`, 'm');
    const [, code, earlier, latest] = await this.shell.waitFor(prompt, COMMAND).catch((cause: unknown) => {
      throw new Error(`${text} did not end; it printed:\n${output().slice(-3000)}`, { cause });
    });
    return {
      text,
      code: Number(code),
      pid: latest === earlier ? undefined : latest,
      get output() {
        return output();
      },
    };
  }

  /** Returns the output of a command, and throws if it fails. */
  async must(text: string): Promise<string> {
    const { code, output } = await this.type(text);
    if (code !== 0) throw new Error(`${text} exited with ${code}:\n${output}`);
    return output;
  }

  async write(file: string, content: string): Promise<void> {
    await this.must(`mkdir -p "$(dirname ${file})" && printf '%s\\n' ${quoted(content)} >${file}`);
  }

  /** Repeats a command that only looks, until it shows this. */
  until(text: string, pattern: RegExp): Promise<string> {
    const look = async () => {
      const output = await this.must(text);
      if (!pattern.test(output)) throw new Error(output);
      return output;
    };
    return eventually(`${text} to show ${pattern}`, look, { timeoutMs: 90_000, intervalMs: 300 });
  }

  async runs({ pid }: Typed): Promise<boolean> {
    return pid !== undefined && (await this.type(`kill -0 ${pid}`)).code === 0;
  }

  /** Waits until a job has printed this. */
  async printed(job: Typed, pattern: RegExp): Promise<void> {
    const look = async () => {
      const runs = await this.runs(job);
      if (pattern.test(job.output)) return true;
      throw runs ? new Error(job.output) : new Hopeless(`${job.text} has ended:\n${job.output}`);
    };
    await eventually(`${job.text} to print ${pattern}`, look, COMMAND);
  }

  /** Ctrl-C. */
  async interrupt({ pid }: Typed): Promise<void> {
    await this.must(`kill -INT -- -${pid}`);
    await this.type(`wait ${pid}`);
  }
}
