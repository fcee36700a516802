import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import { NO_DATA } from '@flowprism/openflow';
import { cpuSeconds } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';
import { EmulatedSwitch } from '../rig/emulated-switch.ts';
import type { FlowTable } from '../rig/flow-table.ts';
import { GuestListener } from '../rig/guest.ts';
import type { Guest } from '../rig/guest.ts';
import { FLOWSPACE } from '../rig/rules.ts';
import { controllerPortOf, launch } from '../rig/subjects.ts';
import type { Running, Subject } from '../rig/subjects.ts';
import { sliceFile } from '../rig/traffic.ts';

/** Both ends of one switch. */
export interface Ends {
  readonly guest: Guest;
  readonly device: EmulatedSwitch;
}

/** What requests must have done: to entries on the switch, or in the guest's lists. */
export type Effect = keyof FlowTable['counts'] | 'listed';

export interface Timing {
  readonly seconds: number;
  /** Of the subject's process; NaN if that is unknown. */
  readonly cpuSeconds: number;
}

let lastDpid = 0;

/** One process of a subject, which is given one empty switch after another. */
export class Stand {
  private constructor(
    readonly subject: Subject,
    private readonly listener: GuestListener,
    private readonly running: Running,
  ) {}

  /** Starts a stand for each subject, hands them to `work`, and stops them. */
  static async each(bench: Bench, subjects: readonly Subject[], work: (stands: Stand[]) => Promise<void>) {
    const stands: Stand[] = [];
    try {
      for (const subject of subjects) {
        const listener = await GuestListener.listen(subject.version, controllerPortOf(subject));
        const slices = { guest: sliceFile(`tcp:127.0.0.1:${listener.port}`, [], FLOWSPACE) };
        stands.push(new Stand(subject, listener, await launch(bench, subject, listener.port, slices)));
      }
      await work(stands);
    } finally {
      for (const { listener } of stands) listener.close();
      await Promise.all(stands.map(({ running }) => running.stop()));
    }
  }

  /** `capacity` bounds the entries that the switch is ever given. */
  async connect(capacity: number): Promise<Ends> {
    const { subject, running, listener } = this;
    const dpid = ++lastDpid;
    const device = await EmulatedSwitch.connect(running.port, dpid, subject.version, {
      host: running.host,
      capacity,
    });
    const guest = await eventually(`${subject.name} to dial the controller`, () => listener.guests.get(dpid));
    await guest.ask(NO_DATA);
    return { guest, device };
  }

  /** Also waits for what the subject does afterwards, which would slow the next one. */
  async disconnect({ device }: Ends): Promise<void> {
    device.socket.destroy();
    for (let tries = 0, before = -1; tries < 100 && this.#cpu() - before > 0.004; tries++) {
      before = this.#cpu();
      await sleep(20);
    }
  }

  /** Times `count` requests up to a barrier. Throws unless each had its effect. */
  async time({ guest, device }: Ends, requests: Buffer, count: number, effect: Effect): Promise<Timing> {
    const tally = () => (effect === 'listed' ? guest.listed : device.table!.counts[effect]);
    const [before, cpu, started] = [tally(), this.#cpu(), performance.now()];
    await guest.ask(requests, effect === 'listed' ? count : 0).catch((cause: unknown) => {
      throw new Error(`${this.subject.name} failed. ${this.running.proxy?.output.slice(-2000) ?? ''}`, {
        cause,
      });
    });
    const timing = { seconds: (performance.now() - started) / 1000, cpuSeconds: this.#cpu() - cpu };
    if (tally() - before < count)
      throw new Error(`${this.subject.name}: ${count} requests, but ${tally() - before} entries ${effect}`);
    return timing;
  }

  #cpu(): number {
    return this.running.pid === undefined ? NaN : cpuSeconds(this.running.pid);
  }
}
