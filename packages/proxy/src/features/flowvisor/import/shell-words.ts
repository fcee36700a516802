import { FaultError } from '@flowprism/policy';
import type { Location } from '@flowprism/policy';

export interface ShellCommand {
  readonly words: readonly string[];
  readonly at: Location;
}

/** Stands in a word for what only a shell could tell, such as `$1` or `$(date)`. */
export const UNKNOWN = '\0';

const MAX_WORD = 4096;
const MAX_EXPANDED = 16 * 1024 * 1024;
const TOKEN = new RegExp(
  [
    String.raw`(?<space>[ \t\u00a0]+|\\\n)`,
    String.raw`(?<redirect>[\d&]?[<>]{1,3}&?[ \t]*[^\s;&|]*)`,
    String.raw`(?<end>[\n;&|])`,
    String.raw`'(?<single>[^']*)'`,
    String.raw`"(?<double>(?:[^"\\]|\\.){0,4096})"`,
    String.raw`\\(?<escaped>.)`,
    String.raw`(?<bare>\$\([^)\n]*\)|\x60[^\x60]*\x60|\$\{[^}\n]*\}|\$\w*|[^\s'"\\;&|<>$\x60]+)`,
  ].join('|'),
  'ys',
);

/** Splits a script into simple commands, with quotes and plain variables worked out. Nothing is run. */
export function shellCommands(file: string, text: string): ShellCommand[] {
  const commands: ShellCommand[] = [];
  const variables = new Map<string, string>();
  let expanded = 0;
  const expand = (part: string) =>
    part.replace(
      /\\([$"\\`])|\$\{(\w+)\}|\$(\w+)|\$(?=[({@*])|`/g,
      (_, escaped?: string, a?: string, b?: string) => {
        const value = escaped ?? variables.get(a ?? b ?? '') ?? UNKNOWN;
        if ((expanded += value.length) > MAX_EXPANDED)
          refuse('the variables expand to more than 16 MiB; use fewer');
        return value;
      },
    );
  let words: string[] = [];
  let word: string | undefined;
  let line = 1;
  let at = { file, line, column: 1 };
  const refuse = (message: string): never => {
    throw new FaultError([{ file, line, column: 1, message }]);
  };
  const endWord = () => {
    if (word !== undefined) words.push(word);
    word = undefined;
  };
  // The fences of a script that was copied from a page are no part of it.
  const script = `${text.replace(/^```\w*$/gm, '')}\n\n`;
  for (let offset = 0; offset < script.length;) {
    if (word === undefined && script[offset] === '#') offset = script.indexOf('\n', offset);
    if (word === undefined && words.length === 0) at = { file, line, column: 1 };
    TOKEN.lastIndex = offset;
    const token = TOKEN.exec(script) ?? refuse('a quote is not closed, or this is not text; mend the line');
    const { single, double, escaped, bare, end } = token.groups!;
    if (bare !== undefined && !(isAssignment(word ?? '') && words.every(isPrelude))) {
      // Unquoted, a variable may hold several words, as in FVCTL="fvctl -f pw".
      for (const [i, part] of (/^(?:\$\(|`)/.test(bare) ? UNKNOWN : expand(bare)).split(/\s+/).entries()) {
        if (i > 0) endWord();
        if (part !== '') word = (word ?? '') + part;
      }
    } else if ((single ?? double ?? escaped ?? bare) !== undefined) {
      word = (word ?? '') + (single ?? escaped ?? expand(double ?? bare!));
    } else if (token[0] !== '\\\n') {
      endWord();
    }
    if ((word?.length ?? 0) > MAX_WORD) refuse(`a word is longer than ${MAX_WORD} characters; shorten it`);
    if (end !== undefined) {
      const assignments = words.filter(isAssignment);
      if (!words.every(isPrelude)) commands.push({ words, at });
      else
        for (const each of assignments)
          variables.set(each.split('=', 1)[0]!, each.slice(each.indexOf('=') + 1));
      words = [];
    }
    line += token[0].split('\n').length - 1;
    offset += token[0].length;
  }
  return commands;
}

function isAssignment(word: string): boolean {
  return /^[A-Za-z_]\w*=/.test(word);
}

function isPrelude(word: string): boolean {
  return word === 'export' || word === 'readonly' || isAssignment(word);
}
