import type { Alarm, ProxyEvent } from '../../engine/datapath/events.ts';
import { LIMITS } from '../../engine/limits.ts';
import type { Warnings } from '../../engine/warnings.ts';
import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';

/** A cause that lasts is reported again this often. */
const REPEAT_MS = 10_000;

/** What is wrong with connections to the switch port. An alarm ends some time after its cause was last seen. */
export class Alarms {
  readonly #raised = new Map<string, { alarm: Alarm; seenAt: Millis; toldAt: Millis }>();
  readonly #warnings: Warnings;
  readonly #report: (event: ProxyEvent) => void;

  constructor(warnings: Warnings, report: (event: ProxyEvent) => void) {
    this.#warnings = warnings;
    this.#report = report;
  }

  raise(alarm: Alarm): void {
    const { kind, dpid, slice, message } = alarm;
    const [key, time] = [keyOf(alarm), now()];
    const known = this.#raised.get(key);
    const told = known !== undefined && time - known.toldAt < REPEAT_MS;
    this.#raised.delete(key);
    this.#raised.set(key, { alarm, seenAt: time, toldAt: told ? known.toldAt : time });
    if (this.#raised.size > LIMITS.alarms) this.#raised.delete(this.#raised.keys().next().value!);
    if (told) return;
    this.#warnings.warn(`alarm ${kind}`, { alarm: kind, dpid, slice }, message, 1);
    this.#report({ type: 'alarm', ...alarm });
  }

  clear(about: Omit<Alarm, 'message'>): void {
    this.#raised.delete(keyOf(about));
  }

  list(): Alarm[] {
    const since = now() - LIMITS.alarmMs;
    return [...this.#raised.values()].filter(({ seenAt }) => seenAt > since).map(({ alarm }) => alarm);
  }
}

function keyOf({ kind, dpid, slice = '' }: Omit<Alarm, 'message'>): string {
  return `${kind} ${dpid} ${slice}`;
}
