/**
 * Names, descriptions and reasons come from users, switches and packets. They must neither drive a terminal
 * nor pass for a line of ours. The escapes are JSON's, so JSON stays valid and keeps its values.
 */
const BEYOND_LAYOUT = /[^\n\t\P{Cc}]|[\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const escape = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** For a whole output, whose line breaks and tabs stay. */
export function printable(text: string): string {
  return text.replace(BEYOND_LAYOUT, escape);
}

/** For a value that goes into a line. */
export function oneLine(text: string): string {
  return printable(text).replaceAll('\n', '\\n').replaceAll('\t', '\\t');
}

/** For a message that may have several lines: none but the first starts at the margin. */
export function oneMessage(text: string): string {
  return printable(text).replaceAll('\n', '\n  ');
}

/** A copy of plain data with each text, and each key, on one line. */
export function flattened<Data>(data: Data): Data {
  if (typeof data === 'string') return oneLine(data) as Data;
  if (Array.isArray(data)) return data.map(flattened) as Data;
  if (!data || Object.getPrototypeOf(data) !== Object.prototype) return data;
  return Object.fromEntries(
    Object.entries(data).map(([key, value]) => [oneLine(key), flattened(value)]),
  ) as Data;
}
