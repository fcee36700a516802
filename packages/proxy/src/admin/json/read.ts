/** `JSON.parse` for texts too long to read in one go. It cuts them into members, and leaves those to `JSON.parse`. */
import type { Work } from '../../engine/work.ts';

const SHORT_BYTES = 32 * 1024;
/** Each level that is opened costs a search of `SHORT_BYTES`. */
const MAX_DEPTH = 8;
const [QUOTE, BACKSLASH, COMMA, COLON, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] =
  Buffer.from('"\\,:[]{}');
const SPACES = [...Buffer.from(' \t\r\n')];

export function* parseJson(bytes: Buffer): Work<unknown> {
  if (bytes.length > SHORT_BYTES) {
    try {
      const [value, end] = yield* readValue(bytes, 0, 0);
      if (end === bytes.length) return value;
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
    }
  }
  // Of a faulty text too, for the place of its fault.
  return JSON.parse(bytes.toString());
}

/** Also gives the place of what follows the value and its spaces. */
function* readValue(bytes: Buffer, from: number, depth: number): Work<[value: unknown, end: number]> {
  const start = afterSpaces(bytes, from);
  const isList = bytes[start] === OPEN_LIST;
  const mayOpen = (isList || bytes[start] === OPEN_OBJECT) && depth < MAX_DEPTH;
  const end = endOfValue(bytes, start, mayOpen ? start + SHORT_BYTES : Infinity);
  yield;
  if (end !== undefined) return [JSON.parse(bytes.toString('utf8', start, end)), end];

  const list: unknown[] = [];
  const object = {};
  let at = start;
  do {
    let key;
    if (!isList) {
      [key, at] = yield* readValue(bytes, at + 1, MAX_DEPTH);
      if (typeof key !== 'string' || bytes[at] !== COLON) throw new SyntaxError('not a key');
    }
    const [value, next] = yield* readValue(bytes, at + 1, depth + 1);
    at = next;
    if (isList) list.push(value);
    // To assign it would take `__proto__` for the prototype.
    else
      Object.defineProperty(object, key as string, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
  } while (bytes[at] === COMMA);
  if (bytes[at] !== (isList ? CLOSE_LIST : CLOSE_OBJECT)) throw new SyntaxError('not closed');
  return [isList ? list : object, afterSpaces(bytes, at + 1)];
}

/** The first comma, colon or closing bracket that is not the value's own. Undefined if that lies past `limit`. */
function endOfValue(bytes: Buffer, start: number, limit: number): number | undefined {
  let quoted = false;
  for (let at = start, depth = 0; at < bytes.length; at++) {
    if (at > limit) return undefined;
    const byte = bytes[at];
    if (byte === QUOTE) quoted = !quoted;
    else if (quoted) at += byte === BACKSLASH ? 1 : 0;
    else if (byte === OPEN_LIST || byte === OPEN_OBJECT) depth++;
    else if (byte === CLOSE_LIST || byte === CLOSE_OBJECT) {
      if (depth-- === 0) return at;
    } else if (depth === 0 && (byte === COMMA || byte === COLON)) return at;
  }
  return bytes.length;
}

function afterSpaces(bytes: Buffer, from: number): number {
  let at = from;
  while (SPACES.includes(bytes[at]!)) at++;
  return at;
}
