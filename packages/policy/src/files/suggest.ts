import { excerpt } from './fault.ts';

/** The known word that `word` is most likely a slip for. */
export function closest(word: string, known: Iterable<string>): string | undefined {
  if (word.length > 60) return undefined;
  const typed = fold(word);
  let best: string | undefined;
  let least = Math.max(1, Math.floor(typed.length / 3)) + 1;
  for (const candidate of known) {
    const distance = editDistance(typed, fold(candidate));
    if (distance < least) [best, least] = [candidate, distance];
  }
  return best;
}

/** "unknown key tcp_prot; did you mean tcp_port?", or the choices when none is close. */
export function unknownWord(kind: string, word: string, known: readonly string[]): string {
  const start = `unknown ${kind} ${excerpt(word)}`;
  const guess = closest(word, known);
  if (guess !== undefined) return `${start}; did you mean ${guess}?`;
  if (/^[\w-]+:\S/.test(word)) return `${start}; put a space after the colon`;
  if (known.length === 0) return `${start}; remove it`;
  return `${start}; use one of ${known.slice(0, 16).join(', ')}${known.length > 16 ? ', ...' : ''}`;
}

function fold(word: string): string {
  return word.toLowerCase().replace(/[-_ ]/g, '');
}

/** Counts a swap of neighbours as one edit, since that is the commonest slip. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const above = rows[i - 1]!;
    const row = (rows[i] = [i]);
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(above[j]! + 1, row[j - 1]! + 1, above[j - 1]! + Number(a[i - 1] !== b[j - 1]));
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        row[j] = Math.min(row[j]!, rows[i - 2]![j - 2]! + 1);
      }
    }
  }
  return rows[a.length]![b.length]!;
}
