import type { Fault, Location } from '../slices/slice.ts';

/** A fault is one line, whatever the user's text holds. */
export function formatFault(fault: Fault): string {
  return `${formatLocation(fault)}: ${fault.message}`.replace(
    /[\p{Cc}\p{Cf}\u00a0\u2028\u2029]/gu,
    (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`,
  );
}

export function formatLocation({ file, line, column }: Location): string {
  return `${file}:${line}:${column}`;
}

/** Everything that is wrong with some files, in the order of their lines. */
export class FaultError extends Error {
  readonly faults: readonly Fault[];

  constructor(faults: readonly Fault[]) {
    const sorted = [...new Map(faults.map((fault) => [formatFault(fault), fault])).values()].sort((a, b) =>
      a.file < b.file ? -1 : a.file > b.file ? 1 : a.line - b.line || a.column - b.column,
    );
    super(sorted.map(formatFault).join('\n'));
    this.faults = sorted;
  }
}

/** Gives up on a whole file. */
export function refuseFile(file: string, message: string, line = 1, column = 1): never {
  throw new FaultError([{ file, line, column, message }]);
}

/** A user's text, cut to a length that fits in a message. */
export function excerpt(value: unknown): string {
  const text = typeof value === 'string' ? value : (JSON.stringify(value) ?? 'nothing');
  const short = text.length > 60 ? `${text.slice(0, 57)}...` : text;
  return /^$|^\s|\s$/.test(short) ? `"${short}"` : short;
}
