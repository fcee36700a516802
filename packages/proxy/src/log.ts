import { pino } from 'pino';
import type { Logger } from 'pino';
import { oneLine, oneMessage, printable } from './printable.ts';

export type { Logger };

const COLOURS: Record<string, number> = { warn: 33, error: 31, fatal: 31 };

/** Logs to standard error: readable on a terminal, JSON lines otherwise. */
export function createLogger(level: string): Logger {
  const write = (line: string) =>
    process.stderr.write(process.stderr.isTTY ? readable(line) : printable(line));
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write });
}

function readable(line: string): string {
  const {
    level,
    time,
    msg = '',
    ...rest
  } = JSON.parse(line) as { level: string; time: string; msg?: string };
  const details = Object.entries(rest).map(
    ([key, value]) => ` ${key}=${typeof value === 'string' ? value : JSON.stringify(value)}`,
  );
  const clock = new Date(time).toTimeString().slice(0, 8);
  const label = `\x1b[${COLOURS[level] ?? 32}m${level.padEnd(5)}\x1b[0m`;
  return `\x1b[2m${clock}\x1b[0m ${label} ${oneMessage(msg)}\x1b[2m${oneLine(details.join(''))}\x1b[0m\n`;
}

/** Warns of each topic only now and then, so that a peer cannot fill the log. */
export class Warnings {
  readonly #log: Logger;
  readonly #topics = new Map<string, { until: number; suppressed: number }>();

  constructor(log: Logger) {
    this.#log = log;
  }

  /** `topic` must come from a bounded set. */
  warn(topic: string, fields: object, message: string, quietSeconds = 10): void {
    const last = this.#topics.get(topic);
    if (last && Date.now() < last.until) {
      last.suppressed++;
      return;
    }
    this.#log.warn(last?.suppressed ? { ...fields, suppressed: last.suppressed } : fields, message);
    this.#topics.set(topic, { until: Date.now() + 1000 * quietSeconds, suppressed: 0 });
  }
}
