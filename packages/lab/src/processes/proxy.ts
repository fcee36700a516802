import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { readDpid } from '../description/values.ts';
import { attempt, type Outcome, run } from './command.ts';
import { Daemon } from './daemon.ts';
import { accepts } from './ports.ts';
import { Scratch } from './scratch.ts';

/** A slice or config file: its text, or what it holds. */
type FileContent = string | object;

export interface ProxyOptions {
  /** The command line that stands for `flowprism`. */
  program: string[];
  /** Slice files by name. */
  slices?: Record<string, FileContent>;
  /** flowprism.yaml. */
  config?: FileContent;
  strategy?: 'auto' | 'pipeline' | 'flat';
  /** Further arguments for `serve`. */
  args?: string[];
  env?: Record<string, string>;
}

export type LogLine = { msg: string } & Record<string, unknown>;

const asText = (content: FileContent) =>
  typeof content === 'string' ? content : stringify(content, { aliasDuplicateObjects: false });

/** `flowprism serve` as a process of its own, on free ports and with temporary folders. */
export class ProxyProcess {
  private readonly scratch = new Scratch();
  readonly dir = this.scratch.path;
  readonly slicesDir = join(this.dir, 'slices');
  readonly stateDir = join(this.dir, 'state');
  /** `HOST:PORT`, the same after a restart. */
  listen = '127.0.0.1:0';
  admin = '127.0.0.1:0';
  daemon!: Daemon;
  private earlierOutput = '';

  constructor(private readonly options: ProxyOptions) {
    mkdirSync(this.slicesDir);
    for (const [name, slice] of Object.entries(options.slices ?? {})) this.writeSlice(name, slice);
    if (options.config) writeFileSync(join(this.dir, 'flowprism.yaml'), asText(options.config));
  }

  /** What a switch takes as its controller. */
  get target(): string {
    return `tcp:${this.listen}`;
  }

  get port(): number {
    return Number(this.listen.split(':').at(-1));
  }

  get url(): string {
    return `http://${this.admin}`;
  }

  get token(): string {
    return readFileSync(join(this.stateDir, 'admin.token'), 'utf8').trim();
  }

  /** All that it has written, over all its starts. */
  get output(): string {
    return this.earlierOutput + (this.daemon?.output ?? '');
  }

  /** The log since the last start. */
  get logs(): LogLine[] {
    const lines = this.daemon.output.split('\n').filter((line) => /^\{".*\}$/.test(line));
    return lines.map((line) => JSON.parse(line) as LogLine);
  }

  /** Starts it, or starts it again on the same ports and folders, and waits until it listens. */
  async start(): Promise<this> {
    const { program, config, strategy, args = [], env } = this.options;
    const argv = [...program, 'serve', '--slices', this.slicesDir, '--state', this.stateDir];
    argv.push('--listen', this.listen, '--admin', this.admin);
    if (config) argv.push('--config', join(this.dir, 'flowprism.yaml'));
    if (strategy) argv.push('--strategy', strategy);
    this.earlierOutput = this.output;
    this.daemon = new Daemon([...argv, ...args], { env });
    const isReady = () => this.logs.find(({ msg }) => msg === 'ready');
    const ready = await this.daemon.until('the proxy to be ready', isReady, { timeoutMs: 120_000 });
    this.listen = String(ready.listen);
    this.admin = String(ready.admin);
    return this;
  }

  /** Ends it, by default as a crash would, and keeps its folders. Returns the exit code. */
  kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<number | null> {
    return this.daemon.stop(signal);
  }

  async restart(signal?: NodeJS.Signals): Promise<void> {
    await this.kill(signal);
    await this.start();
  }

  /** Ends it and removes its folders. */
  async stop(): Promise<void> {
    await this.daemon?.stop();
    this.scratch.remove();
  }

  /** Saves a slice file in one step. */
  writeSlice(name: string, slice: FileContent): void {
    const draft = join(this.dir, 'draft');
    writeFileSync(draft, asText(slice));
    renameSync(draft, join(this.slicesDir, `${name}.yaml`));
  }

  removeSlice(name: string): void {
    rmSync(join(this.slicesDir, `${name}.yaml`));
  }

  /** Waits for a log line, since the last start, whose text matches or that fits. */
  logged(wanted: RegExp | ((line: LogLine) => boolean)): Promise<LogLine> {
    const fits = wanted instanceof RegExp ? (line: LogLine) => wanted.test(JSON.stringify(line)) : wanted;
    return this.daemon.until(`a log line ${String(wanted)}`, () => this.logs.find(fits));
  }

  /** The path of a slice's management socket for a switch. */
  mgmtSocket(slice: string, dpid: number | string): string {
    return join(this.stateDir, 'run', slice, `${readDpid(dpid)}.mgmt`);
  }

  /** Waits until a switch is served to a slice, and returns the management socket's path. */
  async serving(slice: string, dpid: number | string): Promise<string> {
    const path = this.mgmtSocket(slice, dpid);
    // A crash leaves the file behind, so only an accepted connection counts.
    await this.daemon.until(`slice ${slice} on switch ${dpid}`, () => accepts(path));
    return path;
  }

  /** `ovs-ofctl COMMAND SOCKET ARGS...` on a management socket, in 1.3 unless the arguments hold `-O`. */
  async ofctl(slice: string, dpid: number | string, command: string, ...args: string[]): Promise<string> {
    const version = args.includes('-O') ? [] : ['-O', 'OpenFlow13'];
    return run([
      'ovs-ofctl',
      ...version,
      '--no-names',
      command,
      `unix:${await this.serving(slice, dpid)}`,
      ...args,
    ]);
  }

  /** Runs another `flowprism` command. */
  cli(...args: string[]): Promise<Outcome> {
    return attempt([...this.options.program, ...args], { cwd: this.dir });
  }

  /** A request to the admin port with the admin's token. A body is sent as JSON. */
  api(path: string, method = 'GET', body?: unknown): Promise<Response> {
    const headers: Record<string, string> = { authorization: `Bearer ${this.token}` };
    if (body !== undefined) headers['content-type'] = 'application/json';
    return fetch(this.url + path, { method, headers, body: JSON.stringify(body) });
  }

  async metrics(): Promise<string> {
    return (await fetch(`${this.url}/metrics`)).text();
  }

  /** The sum of a metric's series that have these labels; undefined when there is none. */
  async metric(name: string, labels: Record<string, string> = {}): Promise<number | undefined> {
    const pairs = Object.entries(labels).map(([key, value]) => `${key}=${JSON.stringify(value)}`);
    const series = (await this.metrics())
      .split('\n')
      .filter((line) => line.split(/[{ ]/)[0] === name && pairs.every((pair) => line.includes(pair)));
    return series.length ? series.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0) : undefined;
  }
}
