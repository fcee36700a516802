/** Events on their way to the stream's clients, and the recent ones for those who come later. */
import { joined, mapInTurns, sortInTurns } from '../turns.ts';

/** Plain data. One with a `slice` reaches that slice's owner too; others reach admins alone. */
export interface ApiEvent {
  readonly type: string;
  readonly slice?: string;
  readonly dpid?: string;
  /** Filled in when absent. */
  readonly time?: string;
  readonly [field: string]: unknown;
}

/** For each type of event of each slice, so that a noisy slice pushes out only its own. */
const KEPT = 50;
const KEPT_TOPICS = 2_000;
const LONGEST_TEXT = 2_000;

export class EventHub {
  readonly #listeners = new Set<(event: ApiEvent) => void>();
  readonly #recent = new Map<string, { event: ApiEvent; at: number }[]>();

  publish<Event extends { readonly type: string }>(published: Event): void {
    let event = published as ApiEvent;
    if (typeof event.message === 'string' && event.message.length > LONGEST_TEXT)
      event = { ...event, message: `${event.message.slice(0, LONGEST_TEXT)}...` };
    const at = event.time === undefined ? performance.timeOrigin + performance.now() : Date.parse(event.time);
    if (event.type !== 'trace') this.#keep(event, at);
    if (this.#listeners.size === 0) return;
    const stamped = stamp(event, at);
    for (const listener of this.#listeners) listener(stamped);
  }

  /** Returns what unsubscribes. */
  subscribe(listener: (event: ApiEvent) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** The last events as `pass` shows them, oldest first. Traces are not kept. */
  async recent(pass: (event: ApiEvent) => ApiEvent | undefined, limit: number): Promise<ApiEvent[]> {
    const passed = await mapInTurns(joined([...this.#recent.values()]), ({ event, at }) => {
      const shown = pass(event);
      return shown && { shown, at };
    });
    const latest = (await sortInTurns(passed, (a, b) => a.at - b.at)).slice(-limit);
    return mapInTurns(latest, ({ shown, at }) => stamp(shown, at));
  }

  #keep(event: ApiEvent, at: number): void {
    const topic = `${event.type} ${event.slice ?? ''}`;
    let kept = this.#recent.get(topic);
    if (!kept && this.#recent.size >= KEPT_TOPICS) this.#recent.delete(this.#recent.keys().next().value!);
    if (!kept) this.#recent.set(topic, (kept = []));
    if (kept.push({ event, at }) > KEPT) kept.shift();
  }
}

function stamp(event: ApiEvent, at: number): ApiEvent {
  return { time: new Date(at).toISOString(), ...event };
}
