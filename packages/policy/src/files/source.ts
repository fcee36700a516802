import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { refuseFile } from './fault.ts';

export interface SourceFile {
  /** As messages should name it. */
  readonly file: string;
  readonly bytes: Buffer;
}

export const MAX_FILE_BYTES = 16 * 1024 * 1024;
const TOO_LARGE = `the file is larger than the limit of ${MAX_FILE_BYTES >> 20} MiB; split or shorten it`;

const REASONS: Record<string, string> = {
  ENOENT: 'it does not exist, or is a link to nothing; check the path',
  EACCES: 'permission denied; let this user read it',
  ELOOP: 'its links form a loop; point the link at a file',
  ENOTDIR: 'it is not a folder; name the folder that holds the files',
};

export function describeFailure(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  return REASONS[code ?? ''] ?? message;
}

/** Looks before it reads, since a pipe would block and a huge file would fill the memory. */
export function readSourceFile(file: string): SourceFile {
  let problem: string;
  try {
    const stats = statSync(file);
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) return { file, bytes: readFileSync(file) };
    problem = stats.isFile() ? TOO_LARGE : 'this is not a regular file; name a file';
  } catch (error) {
    problem = `cannot read the file: ${describeFailure(error)}`;
  }
  return refuseFile(file, problem);
}

/** The text of a UTF-8 or UTF-16 file, without a byte-order mark and with \n for every line end. */
export function decodeText({ file, bytes }: SourceFile): string {
  if (bytes.length > MAX_FILE_BYTES) refuseFile(file, TOO_LARGE);
  const encoding = detectEncoding(bytes);
  let text = new TextDecoder(encoding).decode(bytes);
  if (text.includes('\r')) text = text.replace(/\r\n?/g, '\n');
  const stray = encoding === 'utf-8' && !isUtf8(bytes) ? text.indexOf('\ufffd') : text.indexOf('\0');
  if (stray >= 0) {
    const lines = text.slice(0, stray).split('\n');
    const message = 'the file is not UTF-8 or UTF-16 text; save it as UTF-8';
    refuseFile(file, message, lines.length, lines.at(-1)!.length + 1);
  }
  return text;
}

/** By the byte-order mark, or else by the zero byte of an ASCII first character (YAML 1.2, section 5.2). */
function detectEncoding([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}
