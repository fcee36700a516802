/* What a Markdown page tells its reader to type. */
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parsers } from 'prettier/plugins/markdown';
import { ROOT } from '../support/index.ts';

export interface Command {
  text: string;
  /** In a `console` block, the output that the page shows. */
  shown?: string;
}

export interface Block {
  line: number;
  language: string;
  text: string;
}

export interface Page {
  file: string;
  blocks: Block[];
  /** The pieces of code within sentences and tables. */
  inline: string[];
}

interface Node {
  type: string;
  value: string;
  lang?: string | null;
  children?: Node[];
  position: { start: { line: number } };
}

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const isShell = ({ language }: Block) => ['sh', 'bash', 'shell', 'console'].includes(language);

export async function readPage(file: string, text = readFileSync(join(ROOT, file), 'utf8')): Promise<Page> {
  const flatten = (node: Node): Node[] => [node, ...(node.children ?? []).flatMap(flatten)];
  const nodes = flatten(await parsers.markdown.parse(text, {} as never));
  return {
    file,
    blocks: nodes
      .filter(({ type }) => type === 'code')
      .map(({ position, lang, value }) => ({ line: position.start.line, language: lang ?? '', text: value })),
    inline: nodes.filter(({ type }) => type === 'inlineCode').map(({ value }) => value.replaceAll('\n', ' ')),
  };
}

/** The shell itself knows where a quotation, a pipeline or a here-document ends. */
function isWhole(text: string): boolean {
  const { status, stderr } = spawnSync('bash', ['-n'], { input: text, encoding: 'utf8' });
  return !text.endsWith('\\') && status === 0 && stderr === '';
}

function takeCommand(lines: string[]): string {
  let text = lines.shift()!;
  while (!isWhole(text)) {
    if (lines.length === 0) throw new Error(`this is no whole shell command: ${text}`);
    text += `\n${lines.shift()}`;
  }
  return text;
}

export function commandsOf({ language, text }: Block): Command[] {
  if (language === 'console') {
    const [before, ...parts] = text.split(/^\$ /m);
    if (before) throw new Error(`a console block starts with "$ ", and this one with: ${before}`);
    return parts.map((part) => {
      const lines = part.split('\n');
      return { text: takeCommand(lines), shown: lines.join('\n') };
    });
  }
  const commands: Command[] = [];
  for (const lines = text.split('\n'); lines.length > 0;) {
    if (/^\s*(#|$)/.test(lines[0]!)) lines.shift();
    else commands.push({ text: takeCommand(lines) });
  }
  return commands;
}

export const withoutComment = (command: string) => command.replace(/\s+# .*$/, '');
