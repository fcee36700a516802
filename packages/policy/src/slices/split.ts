/** The text of one item of `flowspace`, with the comments and blank lines after it. */
export interface RuleText {
  readonly text: string;
  readonly line: number;
}

export interface SplitFile {
  /** The file without its rules. */
  readonly rest: string;
  /** The line of `flowspace:`, and how many lines were taken out after it. */
  readonly keyLine: number;
  readonly linesCut: number;
  readonly rules: readonly RuleText[];
}

const [SPACE, TAB, NEWLINE, HASH, DASH] = [32, 9, 10, 35, 45];

/**
 * Cuts a block-style `flowspace` into its items, by indentation alone. This is a guess at the structure,
 * which the YAML parser confirms for each piece. Undefined for a file that has another shape.
 */
export function splitRules(text: string): SplitFile | undefined {
  const key = /^flowspace:(?: +#.*| *)\n(?:[ \t]*(?:#.*)?\n){0,1000}(?=( *)-[ \n])/m.exec(text);
  if (!key || /^%/m.test(text.slice(0, key.index))) return undefined;
  const indent = key[1]!.length;
  const first = key.index + key[0].length;
  const firstLine = countLines(text.slice(0, first));
  const rules: RuleText[] = [];
  let [start, startLine] = [first, firstLine];
  let [at, line] = [first, firstLine];
  for (; at < text.length; at = text.indexOf('\n', at) + 1 || text.length, line++) {
    let content = at;
    while (text.charCodeAt(content) === SPACE) content++;
    const depth = content - at;
    if (depth > indent) continue;
    const next = text.charCodeAt(content + 1);
    if (depth === indent && text.charCodeAt(content) === DASH && (next === SPACE || next === NEWLINE)) {
      if (at > start) rules.push({ text: text.slice(start, at), line: startLine });
      start = at;
      startLine = line;
      continue;
    }
    while (text.charCodeAt(content) === SPACE || text.charCodeAt(content) === TAB) content++;
    if (content === text.length || text.charCodeAt(content) === NEWLINE || text.charCodeAt(content) === HASH)
      continue;
    if (content > at) return undefined;
    break;
  }
  rules.push({ text: text.slice(start, at), line: startLine });
  const keyLine = countLines(text.slice(0, key.index));
  const rest = `${text.slice(0, key.index)}flowspace: []\n${text.slice(at)}`;
  return { rest, keyLine, linesCut: line - keyLine - 1, rules };
}

/** The number of the line that follows `text`. */
export function countLines(text: string): number {
  let lines = 1;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) lines++;
  return lines;
}
