import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import type { ProxyProcess } from '@flowprism/lab';
import { NO_DATA } from '@flowprism/openflow';
import type { Bench, Row } from '../harness/index.ts';
import { GuestListener } from '../rig/guest.ts';
import type { Guest } from '../rig/guest.ts';
import { FLOWSPACE } from '../rig/rules.ts';
import { launch } from '../rig/subjects.ts';
import type { Build } from '../rig/subjects.ts';
import { sliceFile } from '../rig/traffic.ts';
import type { Prefix } from '../rig/traffic.ts';
import { Bystander } from './bystander.ts';

const BYSTANDER: Prefix = { field: 'ipv4_src', address: 0xc0a80000, length: 16 };
const GOAL_MS = 20;
const WARM_UP_MS = 1_500;
/** Work is taken to be over once no entry has come or gone for this long. */
const QUIET_MS = 200;

/** A proxy with two switches and two slices: the guest works, and the bystander waits. */
export class Scene {
  readonly rows: Row[] = [];

  private constructor(
    private readonly bench: Bench,
    readonly subject: Build,
    readonly proxy: ProxyProcess,
    readonly guest: Guest,
    readonly bystander: Bystander,
  ) {}

  /** `capacity` bounds the entries that a switch is ever given. */
  static async play(bench: Bench, subject: Build, capacity: number, work: (scene: Scene) => Promise<void>) {
    const bystander = await Bystander.start(subject.version);
    const listener = await GuestListener.listen(subject.version);
    const running = await launch(bench, subject, listener.port, {
      bystander: `priority: 3\n${sliceFile(`tcp:127.0.0.1:${await bystander.call('port')}`, [BYSTANDER])}`,
      guest: `priority: 2\n${sliceFile(`tcp:127.0.0.1:${listener.port}`, [], FLOWSPACE)}`,
    });
    let scene: Scene | undefined;
    try {
      await bystander.call('connect', running.pid!, running.port, capacity, BYSTANDER);
      const guest = await eventually('the proxy to dial the guest', () => listener.guests.get(1));
      scene = new Scene(bench, subject, running.proxy!, guest, bystander);
      await sleep(WARM_UP_MS);
      await bystander.call('waits');
      await work(scene);
    } finally {
      if (scene) bench.table(`The longest wait of another slice, in ms: ${subject.name}`, scene.rows);
      bystander.stop();
      listener.close();
      await running.stop();
    }
  }

  /** Adds a row for the time from the last row to the end of `work`, which may return a remark. */
  async during(name: string, work: () => Promise<unknown>): Promise<void> {
    this.bench.progress(`${this.subject.name}: ${name}`);
    const started = performance.now();
    const remark = await work();
    const took = performance.now() - started;
    await this.#quiet();
    const { echo, same, other, cpu, own } = await this.bystander.call('waits');
    this.rows.push({
      During: name,
      Took: took,
      Echo: echo,
      'Set-up, same switch': same,
      'Set-up, other switch': other,
      "Proxy's CPU in one echo": cpu,
      "Instruments' own pause": own,
      Over: Math.max(echo, same, other) > GOAL_MS ? String(GOAL_MS) : '',
      Remark: typeof remark === 'string' ? remark : '',
    });
  }

  async #quiet(): Promise<void> {
    for (let before = -1; ; await sleep(QUIET_MS)) {
      // Its requests wait while the proxy works out its entries.
      await this.guest.ask(NO_DATA);
      const { added, removed } = await this.bystander.call('counts');
      if (added + removed === before) return;
      before = added + removed;
    }
  }
}
