/** Turns data back into a file that a person wrote: what did not change keeps its comments, order and style. */
import { isDeepStrictEqual } from 'node:util';
import { FaultError, YamlDocument } from '@flowprism/policy';
import { Document, isCollection, isMap, isNode, isScalar, isSeq, parseDocument, visit } from 'yaml';
import type { Node, YAMLMap, YAMLSeq } from 'yaml';

type Mapping = Record<string, unknown>;

const STYLE = { lineWidth: 0, doubleQuotedMinMultiLineLength: Infinity };

export function rewrite(text: string | undefined, data: unknown): string {
  const before = text === undefined ? undefined : dataOf(text);
  if (text === undefined || !isMapping(before))
    return render(new Document(data, { aliasDuplicateObjects: false }));
  if (same(before, data)) return text;
  // As text, every scalar is written back as it was typed: 0x10 and 010 included.
  const document: Document = parseDocument(text, { schema: 'failsafe' });
  const edit = () => {
    document.contents = merge(document.contents, before, data);
    return render(document, text);
  };
  let edited = '';
  try {
    edited = edit();
  } catch {
    // An anchor went with the value that held it.
  }
  if (same(dataOf(edited), data)) return edited;
  // An edit reached through an alias or a merge key: spell those parts out.
  const spelled: Document = parseDocument(text, { schema: 'failsafe' });
  visit(spelled, { Alias: () => fresh(null) });
  spelled.contents = merge(spelled.contents, spelled.toJS(), data);
  return render(spelled, text);
}

/** A file's content as the policy reads it; undefined for bad syntax. */
export function dataOf(text: string): unknown {
  try {
    return new YamlDocument('', text).value;
  } catch (error) {
    if (error instanceof FaultError) return undefined;
    throw error;
  }
}

export function isMapping(value: unknown): value is Mapping {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** 1 and "1" are one value to a slice file. */
export function same(a: unknown, b: unknown): boolean {
  return isDeepStrictEqual(canonical(a), canonical(b));
}

function canonical(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(canonical);
  if (!isMapping(value)) return value === null || value === undefined ? value : String(value);
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return Object.fromEntries(
    entries.sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, item]) => [key, canonical(item)]),
  );
}

/** Indents as `model` does. */
function render(document: Document, model = ''): string {
  const indent = /^\w[^\n]*\n( {2,8})[\w#-]/m.exec(model)?.[1]!.length ?? 2;
  const indentSeq = !/^- /m.test(model);
  visit(document, {
    Seq: (_key, node) => {
      // `[1, 2]` is written without the padding that `{ a: 1 }` has.
      const write = node.toString.bind(node);
      node.toString = (context, ...rest) =>
        write(
          context && {
            ...context,
            flowCollectionPadding:
              node.flow && !node.items.some(isCollection) ? '' : context.flowCollectionPadding,
          },
          ...rest,
        );
    },
  });
  return document.toString({ ...STYLE, indent: indentSeq ? indent : 2, indentSeq });
}

/** New nodes are parsed from their own text, so that they too are text. */
function fresh(value: unknown): Node {
  const text = new Document(value, { aliasDuplicateObjects: false }).toString(STYLE);
  return parseDocument(text, { schema: 'failsafe' }).contents!;
}

function merge(node: unknown, before: unknown, after: unknown): Node {
  if (isNode(node) && same(before, after)) return node;
  if (isMap(node) && isMapping(before) && isMapping(after)) return mergeMap(node, before, after);
  if (isSeq(node) && Array.isArray(before) && Array.isArray(after)) return mergeSeq(node, before, after);
  const made = fresh(after);
  if (!isNode(node)) return made;
  return Object.assign(made, { comment: node.comment, commentBefore: node.commentBefore });
}

function mergeMap(map: YAMLMap, before: Mapping, after: Mapping): YAMLMap {
  const keyOf = ({ key }: { key: unknown }) => String(isScalar(key) ? key.value : key);
  const wanted = new Map(Object.entries(after).filter(([, value]) => value !== undefined));
  const [first] = map.items;
  map.items = map.items.filter((pair) => wanted.has(keyOf(pair)));
  // The comment above a file's first key is usually about the file.
  if (first && first !== map.items[0] && isNode(first.key)) map.commentBefore ??= first.key.commentBefore;
  for (const pair of map.items) {
    pair.value = merge(pair.value, before[keyOf(pair)], wanted.get(keyOf(pair)));
    wanted.delete(keyOf(pair));
  }
  for (const [key, value] of wanted) map.add({ key: fresh(key), value: fresh(value) });
  return map;
}

/** An item that moved takes its comments along; one that changed keeps those of the item it replaces. */
function mergeSeq(seq: YAMLSeq, before: unknown[], after: unknown[]): YAMLSeq {
  const id = (value: unknown) => JSON.stringify(canonical(value));
  const places = new Map<string, number[]>();
  before.forEach((value, index) => places.get(id(value))?.push(index) ?? places.set(id(value), [index]));
  const kept = after.map((value) => places.get(id(value))?.shift());
  const taken = new Set(kept);
  let previous = -1;
  if (seq.items.length === 0) seq.flow = !after.some((value) => typeof value === 'object');
  seq.items = after.map((value, position) => {
    const index = kept[position] ?? (taken.has(previous + 1) ? before.length : previous + 1);
    if (index >= before.length) return fresh(value);
    taken.add((previous = index));
    return merge(seq.items[index], before[index], value);
  });
  return seq;
}
