/*
 * A reader types every shell block of a page, in order. Each block is pasted whole: a guide may prepare, wait and look
 * between two blocks, as the page's prose tells a person to, and never within one.
 */
import type { Test } from 'tap';
import { needs } from '../support/index.ts';
import type { Need } from '../support/needs.ts';
import { Machine, type Start } from './machine.ts';
import { NOT_RUN } from './not-run.ts';
import {
  type Block,
  type Command,
  commandsOf,
  isShell,
  type Page,
  readPage,
  withoutComment,
} from './page.ts';
import type { Terminal, Typed } from './terminal.ts';

export interface Result {
  prints?: RegExp;
  /** Default: 0. */
  exit?: number;
  /** It runs until Ctrl-C, and the reader goes on as if in another terminal. */
  stays?: boolean;
}

/** By a part of each command's text. A pattern alone is what it prints. */
export type Results = Record<string, Result | RegExp>;

/** What a page takes for granted, and what it promises. Blocks that a guide does not mention are run all the same. */
export interface Guide {
  start?: Start;
  needs?: Need[];
  /** Runs outside the machine, before it starts. */
  prepare?(): Promise<void>;
  read(reader: Reader, t: Pick<Test, 'equal' | 'match' | 'notMatch' | 'same' | 'ok'>): Promise<void>;
}

export const READY = /"msg":"ready"/;

const comparable = (output: string) =>
  output
    .replace(/\d\d:\d\d:\d\d\.\d{3}/g, 'TIME')
    .replace(/ +$/gm, '')
    .trim();

export class Reader {
  /** Where the next commands are typed. */
  terminal: Terminal;
  private readonly unread: Block[];
  private readonly jobs = new Map<Typed, Terminal>();

  constructor(
    private readonly t: Pick<Test, 'pass'>,
    readonly page: Page,
    readonly machine: Machine,
  ) {
    this.terminal = machine.terminal();
    this.unread = page.blocks.filter(isShell);
  }

  /** Types the blocks up to and with the next one that holds this text. Returns that block's commands. */
  async follow(text: string, results: Results = {}): Promise<Typed[]> {
    const index = this.unread.findIndex((block) => block.text.includes(text));
    if (index < 0) throw new Error(`${this.page.file} has no further block with ${text}`);
    for (const block of this.unread.splice(0, index)) await this.paste(commandsOf(block), {});
    return this.paste(commandsOf(this.unread.shift()!), results);
  }

  /** Types a command that stands within a sentence, with values for its words in capitals. */
  async inline(
    text: string,
    result: Result | RegExp = {},
    values: Record<string, string> = {},
  ): Promise<Typed> {
    const filled = this.quote(text).replace(/\b[A-Z]+\b/g, (word) => values[word] ?? word);
    return (await this.paste([{ text: filled }], { [filled]: result }))[0]!;
  }

  /** Repeats a command that stands within a sentence, where the page says to wait until it shows something. */
  async watch(text: string, pattern: RegExp): Promise<void> {
    await this.terminal.until(this.quote(text), pattern);
    this.t.pass(`${text} shows ${pattern}`);
  }

  /** The page's first YAML example that holds this text. */
  example(text: string): string {
    const block = this.page.blocks.find((each) => each.language === 'yaml' && each.text.includes(text));
    if (!block) throw new Error(`${this.page.file} has no example with ${text}`);
    return block.text;
  }

  /** Starts a server that the page takes for granted. */
  async serve(command = 'flowprism serve'): Promise<Typed> {
    return (await this.paste([{ text: command }], { [command]: { stays: true, prints: READY } }))[0]!;
  }

  async interrupt(job: Typed): Promise<void> {
    await this.jobs.get(job)!.interrupt(job);
    this.jobs.delete(job);
  }

  /** Types the blocks that are left. What was started and not interrupted must still run. */
  async finish(): Promise<void> {
    for (const block of this.unread.splice(0)) await this.paste(commandsOf(block), {});
    for (const [job, terminal] of this.jobs) {
      if (!(await terminal.runs(job))) throw new Error(`${job.text} has ended:\n${job.output}`);
    }
    this.jobs.clear();
  }

  get logs(): string {
    return [...this.jobs.keys()].map(({ text, output }) => `$ ${text}\n${output.slice(-3000)}`).join('\n');
  }

  private quote(text: string): string {
    const { inline, file } = this.page;
    const found = inline.includes(text) ? text : inline.find((code) => code.startsWith(text));
    if (!found) throw new Error(`${file} no longer says ${text}`);
    return found;
  }

  private async paste(commands: Command[], results: Results): Promise<Typed[]> {
    const wanted = new Map<Command, Result>();
    for (const [part, result] of Object.entries(results)) {
      const command = commands.find((each) => each.text.includes(part) && !wanted.has(each));
      if (!command) throw new Error(`this block of ${this.page.file} has no command with ${part}`);
      wanted.set(command, result instanceof RegExp ? { prints: result } : result);
    }
    const typed = new Map<Typed, Result>();
    for (const command of commands.filter((each) => !this.isExcused(each))) {
      const result = wanted.get(command) ?? {};
      typed.set(await this.type(command, result), result);
    }
    for (const [job, { prints }] of typed) if (job.pid && prints) await this.terminal.printed(job, prints);
    return [...typed.keys()];
  }

  private isExcused({ text }: Command): boolean {
    return NOT_RUN.some(({ page, command }) => page === this.page.file && command === withoutComment(text));
  }

  private async type({ text, shown }: Command, { exit = 0, prints, stays }: Result): Promise<Typed> {
    const typed = await this.terminal.type(text, stays);
    const fault = (what: string) => new Error(`${text} ${what}. It printed:\n${typed.output.slice(-4000)}`);
    if (typed.code !== exit) throw fault(`exited with ${typed.code}, not ${exit}`);
    if (typed.pid) this.jobs.set(typed, this.terminal);
    if (stays && prints) await this.terminal.printed(typed, prints);
    if (!typed.pid && prints && !prints.test(typed.output)) throw fault(`did not print ${prints}`);
    if (shown !== undefined && comparable(typed.output) !== comparable(shown))
      throw fault('did not print what the page shows');
    this.t.pass(withoutComment(text.split('\n')[0]!));
    return typed;
  }
}

/** Adds a test for each of these pages, on a machine of its own. */
export function testPages(t: Test, guides: Record<string, Guide>): void {
  for (const [file, guide] of Object.entries(guides)) {
    void t.test(file, needs('lab', 'root', 'git', ...(guide.needs ?? [])), async (t) => {
      await guide.prepare?.();
      const machine = await Machine.start(guide.start ?? 'installed');
      const reader = new Reader(t, await readPage(file), machine);
      t.teardown(async () => {
        if (!t.passing()) console.error(`The jobs of ${file}:\n${reader.logs}`);
        await machine.stop();
      });
      await guide.read(reader, t);
      await reader.finish();
    });
  }
}
