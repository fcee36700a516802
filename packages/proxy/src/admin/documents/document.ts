import { createHash } from 'node:crypto';
import { decodeText } from '@flowprism/policy';
import type { SourceFile } from '@flowprism/policy';
import { dataOf, isMapping, rewrite } from './rewrite.ts';
import { splice } from './splice.ts';

export type SliceData = Record<string, unknown>;

/** A slice's file as it is now, which may be newer than the policy in force. */
export interface SliceDocument {
  readonly name: string;
  readonly file: string;
  readonly text: string;
  readonly etag: string;
  /** A copy of its own for each reader. Undefined when the text is not a YAML mapping. */
  readonly data: SliceData | undefined;
}

/** From this size on, it pays to take what the policy has parsed already, and to edit by splicing. */
const LONG = 8 * 1024;

/** Decodes, parses and hashes only when asked, since a folder may hold thousands. `compiled` is its data, if it is valid. */
export function openDocument(
  name: string,
  source: SourceFile,
  compiled: () => object | undefined,
): SliceDocument {
  return {
    name,
    file: source.file,
    get text() {
      try {
        return decodeText(source);
      } catch {
        return source.bytes.toString();
      }
    },
    get etag() {
      return `"${createHash('sha256').update(source.bytes).digest('hex').slice(0, 32)}"`;
    },
    get data() {
      const data = (source.bytes.length > LONG ? compiled() : undefined) ?? dataOf(this.text);
      return isMapping(data) ? (JSON.parse(JSON.stringify(data)) as SliceData) : undefined;
    },
  };
}

export function textFor(old: SliceDocument | undefined, data: SliceData): string {
  const text = old?.text ?? '';
  const rules = text.length > LONG ? old?.data?.flowspace : undefined;
  return (Array.isArray(rules) ? splice(text, rules, data) : undefined) ?? rewrite(old?.text, data);
}
