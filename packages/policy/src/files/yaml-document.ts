import { isMap, isScalar, isSeq } from 'yaml';
import type { ParsedNode } from 'yaml';
import type { Fault, Location } from '../slices/slice.ts';
import { FaultError } from './fault.ts';
import { checkSchema } from './schema-check.ts';
import type { JsonSchema, Path } from './schema-check.ts';
import { decodeText } from './source.ts';
import type { SourceFile } from './source.ts';
import { YamlSyntax } from './yaml-syntax.ts';

/**
 * A YAML file that a user wrote. It holds the syntax tree, so take what you need and let it go.
 *
 * In `value`, only plain decimals of up to 15 digits are numbers. `0x10`, `010`, `1e3` and the like stay
 * text unless the schema asks for a number there, so `String(value)` of an id is what the user typed.
 */
export class YamlDocument<T = unknown> {
  readonly file: string;
  /** Null for an empty file. */
  readonly value: T;
  private readonly syntax: YamlSyntax;

  /** Throws a FaultError for bad syntax. `lineInFile` serves a text that was cut out of a file. */
  constructor(
    file: string,
    text: string,
    private readonly lineInFile = (line: number) => line,
  ) {
    this.file = file;
    this.syntax = new YamlSyntax(file, text);
    this.value = this.syntax.value as T;
  }

  get hasAnchors(): boolean {
    return this.syntax.hasAnchors;
  }

  /** The source text of the scalar at `path`, without quotes. */
  text(path: Path): string | undefined {
    const { node, exact } = this.find(path);
    const target = this.syntax.resolve(node);
    return exact && isScalar(target) ? target.source : undefined;
  }

  /** Where the value at `path`, or its key, stands. For a path that is absent, its nearest parent. */
  locate(path: Path, part: 'key' | 'value' = 'value'): Location {
    const { node, key } = this.find(path);
    const blank = !node || node.range[0] === node.range[1];
    const at = this.syntax.locate(((part === 'key' || blank ? key : node) ?? node)?.range[0] ?? 0);
    return { file: at.file, line: this.lineInFile(at.line), column: at.column };
  }

  fault(path: Path, message: string, part: 'key' | 'value' = 'value'): Fault {
    return { ...this.locate(path, part), message };
  }

  /** Also converts scalars in `value` to the type that the schema asks for, where their text allows it. */
  validate(schema: JsonSchema): Fault[] {
    return checkSchema(schema, this.value, (path) => this.text(path)).map(({ path, message, part }) =>
      this.fault(path, message, part),
    );
  }

  private find(path: Path): { node: ParsedNode | null; key?: ParsedNode; exact: boolean } {
    let node = this.syntax.root;
    let key: ParsedNode | undefined;
    for (const step of path) {
      const parent = this.syntax.resolve(node);
      const pair = isMap(parent) && parent.items.find((item) => isKey(item.key, step));
      const item = isSeq(parent) && parent.items[Number(step)];
      if (pair) [node, key] = [pair.value, pair.key];
      else if (item) [node, key] = [item, undefined];
      else return { node, key, exact: false };
    }
    return { node, key, exact: true };
  }
}

function isKey(node: ParsedNode, step: string | number): boolean {
  return isScalar(node) && node.source === String(step);
}

/** Decodes, parses and validates a file. Throws a FaultError with all that is wrong. */
export function readYaml<T = unknown>(source: SourceFile, schema?: JsonSchema): YamlDocument<T> {
  const document = new YamlDocument<T>(source.file, decodeText(source));
  const faults = schema ? document.validate(schema) : [];
  if (faults.length > 0) throw new FaultError(faults);
  return document;
}
