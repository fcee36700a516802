import type { DryRun, Fault } from '@flowprism/proxy/api';
import { useEffect, useRef, useState } from 'preact/hooks';
import { Refused, send, slicePath } from '../data/api.ts';
import { colourOf, linkTo, short } from '../data/context.ts';
import type { PageProps } from '../data/context.ts';
import { useAction } from '../data/hooks.ts';
import { Badge, Card, Empty, Form, Notice, Swatch, Table } from '../parts/basics.tsx';
import { Editor, moveCaret } from '../parts/editor.tsx';

/** `etag` is absent for a slice that is not saved yet. */
interface Draft {
  readonly text: string;
  readonly saved: string;
  readonly etag?: string;
}

const CHECK_AFTER_MS = 350;
const TEMPLATE = `contact: someone@example.edu
controller: tcp:127.0.0.1:6701
priority: 100 # above the slices that it takes packets from
flowspace:
  - allow: { tcp_port: 8080 }
limits:
  flows: 1000
`;

/** Unsaved edits outlive a visit to another page. */
export const drafts = new Map<string, Draft>();

const stemOf = (place: string) => /^(?:[^:]*\/)?([^/:]+)\.ya?ml(?::|$)/i.exec(place)?.[1];

export function Slices({ me, slice, slices, status }: PageProps) {
  const broken = (status?.faults ?? []).flatMap((fault) => stemOf(fault) ?? []);
  const names = [...new Set([...slices, ...broken, ...drafts.keys(), ...(slice ? [slice] : [])])].sort();
  const open = slice ?? names[0];
  return (
    <div class="slices">
      <Card title="Slices">
        <nav aria-label="Slice files">
          {names.map((name) => (
            <a href={linkTo('slices', name)} aria-current={name === open ? 'page' : undefined}>
              <Swatch colour={slices.includes(name) ? colourOf(slices, name) : 'var(--line)'}>{name}</Swatch>
              {broken.includes(name) && <Badge kind="error">faulty</Badge>}
            </a>
          ))}
        </nav>
        {me.role === 'admin' && (
          <Form action="Add" submit={({ name }) => (location.hash = linkTo('slices', name))}>
            <input
              name="name"
              aria-label="Name of a new slice"
              placeholder="New slice"
              required
              size={8}
              class="grow"
            />
          </Form>
        )}
      </Card>
      {open ? (
        <SliceFile key={open} name={open} admin={me.role === 'admin'} />
      ) : (
        <Card title="No slices">
          <Empty>Every packet is dropped until a slice owns it. Add one on the left.</Empty>
        </Card>
      )}
    </div>
  );
}

function SliceFile({ name, admin }: { name: string; admin: boolean }) {
  const path = slicePath(name);
  const [draft, setDraft] = useState(drafts.get(name));
  const [check, setCheck] = useState<{ result?: DryRun; error?: Refused }>({});
  const area = useRef<HTMLTextAreaElement>(null);
  const { done, error, run, clear } = useAction();
  const dirty = draft !== undefined && draft.text !== draft.saved;

  const keep = (next: Draft) => {
    if (next.text === next.saved) drafts.delete(name);
    else drafts.set(name, next);
    setDraft(next);
  };
  const take = async (response: Response) => {
    const text = await response.text();
    return { text, saved: text, etag: response.headers.get('etag')! };
  };
  const load = async () => {
    const shown = area.current?.value;
    const stored = await send('GET', path, undefined, { accept: 'application/yaml' }).then(
      take,
      (failure) => {
        if (!(failure instanceof Refused) || failure.status !== 404) throw failure;
      },
    );
    // What was typed while it was being read stays.
    if (shown !== undefined && area.current?.value !== shown) return undefined;
    drafts.delete(name);
    setDraft(stored ?? { text: TEMPLATE, saved: '' });
    return undefined;
  };
  const guard = (): Record<string, string> =>
    draft?.etag ? { 'if-match': draft.etag } : { 'if-none-match': '*' };
  const save = () =>
    dirty &&
    run(async () => {
      const stored = await take(
        await send('PUT', path, draft.text, { ...guard(), accept: 'application/yaml' }),
      );
      // What was typed while it was being saved stays.
      const typed = area.current?.value ?? draft.text;
      keep(typed === draft.text ? stored : { ...stored, text: typed });
      return 'Saved.';
    });
  const remove = () =>
    confirm(`Remove the slice ${name}, its flows and its owners' tokens?`) &&
    run(async () => {
      await send('DELETE', path, undefined, guard());
      drafts.delete(name);
      location.hash = linkTo('overview', undefined);
      return undefined;
    });

  useEffect(() => void (draft || run(load)), []);
  useEffect(() => {
    if (!draft) return undefined;
    let live = true;
    const ask = async () => {
      try {
        const result = (await (
          await send('PUT', `${path}?dry_run=true`, draft.text, guard())
        ).json()) as DryRun;
        if (live) setCheck({ result });
      } catch (failure) {
        if (live) setCheck({ error: failure as Refused });
      }
    };
    const timer = setTimeout(() => void ask(), CHECK_AFTER_MS);
    return () => {
      live = false;
      clearTimeout(timer);
    };
  }, [draft]);

  const faults = check.error?.faults ?? [];
  const isHere = (fault: Fault) => stemOf(fault.file) === name;
  const tools = (
    <div class="tools">
      {dirty && <Badge kind="warning">{draft.etag ? 'unsaved' : 'new'}</Badge>}
      {admin && draft?.etag && <button onClick={remove}>Remove</button>}
      <button onClick={() => run(load)}>{dirty ? 'Discard' : 'Reload'}</button>
      <button class="primary" disabled={!dirty} onClick={save}>
        Save
      </button>
    </div>
  );
  return (
    <div class="stack">
      <Card title={name} tools={tools}>
        {!admin && <p class="hint">You may change the controller. Ask an admin for anything else.</p>}
        {draft && (
          <Editor
            text={draft.text}
            faults={faults.filter(isHere)}
            area={area}
            save={save}
            edit={(text) => [clear(), keep({ ...draft, text })]}
          />
        )}
        <Notice kind="good">{done}</Notice>
        <Notice kind="error">
          {faults.length > 0
            ? faults.map((fault) => (
                <div>
                  {isHere(fault) ? (
                    <button class="link" onClick={() => moveCaret(area.current!, fault)}>
                      Line {fault.line}
                    </button>
                  ) : (
                    `${fault.file}:${fault.line}`
                  )}
                  : {fault.message}
                </div>
              ))
            : (error ?? check.error?.message)}
        </Notice>
      </Card>
      {dirty && admin && check.result && <Consequences {...check.result} />}
    </div>
  );
}

function Consequences({ handovers, flows, complete }: DryRun) {
  return (
    <Card title="If you save">
      <Table
        rows={handovers}
        empty="No packet changes owner."
        columns={{
          'Packets go from': ({ from }) => from ?? 'nobody',
          To: ({ to }) => to ?? 'nobody',
          Within: ({ match }) => <code>{match}</code>,
          Switches: ({ switches }) => switches.map(short).join(', '),
        }}
      />
      {flows.length > 0 && (
        <Table
          rows={flows}
          empty=""
          columns={{
            'Flow of': ({ slice }) => slice,
            Switch: ({ dpid }) => short(dpid),
            Match: ({ priority, match }) => (
              <code>
                priority={priority} {match}
              </code>
            ),
            Fate: ({ fate }) => <Badge kind={fate === 'removed' ? 'error' : 'warning'}>{fate}</Badge>,
          }}
        />
      )}
      {!complete && <p class="hint">There is more than is listed here.</p>}
    </Card>
  );
}
