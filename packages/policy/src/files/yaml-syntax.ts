import { Composer, Lexer, LineCounter, Parser, isAlias, isMap, isScalar } from 'yaml';
import type { Alias, CST, ParsedNode, Scalar, YAMLError, YAMLMap } from 'yaml';
import type { Fault, Location } from '../slices/slice.ts';
import { FaultError, excerpt } from './fault.ts';

export const MAX_NESTING = 32;
/** Values that aliases may add to a file, which stops a few lines from expanding into millions. */
export const MAX_ALIASED_VALUES = 100_000;

/** The syntax tree takes a few hundred bytes for each. */
const MAX_TOKENS = 1_000_000;

const CORE_TAG = /^tag:yaml.org,2002:(?:str|int|float|bool|null|seq|map)$/;

const REMEDIES: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'indent with spaces',
  BAD_INDENT: 'check the indentation, and that each bracket above is closed',
  BLOCK_AS_IMPLICIT_KEY: 'check the indentation, and quote a value that holds ": "',
  MULTILINE_IMPLICIT_KEY: 'check the indentation, and that each key ends in a colon and a space',
  BAD_SCALAR_START: 'put the value in quotes',
};

/** A parsed file: its data, and the syntax tree that says where each value stands. */
export class YamlSyntax {
  readonly root: ParsedNode | null;
  readonly value: unknown;
  hasAnchors = false;
  private readonly lines = new LineCounter();
  private readonly anchors = new Map<string, ParsedNode>();
  private readonly targets = new Map<Alias, ParsedNode>();
  private aliasedValues = 0;

  constructor(
    readonly file: string,
    text: string,
  ) {
    // Scalars are typed here, not by the library; its check for repeated keys is quadratic.
    const composer = new Composer({ schema: 'failsafe', uniqueKeys: false, resolveKnownTags: false });
    const documents = [...composer.compose(this.tokens(text), true, text.length)];
    // Later errors are mostly echoes of the first.
    const error = documents.find((document) => document.errors.length > 0)?.errors[0];
    if (error) {
      this.refusePasted(text);
      const remedy = REMEDIES[error.code] ?? 'check the brackets, quotes and indentation here';
      this.refuse(error.pos[0], `bad YAML: ${error.message.slice(0, 160)}; ${remedy}`);
    }
    const [first, second] = documents.filter(({ contents }) => contents && !isBlank(contents));
    if (second) this.refuse(second.range[0], 'a second YAML document starts here; give it a file of its own');
    this.root = first?.contents ?? null;
    this.value = this.convert(this.root, 0, undefined);
  }

  locate(offset: number): Location {
    const { line, col } = this.lines.linePos(offset);
    return { file: this.file, line, column: col };
  }

  resolve(node: ParsedNode | null): ParsedNode | null {
    return isAlias(node) ? (this.targets.get(node) ?? null) : node;
  }

  private *tokens(text: string): Generator<CST.Token> {
    const parser = new Parser(this.lines.addNewLine);
    this.lines.addNewLine(0);
    let count = 0;
    for (const lexeme of new Lexer().lex(text)) {
      if (++count > MAX_TOKENS) {
        this.refuse(
          parser.offset,
          `more than ${MAX_TOKENS} YAML tokens must be parsed at once; split the file, or write rules as a plain list of "- " lines`,
        );
      }
      for (const token of parser.next(lexeme)) yield token;
      if (parser.stack.length > MAX_NESTING + 2) this.refuseNesting(parser.offset);
    }
    yield* parser.end();
  }

  /** `via` is the alias being expanded, if any. */
  private convert(node: ParsedNode | null, depth: number, via: Alias.Parsed | undefined): unknown {
    if (node === null) return null;
    if (depth > MAX_NESTING) this.refuseNesting((via ?? node).range[0]);
    if (via && ++this.aliasedValues > MAX_ALIASED_VALUES) {
      this.refuse(via.range[0], `aliases expand to more than ${MAX_ALIASED_VALUES} values; use fewer`);
    }
    if (isAlias(node)) {
      const target = this.targets.get(node) ?? this.anchors.get(node.source);
      if (!target) {
        const name = excerpt(node.source);
        this.refuse(
          node.range[0],
          `no anchor &${name} comes before this alias; define it, or quote the text`,
        );
      }
      this.targets.set(node, target);
      return this.convert(target, depth, via ?? node);
    }
    if (node.anchor && !via) {
      this.anchors.set(node.anchor, node);
      this.hasAnchors = true;
    }
    if (node.tag && !CORE_TAG.test(node.tag)) {
      // `! 10.0.0.1` reads as a negation, and dropping the tag would mean the opposite.
      this.refuse(node.range[0], `the YAML tag ${excerpt(node.tag)} means nothing here; remove it`);
    }
    if (isScalar(node)) return typedScalar(node);
    if (isMap(node)) return this.convertMap(node, depth, via);
    return node.items.map((item) => this.convert(item, depth + 1, via));
  }

  private convertMap(node: YAMLMap.Parsed, depth: number, via: Alias.Parsed | undefined): object {
    const result: Record<string, unknown> = {};
    let merged: unknown[] = [];
    for (const { key, value } of node.items) {
      if (!isScalar(key))
        this.refuse((key ?? node).range[0], 'a key must be plain text; remove the brackets');
      const name = key.source;
      if (name === '__proto__') this.refuse(key.range[0], 'the key __proto__ is not allowed; rename it');
      if (Object.hasOwn(result, name)) {
        this.refuse(key.range[0], `the key ${excerpt(name)} appears twice; keep one, or use a list`);
      }
      const converted = this.convert(value, depth + 1, via);
      if (name !== '<<') result[detach(name)] = converted;
      else merged = merged.concat(converted);
    }
    if (!merged.every(isMapping)) this.refuse(node.range[0], '<< merges mappings only; name one by an alias');
    return merged.length === 0 ? result : Object.assign({}, ...merged.reverse(), result);
  }

  /** What text copied from a web page or a chat brings along, and the parser can only stumble over. */
  private refusePasted(text: string): void {
    const fence = text.search(/^```/m);
    if (fence >= 0) this.refuse(fence, 'this is a Markdown fence, not YAML; remove the line');
    const slashes = text.search(/^[ \t]*\/\//m);
    if (slashes >= 0) this.refuse(slashes, 'this is not a comment here; start it with #');
    const space = text.search(/\u00a0(?<=^[^#\n]{1,200})/m);
    if (space >= 0) this.refuse(space, 'this is a no-break space; type an ordinary space in its place');
  }

  private refuseNesting(offset: number): never {
    this.refuse(offset, `values are nested more than ${MAX_NESTING} deep; flatten them`);
  }

  private refuse(offset: number, message: string): never {
    const fault: Fault = { ...this.locate(offset), message };
    throw new FaultError([fault]);
  }
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function isBlank(node: ParsedNode): boolean {
  return isScalar(node) && node.type === 'PLAIN' && node.source === '';
}

function typedScalar(node: Scalar.Parsed): unknown {
  const text = node.source;
  if (node.type !== 'PLAIN' || node.tag === 'tag:yaml.org,2002:str') return detach(text);
  return typedPlain(text);
}

/** Only plain decimals become numbers: 0x10, 010, 1e3 and 16 digits may be ids or addresses. */
export function typedPlain(text: string): unknown {
  if (/^(?:0|-?[1-9]\d{0,14}|-?(?:0|[1-9]\d*)\.\d+)$/.test(text)) return Number(text);
  if (/^(?:true|false)$/i.test(text)) return text.length === 4;
  return /^(?:|~|null)$/i.test(text) ? null : detach(text);
}

/** V8 keeps a whole file alive for as long as one long substring of it lives; this copies the substring. */
export function detach(text: string): string {
  return text.length < 13 ? text : ` ${text}`.slice(1);
}
