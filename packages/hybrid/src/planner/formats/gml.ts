import { type Collector, quoted } from './collector.ts';
import { decodeEntities } from './entities.ts';

interface Entry {
  /** In lower case. */
  key: string;
  value: string | Entry[];
  at: number;
}

const DEEPEST = 100;
/** A comment, a string, a bracket or a bare word. A lone quote is a string that never ends. */
const TOKEN = /#[^\n]*|"[^"]*"|[[\]"]|[^\s[\]"]+/g;

/** GML is a list of keys, each followed by a number, a string or a bracketed list. */
export function readGml(into: Collector): void {
  const graphs = listsNamed(parse(into), 'graph');
  if (graphs.length === 0) into.refuse(0, 'there is no "graph [ ... ]" here; export the network as GML');
  if (graphs.length > 1) into.notes.push(`The file's ${graphs.length} graphs were read as one network.`);
  const labelOf = (list: Entry[]) => scalar(list, 'label') ?? scalar(list, 'name');
  into.name = labelOf(graphs[0]!.list);
  for (const graph of graphs) {
    for (const { list, at } of listsNamed(graph.list, 'node')) {
      // yEd writes the frame round a group as a node.
      if (scalar(list, 'isgroup') !== '1') into.addSwitch(at, scalar(list, 'id'), labelOf(list));
    }
    for (const { list, at } of listsNamed(graph.list, 'edge')) {
      into.addLink(at, scalar(list, 'source'), scalar(list, 'target'));
    }
  }
}

function listsNamed(entries: Entry[], name: string): { list: Entry[]; at: number }[] {
  return entries.flatMap(({ key, value, at }) =>
    key === name && Array.isArray(value) ? [{ list: value, at }] : [],
  );
}

function scalar(entries: Entry[], name: string): string | undefined {
  const value = entries.find(({ key }) => key === name)?.value;
  return typeof value === 'string' && value !== '' ? value : undefined;
}

function parse(from: Collector): Entry[] {
  const open: { list: Entry[]; at: number }[] = [{ list: [], at: 0 }];
  let pending: { key: string; at: number } | undefined;
  for (const { 0: token, index: at } of from.text.matchAll(TOKEN)) {
    if (token.startsWith('#')) continue;
    if (token === '"') from.refuse(at, 'this string never ends; add the closing quote');
    const { list } = open.at(-1)!;
    if (pending && token === ']') break;
    if (pending && token === '[') {
      const value: Entry[] = [];
      list.push({ ...pending, value });
      if (open.push({ list: value, at }) > DEEPEST)
        from.refuse(at, `lists nest more than ${DEEPEST} deep; flatten them`);
      pending = undefined;
    } else if (pending) {
      list.push({
        ...pending,
        value: token.startsWith('"') ? decodeEntities(token.slice(1, -1)).trim() : token,
      });
      pending = undefined;
    } else if (token === ']') {
      if (open.length === 1) from.refuse(at, 'this "]" closes nothing; remove it');
      open.pop();
    } else if (/^[\p{L}_]/u.test(token)) {
      pending = { key: token.toLowerCase(), at };
    } else {
      from.refuse(
        at,
        `expected a key, not ${quoted(token)}; each key takes one value, in quotes if it has spaces`,
      );
    }
  }
  if (pending)
    from.refuse(pending.at, `${quoted(pending.key)} has no value; give it one, in quotes if it has spaces`);
  if (open.length > 1) from.refuse(open.at(-1)!.at, 'this "[" is never closed; the file may be cut short');
  return open[0]!.list;
}
