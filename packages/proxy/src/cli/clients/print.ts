/** What the clients print. Names come from users, switches and packets, so none may drive the terminal. */
export type Cell = string | number | boolean | null | undefined | readonly (string | number)[];
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

export function printable(text: string): string {
  return text.replace(/[^\n\P{Cc}]|\p{Bidi_Control}/gu, '?');
}

/** Prints the data as JSON if that was asked for, and else the readable form. */
export function print<Data>(options: { json?: boolean }, data: Data, readable: (data: Data) => string): void {
  console.log(options.json ? JSON.stringify(data, null, 2) : printable(readable(data)));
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
  return (Array.isArray(cell) ? cell.join(', ') : String(cell ?? '')).replaceAll('\n', ' ') || '-';
}
