import { attempt, Daemon } from '@flowprism/lab';
import { cpuSeconds, median, residentBytes } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';
import { controllerPortOf, launch } from '../rig/subjects.ts';
import type { Running, Subject } from '../rig/subjects.ts';
import { sliceFile } from '../rig/traffic.ts';

/** cbench's switches skip requests, and a proxy may spend the first second waiting for the answers. */
const WARM_UP_LOOPS = 2;

export interface Programs {
  readonly cbench: string;
  readonly controller: string;
}

/** What one run of cbench showed. */
export interface Connection {
  /** Responses a second: the median of its loops after the warm-up. */
  readonly rate: number;
  /** The subject's CPU time for each response; NaN if that is unknown. */
  readonly cpuMicroseconds: number;
}

/** One process of a subject and its controller, which cbench connects to again and again. */
export class Track {
  readonly connections: Connection[] = [];

  private constructor(
    private readonly bench: Bench,
    private readonly cbench: string,
    readonly subject: Subject,
    private readonly controller: Daemon,
    private readonly running: Running,
  ) {}

  static async start(bench: Bench, programs: Programs, subject: Subject): Promise<Track> {
    const buffers = bench.args.includes('--buffers') ? ['buffers'] : [];
    const controller = new Daemon([programs.controller, String(controllerPortOf(subject)), ...buffers]);
    const port = Number((await controller.waitFor(/port (\d+)\n/))[1]);
    const running = await launch(bench, subject, port, { guest: sliceFile(`tcp:127.0.0.1:${port}`, []) });
    return new Track(bench, programs.cbench, subject, controller, running);
  }

  /** Errors that the controller got, over all connections. */
  get refusals(): number {
    return this.#closed().reduce((sum, [, errors]) => sum + Number(errors), 0);
  }

  get peakBytes(): number | undefined {
    return this.running.pid && residentBytes(this.running.pid, 'VmHWM');
  }

  async connect(loops: number): Promise<void> {
    const { bench, running } = this;
    const switches = bench.number('switches', 1);
    const settings = {
      controller: running.host,
      port: running.port,
      switches,
      loops: WARM_UP_LOOPS + loops,
    };
    const cpu = () => (running.pid === undefined ? NaN : cpuSeconds(running.pid));
    const [before, closed] = [cpu(), this.#closed().length];
    const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
    const { code, stdout, stderr } = await attempt([this.cbench, '--throughput', ...flags], {
      timeoutMs: 600_000,
    });
    const rates = [...stdout.matchAll(/total = ([\d.]+) per ms/g)].map(([, rate]) => 1000 * Number(rate));
    if (code !== 0 || rates.length !== settings.loops)
      throw new Error(
        `cbench failed on ${this.subject.name}: ${stderr.slice(-500)}${running.proxy?.output.slice(-2000) ?? ''}`,
      );
    // Each loop lasts a second.
    const responses = rates.reduce((sum, rate) => sum + rate);
    this.connections.push({
      rate: median(rates.slice(WARM_UP_LOOPS)),
      cpuMicroseconds: (1e6 * (cpu() - before)) / responses,
    });
    await this.controller.until(
      `${this.subject.name} to hang up`,
      () => this.#closed().length >= closed + switches,
    );
  }

  async stop(): Promise<void> {
    await Promise.all([this.running.stop(), this.controller.stop()]);
  }

  #closed(): RegExpExecArray[] {
    return [...this.controller.stdout.matchAll(/ (\d+) errors\n/g)];
  }
}
