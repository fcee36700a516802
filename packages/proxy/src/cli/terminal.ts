import { format } from 'node:util';
import type { Command } from 'commander';
import { oneMessage, printable } from '../runtime/printable.ts';

/** Sends all that any command prints through `printable`, so that none can forget to. */
export function guardTerminal(program: Command): void {
  const writeOut = (text: string) => void process.stdout.write(printable(text));
  const writeErr = (text: string) => void process.stderr.write(printable(text));
  program.configureOutput({ writeOut, writeErr });
  console.log = console.info = (...parts: unknown[]) => writeOut(`${format(...parts)}\n`);
  console.error = console.warn = (...parts: unknown[]) => writeErr(`${format(...parts)}\n`);
}

/** Faults are a line each already, and editors look for their places at the margin. */
export function errorText(error: unknown): string {
  if (!(error instanceof Error)) return oneMessage(format(error));
  return 'faults' in error ? error.message : oneMessage(error.message);
}
