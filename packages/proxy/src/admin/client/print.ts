/** What the commands print. */
import { flattened, oneLine } from '../../runtime/printable.ts';

export type Cell = string | number | boolean | null | undefined | readonly (string | number)[];
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

export { printable } from '../../runtime/printable.ts';

/** Prints the data as JSON if that was asked for, and else the readable form, in which no value can break a line. */
export function print<Data>(options: { json?: boolean }, data: Data, readable: (data: Data) => string): void {
  console.log(options.json ? JSON.stringify(data, null, 2) : readable(flattened(data)));
}

export function printTable<Row>(
  options: { json?: boolean },
  rows: readonly Row[],
  columns: Columns<Row>,
  empty: string,
): void {
  print(options, rows, () => (rows.length > 0 ? table(rows, columns) : empty));
}

export function table<Row>(rows: readonly Row[], columns: Columns<Row>): string {
  const cells = rows.map((row) => Object.values(columns).map((cell) => format(cell(row))));
  const lines = [Object.keys(columns).map((heading) => heading.toUpperCase()), ...cells];
  const widths = lines[0]!.map((_, i) =>
    lines.reduce((widest, line) => Math.max(widest, line[i]!.length), 0),
  );
  return lines
    .map((line) =>
      line
        .map((cell, i) => cell.padEnd(widths[i]!))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

function format(cell: Cell): string {
  if (typeof cell === 'boolean') return cell ? 'yes' : 'no';
  return oneLine(Array.isArray(cell) ? cell.join(', ') : String(cell ?? '')) || '-';
}
