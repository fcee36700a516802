import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { run, type RunOptions } from '../processes/command.ts';
import type { Daemon, DaemonOptions } from '../processes/daemon.ts';
import { Unixctl } from './unixctl.ts';

/** The variables that point every `ovs-*` tool at the private daemons in a folder. */
export function ovsEnv(dir: string): Record<string, string> {
  return { OVS_RUNDIR: dir, OVS_LOGDIR: dir, OVS_DBDIR: dir, OVS_SYSCONFDIR: dir };
}

/** A private ovsdb-server and ovs-vswitchd, with all their files in one folder. */
export class OvsDaemons {
  readonly env: Record<string, string>;
  /** The path of the database's Unix socket. */
  readonly ovsdbSocket: string;
  private database?: Daemon;
  private vswitchd?: Daemon;
  private control?: Unixctl;

  constructor(
    readonly dir: string,
    private readonly flags: readonly string[],
    private readonly launch: (argv: string[], options: DaemonOptions) => Daemon,
  ) {
    this.env = ovsEnv(dir);
    this.ovsdbSocket = join(dir, 'db.sock');
  }

  async start(): Promise<void> {
    await this.tool(['ovsdb-tool', 'create']);
    this.database = this.daemon('ovsdb-server', [`--remote=punix:${this.ovsdbSocket}`]);
    await this.database.until('the Open vSwitch database', () => existsSync(this.ovsdbSocket));
    await this.vsctl('--retry', '--no-wait', 'init');
    await this.startSwitches();
  }

  /** Kills ovs-vswitchd and starts it again: every bridge comes back with empty tables. */
  async restartSwitches(): Promise<void> {
    await this.vswitchd?.stop('SIGKILL');
    await this.startSwitches();
    await this.vsctl('set', 'Open_vSwitch', '.', `external_ids:started=${Date.now()}`);
  }

  /** The process id of ovs-vswitchd, to read its processor time. */
  get pid(): number {
    return this.vswitchd!.pid;
  }

  /** What ovs-vswitchd has printed, and whether it still runs. */
  get state(): string {
    return `ovs-vswitchd ${this.vswitchd?.running ? 'runs' : 'has ended'}:\n${this.vswitchd?.output.slice(-1500)}`;
  }

  /** Runs any Open vSwitch program against these daemons. */
  tool(argv: readonly string[], options: RunOptions = {}): Promise<string> {
    return run(argv, { ...options, env: { ...this.env, ...options.env } });
  }

  vsctl(...args: string[]): Promise<string> {
    return this.tool(['ovs-vsctl', ...args]);
  }

  ofctl(...args: string[]): Promise<string> {
    return this.tool(['ovs-ofctl', ...args]);
  }

  appctl(command: string, ...params: string[]): Promise<string> {
    return this.control!.call(command, ...params);
  }

  /** The flow cache can follow a deleted rule past a barrier. Without it, a change holds from its barrier on. */
  async disableCache(): Promise<void> {
    await this.vsctl('set', 'Open_vSwitch', '.', 'other_config:flow-limit=0');
  }

  /** Waits for a whole turn of ovs-vswitchd's main loop, which accepts new control connections once a turn. */
  async turn(): Promise<void> {
    for (let calls = 0; calls < 2; calls++) {
      const fresh = await this.dial();
      await fresh.call('version').finally(() => fresh.close());
    }
  }

  async stop(): Promise<void> {
    this.control?.close();
    await Promise.all([this.vswitchd?.stop('SIGKILL'), this.database?.stop('SIGKILL')]);
  }

  private async startSwitches(): Promise<void> {
    this.vswitchd = this.daemon('ovs-vswitchd', ['--disable-system', ...this.flags]);
    this.control = await this.vswitchd.until('ovs-vswitchd', () => this.dial());
  }

  private dial(): Promise<Unixctl> {
    return Unixctl.connect(join(this.dir, 'ovs-vswitchd.ctl'));
  }

  private daemon(name: string, args: string[]): Daemon {
    const logging = ['-vconsole:err', '-vsyslog:off', '--log-file'];
    return this.launch([name, `--unixctl=${join(this.dir, `${name}.ctl`)}`, ...logging, ...args], {
      env: this.env,
    });
  }
}
