/**
 * Reads one slice file. Where it can, it parses the rules apart from the rest and a few at a time. That keeps
 * the syntax tree small, and lets an edit skip the rules whose text is as before. Anything that the pieces
 * cannot show (anchors, flow style, bad syntax) sends the whole file through the parser instead.
 */
import { FaultError, refuseFile } from '../files/fault.ts';
import type { JsonSchema } from '../files/schema-check.ts';
import { decodeText } from '../files/source.ts';
import type { SourceFile } from '../files/source.ts';
import { YamlDocument } from '../files/yaml-document.ts';
import { detach, isMapping } from '../files/yaml-syntax.ts';
import { MAX_CUBES, TOO_MANY_CUBES } from '../matches/parse-match.ts';
import type { ListMemo } from '../matches/parse-match.ts';
import { CheckedDocument, deepFreeze } from './checked-document.ts';
import { liftRuns, restoreRuns } from './long-lists.ts';
import { readRule } from './rules.ts';
import type { RuleBody } from './rules.ts';
import { readingSchema } from './schema.ts';
import type { Section } from './schema.ts';
import { readSettings } from './settings.ts';
import type { Fault, FlowspaceRule, Location, Slice } from './slice.ts';
import { countLines, splitRules } from './split.ts';
import type { RuleText } from './split.ts';

const BATCH_SIZE = 100;
/** Past this length, a slip in one rule is not worth a parse of the whole file for the best message. */
const LONG_FILE = 64 * 1024;

/** A rule, and where it starts within its text. */
interface KnownRule {
  /** Its text, or its JSON when the file was parsed whole. */
  readonly key: string;
  readonly body: RuleBody;
  readonly linesDown: number;
  readonly column: number;
}

export interface SliceFile {
  readonly slice: Slice;
  readonly nameAt: Location;
  readonly minimumAt: Location;
  readonly bytes: Buffer;
  readonly schema: JsonSchema;
  readonly known: readonly KnownRule[];
  readonly memos: readonly ListMemo[];
}

/** Throws a FaultError. Gives `previous` back if the bytes are the same. */
export function readSliceFile(
  source: SourceFile,
  sections: readonly Section[],
  previous?: SliceFile,
): SliceFile {
  const schema = readingSchema(sections);
  if (previous?.schema === schema && previous.bytes.equals(source.bytes)) return previous;
  const text = decodeText(source);
  const start = () => new Reading(source.file, schema, previous?.known ?? [], previous?.memos ?? []);
  let reading = start();
  const document = reading.inPieces(text) ?? (reading = start()).whole(text);
  const slice = reading.finish(document, sections);
  const nameAt = document.yaml.locate(['name']);
  const minimumAt = document.yaml.locate(['limits', 'bandwidth', 'min']);
  const { known, memos } = reading;
  return { slice, nameAt, minimumAt, bytes: Buffer.from(source.bytes), schema, known, memos };
}

class Reading {
  readonly known: KnownRule[] = [];
  readonly memos: ListMemo[] = [];
  private readonly faults: Fault[] = [];
  private readonly places: Location[] = [];
  private cubes = 0;

  constructor(
    private readonly file: string,
    private readonly schema: JsonSchema,
    private readonly before: readonly KnownRule[],
    private readonly earlierMemos: readonly ListMemo[],
  ) {}

  whole(text: string): CheckedDocument {
    const yaml = new YamlDocument(this.file, text);
    if (yaml.value === null) refuseFile(this.file, 'the file is empty; give it a flowspace, or delete it');
    const document = new CheckedDocument(yaml, this.schema, this.faults);
    const written = document.get<unknown[]>('flowspace') ?? [];
    const keys = written.map((_, index) => JSON.stringify(document.get('flowspace', index)) ?? '');
    const found = recall(this.before, keys);
    for (const [index, key] of keys.entries()) {
      const body = found[index]?.body ?? readRule(document, index, this.earlierMemos);
      if (!body) continue;
      const at = yaml.locate(['flowspace', index]);
      this.count(body, at);
      this.known.push({ key, body, linesDown: 0, column: 0 });
      this.places.push(at);
    }
    return document;
  }

  inPieces(text: string): CheckedDocument | undefined {
    const split = splitRules(text);
    if (!split) return undefined;
    const { keyLine, linesCut } = split;
    const yaml = this.parsePiece(split.rest, (line) => (line > keyLine ? line + linesCut : line));
    if (!yaml || yaml.locate(['flowspace'], 'key').line !== keyLine || !rulesIn(yaml)) return undefined;
    const found = recall(
      this.before,
      split.rules.map(({ text }) => text),
    ).map((rule, i) => rule ?? this.readLong(split.rules[i]!));
    const fresh = [...found.keys()].filter((i) => !found[i]);
    const isFinal = fresh.length > 0 && text.length > LONG_FILE && !/(?:^|[\s[{,])&[^\s&]/.test(text);
    for (let next = 0; next < fresh.length; next += BATCH_SIZE) {
      const batch = fresh.slice(next, next + BATCH_SIZE);
      const rules = this.readBatch(
        batch.map((i) => split.rules[i]!),
        isFinal,
      );
      if (!rules) return undefined;
      batch.forEach((i, j) => (found[i] = rules[j]));
    }
    this.cubes = 0;
    split.rules.forEach(({ line }, i) => {
      const rule = found[i];
      if (!rule) return;
      const at = { file: this.file, line: line + rule.linesDown, column: rule.column };
      this.count(rule.body, at);
      this.known.push(rule);
      this.places.push(at);
    });
    return new CheckedDocument(yaml, this.schema, this.faults);
  }

  finish(document: CheckedDocument, sections: readonly Section[]): Slice {
    const settings = deepFreeze(readSettings(document));
    if (this.faults.length > 0) throw new FaultError(this.faults);
    const flowspace = this.known.map(({ body }, i): FlowspaceRule => {
      const { action, cubes, ports, written, memo } = body;
      if (memo) this.memos.push(memo);
      const priority = written.priority ?? settings.priority;
      return {
        action,
        cubes,
        ports,
        switch: body.switch,
        priority,
        name: written.name,
        at: this.places[i]!,
        written,
      };
    });
    const written = Object.freeze(this.known.map(({ body }) => body.written));
    const data: Slice['document'] = deepFreeze({ ...(document.yaml.value as object), flowspace: written });
    const slice = Object.freeze({ ...settings, flowspace, document: data });
    for (const section of sections) {
      if (data[section.key] === undefined) continue;
      section.check?.(data[section.key], {
        slice,
        fault: (path, message) => document.fault([section.key, ...path], message),
      });
    }
    if (this.faults.length > 0) throw new FaultError(this.faults);
    return slice;
  }

  /** Undefined unless the rule has long lists and is sound; then the plain way finds and places its faults. */
  private readLong({ text, line }: RuleText): KnownRule | undefined {
    const lifted = liftRuns(text);
    const yaml = lifted && this.parsePiece(`flowspace:\n${lifted.text}`, (number) => line + number - 2);
    if (!yaml || rulesIn(yaml)?.length !== 1 || !restoreRuns(rulesIn(yaml)![0], lifted)) return undefined;
    const faults: Fault[] = [];
    const body = readRule(new CheckedDocument(yaml, this.schema, faults), 0, this.earlierMemos);
    if (!body || faults.length > 0) return undefined;
    const at = yaml.locate(['flowspace', 0]);
    this.count(body, at);
    return { key: detach(text), body, linesDown: at.line - line, column: at.column };
  }

  /** With `isFinal`, no piece can refer to another, so bad syntax in one is a fault of the file. */
  private readBatch(texts: RuleText[], isFinal: boolean): (KnownRule | undefined)[] | undefined {
    const starts = [2];
    for (const { text } of texts) starts.push(starts.at(-1)! + countLines(text) - 1);
    const lineInFile = (line: number) => {
      const i = Math.max(
        0,
        starts.findLastIndex((start, j) => start <= line && j < texts.length),
      );
      return texts[i]!.line + line - starts[i]!;
    };
    const yaml = this.parsePiece(
      `flowspace:\n${texts.map(({ text }) => text).join('')}`,
      lineInFile,
      isFinal,
    );
    if (!yaml || rulesIn(yaml)?.length !== texts.length) return undefined;
    const document = new CheckedDocument(yaml, this.schema, this.faults);
    return texts.map(({ text, line }, index) => {
      const body = readRule(document, index, this.earlierMemos);
      if (!body) return undefined;
      const at = yaml.locate(['flowspace', index]);
      this.count(body, at);
      return { key: detach(text), body, linesDown: at.line - line, column: at.column };
    });
  }

  private parsePiece(
    text: string,
    lineInFile: (line: number) => number,
    isFinal = false,
  ): YamlDocument | undefined {
    try {
      const yaml = new YamlDocument(this.file, text, lineInFile);
      return yaml.hasAnchors ? undefined : yaml;
    } catch (error) {
      if (!(error instanceof FaultError)) throw error;
      if (!isFinal) return undefined;
      throw new FaultError([
        ...this.faults,
        ...error.faults.map((fault) => ({ ...fault, line: lineInFile(fault.line) })),
      ]);
    }
  }

  private count(body: RuleBody, at: Location): void {
    this.cubes += body.cubes.length;
    if (this.cubes > MAX_CUBES) throw new FaultError([...this.faults, { ...at, message: TOO_MANY_CUBES }]);
  }
}

/** For each key, the rule that had it before. Those around an edit are found in step, without hashing. */
function recall(before: readonly KnownRule[], keys: readonly string[]): (KnownRule | undefined)[] {
  const shift = before.length - keys.length;
  let [start, end] = [0, keys.length];
  while (start < end && before[start]?.key === keys[start]) start++;
  while (end > start && end + shift > start && before[end + shift - 1]!.key === keys[end - 1]) end--;
  const between = new Map(before.slice(start, end + shift).map((rule) => [rule.key, rule]));
  return keys.map((key, i) => (i < start ? before[i] : i < end ? between.get(key) : before[i + shift]));
}

function rulesIn({ value }: YamlDocument): unknown[] | undefined {
  return isMapping(value) && Array.isArray(value.flowspace) ? value.flowspace : undefined;
}
