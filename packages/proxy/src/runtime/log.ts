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
