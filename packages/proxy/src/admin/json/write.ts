/** `JSON.stringify` for values too large to write in one go. */

/** A value of this weight takes well under a millisecond. Each member weighs 1, as do 32 characters. */
const LIGHT = 1024;
const CHARACTERS_PER_PIECE = 32 * LIGHT;

/** Written as one JSON string, which never has to be in memory whole. */
export class LongString {
  constructor(readonly pieces: Iterable<string>) {}
}

export function isLight(value: unknown): boolean {
  return weigh(value, LIGHT) >= 0;
}

/** The text of `JSON.stringify(value, null, indent)`, in pieces that are each quick to make. */
export function* jsonPieces(value: unknown, indent = '', margin = ''): Generator<string> {
  if (isLight(value)) yield lightText(value, indent, margin);
  else if (typeof value === 'string') yield* quoted(textPieces(value));
  else if (value instanceof LongString) yield* quoted(value.pieces);
  else yield* members(value as Record<string, unknown>, indent, margin);
}

/** No piece ends between the halves of a surrogate pair. */
export function* textPieces(text: string): Generator<string> {
  for (let start = 0, end; start < text.length; start = end) {
    end = start + CHARACTERS_PER_PIECE;
    if ((text.charCodeAt(end - 1) & 0xfc00) === 0xd800) end--;
    yield text.slice(start, end);
  }
}

function* quoted(pieces: Iterable<string>): Generator<string> {
  yield '"';
  for (const piece of pieces) yield JSON.stringify(piece).slice(1, -1);
  yield '"';
}

function* members(value: Record<string, unknown>, indent: string, margin: string): Generator<string> {
  const isList = Array.isArray(value);
  const [inner, newline] = [margin + indent, indent && '\n'];
  let comma = '';
  yield isList ? '[' : '{';
  for (const key of isList ? value.keys() : Object.keys(value)) {
    const member = value[key as string];
    if (!isList && (member === undefined || typeof member === 'function')) continue;
    const lead = comma + newline + inner + (isList ? '' : `${JSON.stringify(key)}:${indent && ' '}`);
    comma = ',';
    if (isLight(member)) {
      yield lead + lightText(member, indent, inner);
    } else {
      yield lead;
      yield* jsonPieces(member, indent, inner);
    }
  }
  yield (comma && newline + margin) + (isList ? ']' : '}');
}

function lightText(value: unknown, indent: string, margin: string): string {
  const text = JSON.stringify(value, null, indent) ?? 'null';
  return margin ? text.replaceAll('\n', `\n${margin}`) : text;
}

/** What is left of `allowed`. It stops counting below 0. */
function weigh(value: unknown, allowed: number): number {
  if (typeof value === 'string') return allowed - 1 - (value.length >> 5);
  let left = allowed - 1;
  if (typeof value !== 'object' || value === null || 'toJSON' in value) return left;
  if (value instanceof LongString) return -1;
  if (Array.isArray(value)) for (let i = 0; i < value.length && left >= 0; i++) left = weigh(value[i], left);
  else
    for (const key in value)
      if (left < 0 || (left = weigh((value as Record<string, unknown>)[key], left)) < 0) break;
  return left;
}
