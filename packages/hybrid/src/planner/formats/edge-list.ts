import { type Collector, quoted } from './collector.ts';

interface Row {
  line: string;
  at: number;
}

const END = '(?:node|switch|device|vertex|host|site)';
const headerWord = (words: string, marks: string) =>
  new RegExp(`^(?:(?:${words})(?:${END}|id|name)?|${END}(?:${marks}|${words}))$`);
const SOURCE = headerWord('source|src|from|local|start', 'a|1');
const TARGET = headerWord('target|dst|dest|destination|to|remote|end|neighbou?r|peer', 'b|z|2');
const NUMBER = /^[+-]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
/** A header may stand below a title and notes, this far down. */
const HEADER_WITHIN = 10;
const LONGEST_LINE = 4096;
const ARROW = '(?<= )(?:--?|<?->)(?= )|<?->';
const BLANKS = '\\s+';
/** In order of preference. */
const SEPARATORS = ['\t', ';', ',', '\\|', ARROW, BLANKS].map((source) => ({
  blanks: source === BLANKS,
  // A quoted field, in which a doubled quote stands for one, or else the separator.
  pattern: new RegExp(`"((?:[^"]|"")*)"|${source}`, 'g'),
}));
type Separator = (typeof SEPARATORS)[number];

/** One link a line: two names, and any further columns. A header row, if there is one, says which two. */
export function readEdgeList(into: Collector): void {
  const rows = rowsOf(into);
  const header = findHeader(rows);
  const body = rows.slice(header ? header.index + 1 : 0);
  if (header && header.index > 0) into.notes.push(`Lines above the header were skipped (${header.index}).`);
  const [source, target] = header?.columns ?? [0, 1];

  const spellings = new Map<string, string>();
  body.forEach(({ line, at }, index) => {
    const separator = header?.separator ?? SEPARATORS.find((each) => split(line, each).length > 1);
    const cells = separator ? split(line, separator) : [line];
    const fields = !header && line.includes('\t') ? cells.filter(Boolean) : cells;
    const ends = [fields[source], fields[target]];
    if (header && ends.every((end, i) => end === header.names[i])) return;
    if (!ends[0] || !ends[1]) {
      into.fault(
        at,
        `a link needs two switches, but this line is ${quoted(line.trim())}; write "a b", or start a comment with #`,
      );
    } else if (separator?.blanks && !header && fields[2] !== undefined && !/^[{\d.+-]/.test(fields[2])) {
      into.fault(
        at,
        `it is unclear which two switches ${quoted(line.trim())} names; quote names with spaces, separate them with a comma, or start a comment with #`,
      );
    } else if (!header && index === 0 && isHalfHeader(fields, body.slice(1))) {
      into.fault(at, 'this header names only one end of a link; head two columns "source" and "target"');
    } else if (!header && index === 0 && isHeadingOverNumbers(ends as string[], body.slice(1))) {
      into.notes.push(`The first line, ${quoted(line.trim())}, was taken as a heading.`);
    } else {
      for (const id of ends as string[]) {
        if (into.has(id)) continue;
        into.addSwitch(at, id);
        const twin = spellings.get(id.toLowerCase());
        if (twin)
          into.notes.push(
            `${quoted(twin)} and ${quoted(id)} differ only in case, and count as two switches.`,
          );
        spellings.set(id.toLowerCase(), id);
      }
      into.addLink(at, ends[0], ends[1]);
    }
  });
}

function rowsOf(from: Collector): Row[] {
  const rows: Row[] = [];
  for (const { 0: whole, index: at } of from.text.matchAll(/[^\n]+/g)) {
    if (whole.length > LONGEST_LINE)
      from.refuse(at, `this line is longer than ${LONGEST_LINE} characters; write one link a line`);
    // Comments, Excel's separator hint, and a spreadsheet's empty rows.
    if (/^\s*(?:#|%|\/\/|sep=.\s*$)|^[\s,;|"]*$/.test(whole)) continue;
    // After the names: a comment, or the attributes that NetworkX writes as a dictionary.
    const line = whole.replace(/"[^"]*"|\s(?:#(?:\s|$)|\{).*/g, (part) => (part.startsWith('"') ? part : ''));
    if (line.split('"').length % 2 === 0)
      from.fault(at, 'a quote on this line is never closed; close it on the same line');
    else rows.push({ line: line.normalize(), at });
  }
  return rows;
}

function split(line: string, { pattern, blanks }: Separator): string[] {
  const text = blanks ? line.trim() : line;
  const fields = [''];
  let read = 0;
  for (const match of text.matchAll(pattern)) {
    fields[fields.length - 1] += text.slice(read, match.index) + (match[1]?.replaceAll('""', '"') ?? '');
    if (match[1] === undefined) fields.push('');
    read = match.index + match[0].length;
  }
  fields[fields.length - 1] += text.slice(read);
  const trimmed = fields.map((field) => field.trim());
  // Tabs that only indent, align or trail separate nothing.
  return line.includes('\t') && trimmed.filter(Boolean).length < 2 ? [trimmed.join('')] : trimmed;
}

function findHeader(rows: readonly Row[]) {
  for (const [index, { line }] of rows.slice(0, HEADER_WITHIN).entries()) {
    for (const separator of SEPARATORS) {
      const fields = split(line, separator);
      const words = fields.map((field) => field.toLowerCase().replace(/[\s_-]/g, ''));
      const columns = [SOURCE, TARGET].map((name) => words.findIndex((word) => name.test(word))) as [
        number,
        number,
      ];
      if (columns.includes(-1)) continue;
      const names = columns.map((column) => fields[column]!);
      // "switch1 switch2" is a link if those names come up again, or if others like them do.
      const stems = names.map((name) => name.replace(/[abz12]$/i, ''));
      const alike = (field: string) =>
        names.includes(field) || stems.some((stem, i) => stem !== names[i] && field.startsWith(stem));
      const isData = rows.some((row) => row.line !== line && split(row.line, separator).some(alike));
      if (!isData) return { index, separator, columns, names };
    }
  }
  return undefined;
}

function isHalfHeader(fields: readonly string[], rest: readonly Row[]): boolean {
  const words = fields.filter((field) => /^(?:source|target|from|to)$/i.test(field));
  return words.length === 1 && !rest.some(({ line }) => line.includes(words[0]!));
}

function isHeadingOverNumbers(ends: readonly string[], rest: readonly Row[]): boolean {
  return (
    rest.length > 0 && !ends.some((end) => NUMBER.test(end)) && rest.every(({ line }) => !/\p{L}/u.test(line))
  );
}
