import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Keys are column headings. */
export type Row = Record<string, string | number | boolean | undefined>;

const RESULTS = 'bench/results';

function cell(value: Row[string]): string {
  if (typeof value !== 'number') return String(value ?? '');
  return value.toLocaleString(
    'en-US',
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  );
}

/** Markdown, so that it reads in a terminal and goes into the docs as it is. */
function formatTable(rows: readonly Row[]): string {
  const columns = [...new Set(rows.flatMap((row) => Object.keys(row)))].map((heading) => {
    const cells = rows.map((row) => cell(row[heading]));
    const width = Math.max(3, heading.length, ...cells.map((text) => text.length));
    if (rows.some((row) => typeof row[heading] === 'number')) {
      return [heading, `${'-'.repeat(width - 1)}:`, ...cells].map((text) => text.padStart(width));
    }
    return [heading, '-'.repeat(width), ...cells].map((text) => text.padEnd(width));
  });
  return (columns[0] ?? [])
    .map((_, line) => `| ${columns.map((column) => column[line]).join(' | ')} |`)
    .join('\n');
}

/** What a suite reports to. A suite is the default export of bench/NAME/index.ts: `(bench: Bench) => Promise<void>`. */
export class Bench {
  /** The command line of the built program. */
  readonly flowprism = [process.execPath, fileURLToPath(new URL('../../dist/cli.js', import.meta.url))];
  /** The arguments after the suite's name, less `--quick` and `--json`. */
  readonly args: string[];
  readonly quick: boolean;
  private readonly json: boolean;
  private readonly tables: { title: string; rows: readonly Row[] }[] = [];
  private readonly notes: string[] = [];

  constructor(
    private readonly suite: string,
    argv: readonly string[],
  ) {
    this.quick = argv.includes('--quick');
    this.json = argv.includes('--json');
    this.args = argv.filter((arg) => arg !== '--quick' && arg !== '--json');
  }

  /** The value of each `--name=VALUE`. */
  options(name: string): string[] {
    return this.args.filter((arg) => arg.startsWith(`--${name}=`)).map((arg) => arg.slice(name.length + 3));
  }

  /** The words of `--name=A,B`, if it is given. */
  list(name: string, known?: readonly string[]): string[] | undefined {
    const words = this.options(name).flatMap((value) => value.split(','));
    const unknown = words.find((word) => known && !known.includes(word));
    if (unknown !== undefined) throw new Error(`--${name} has no ${unknown}; it has ${known!.join(', ')}`);
    return words.length > 0 ? words : undefined;
  }

  number(name: string, otherwise: number): number {
    const value = Number(this.options(name).at(-1) ?? otherwise);
    if (!Number.isInteger(value) || value < 1) throw new Error(`--${name} takes a whole number above 0`);
    return value;
  }

  /** Runs the parts that the command line names, or all of them. */
  async parts(parts: Record<string, () => Promise<void> | void>): Promise<void> {
    const known = Object.keys(parts);
    const named = this.args.filter((arg) => !arg.startsWith('-'));
    const unknown = named.find((name) => !known.includes(name));
    if (unknown) throw new Error(`${this.suite} has no part named ${unknown}; it has ${known.join(', ')}`);
    for (const name of named.length > 0 ? named : known) {
      this.progress(`${this.suite}: ${name} ...`);
      await parts[name]!();
    }
  }

  table(title: string, rows: readonly Row[]): void {
    this.tables.push({ title, rows });
    if (!this.json) console.log(`\n${title}\n\n${formatTable(rows)}`);
  }

  note(text: string): void {
    this.notes.push(text);
    if (!this.json) console.log(`\n${text}`);
  }

  progress(text: string): void {
    console.error(text);
  }

  /** Keeps a file, such as a plot, with the results. */
  file(name: string, content: string): void {
    mkdirSync(RESULTS, { recursive: true });
    writeFileSync(join(RESULTS, name), content);
    this.progress(`Wrote ${join(RESULTS, name)}`);
  }

  finish(): void {
    const { suite, quick, args, tables, notes } = this;
    const machine = { cpu: cpus()[0]?.model, cores: availableParallelism(), node: process.version };
    const results = { version: 1, suite, args, quick, date: new Date(), machine, tables, notes };
    const text = JSON.stringify(results, null, 2);
    this.file(`${suite}.json`, `${text}\n`);
    if (this.json) console.log(text);
  }
}
