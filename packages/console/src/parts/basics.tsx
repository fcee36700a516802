import type { ComponentChildren } from 'preact';
import type { Loading } from '../data/hooks.ts';

type Children = { children?: ComponentChildren };

export function Card({
  title,
  tools,
  kind = '',
  children,
}: Children & { title: string; tools?: ComponentChildren; kind?: string }) {
  return (
    <section class={`card ${kind}`} aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools}
      </header>
      {children}
    </section>
  );
}

export function Notice({ kind, children }: Children & { kind: 'error' | 'warning' | 'good' }) {
  return children ? (
    <div class={`notice ${kind}`} role={kind === 'error' ? 'alert' : 'status'}>
      {children}
    </div>
  ) : null;
}

export const Empty = ({ children }: Children) => <p class="empty">{children}</p>;

export function Loaded<Data>({
  from,
  children,
}: {
  from: Loading<Data>;
  children: (data: Data) => ComponentChildren;
}) {
  return (
    <>
      <Notice kind="error">{from.error}</Notice>
      {from.data !== undefined ? children(from.data) : !from.error && <Empty>Loading…</Empty>}
    </>
  );
}

/** A heading that ends in `#` is for a column of numbers. */
export function Table<Row>(props: {
  rows: readonly Row[];
  columns: Record<string, (row: Row) => ComponentChildren>;
  empty: string;
}) {
  const columns = Object.entries(props.columns).map(([name, cell]) => ({
    name: name.replace(/#$/, ''),
    kind: name.endsWith('#') ? 'number' : undefined,
    cell,
  }));
  if (props.rows.length === 0) return <Empty>{props.empty}</Empty>;
  return (
    <div class="scroll">
      <table>
        <thead>
          <tr>
            {columns.map(({ name, kind }) => (
              <th scope="col" class={kind}>
                {name}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {props.rows.map((row) => (
            <tr>
              {columns.map(({ cell, kind }) => (
                <td class={kind}>{cell(row)}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

export function Swatch({ colour, children }: Children & { colour: string }) {
  return (
    <span class="swatch">
      <i style={{ background: colour }} />
      {children}
    </span>
  );
}

export function Badge({ kind, children }: Children & { kind?: 'good' | 'warning' | 'error' }) {
  return <span class={`badge ${kind ?? ''}`}>{children}</span>;
}

/** A row of fields that hands their values over, by name, on Enter or by its button. */
export function Form({
  action,
  submit,
  children,
}: Children & { action: string; submit: (values: Record<string, string>) => void }) {
  const onSubmit = (event: Event) => {
    event.preventDefault();
    submit(
      Object.fromEntries(
        [...new FormData(event.currentTarget as HTMLFormElement)].map(([key, value]) => [
          key,
          String(value).trim(),
        ]),
      ),
    );
  };
  return (
    <form onSubmit={onSubmit} autocomplete="off" spellcheck={false}>
      {children}
      <button class="primary">{action}</button>
    </form>
  );
}
