/** The frame around the pages: navigation, the choice of slice, and what needs attention. */
import type { ComponentType } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { failureText, shortfallText } from '@flowprism/proxy/api';
import type { Caller, Role, Status } from '@flowprism/proxy/api';
import { get } from './data/api.ts';
import { linkTo } from './data/context.ts';
import type { PageProps } from './data/context.ts';
import { useLoaded } from './data/hooks.ts';
import { extend, NO_HISTORY } from './data/usage.ts';
import { Events } from './pages/events.tsx';
import { Explain } from './pages/explain.tsx';
import { Flows } from './pages/flows.tsx';
import { OptIn } from './pages/opt-in.tsx';
import { Overview } from './pages/overview.tsx';
import { Routers } from './pages/routers.tsx';
import { Slices } from './pages/slices.tsx';
import { Notice } from './parts/basics.tsx';

const STAFF: readonly Role[] = ['admin', 'owner'];
const PAGES: readonly {
  id: string;
  title: string;
  Page: ComponentType<PageProps>;
  roles?: readonly Role[];
}[] = [
  { id: 'overview', title: 'Overview', Page: Overview, roles: STAFF },
  { id: 'slices', title: 'Slices', Page: Slices, roles: STAFF },
  { id: 'flows', title: 'Flows', Page: Flows, roles: STAFF },
  { id: 'events', title: 'Events', Page: Events, roles: STAFF },
  { id: 'explain', title: 'Who owns?', Page: Explain, roles: STAFF },
  { id: 'routers', title: 'Routers', Page: Routers, roles: STAFF },
  { id: 'opt-in', title: 'Opt-in', Page: OptIn },
];
const MAX_NOTICES = 5;

export function Shell({ me, signOut }: { me: Caller; signOut: () => void }) {
  const [hash, setHash] = useState(location.hash);
  const history = useRef(NO_HISTORY);
  const staff = STAFF.includes(me.role);
  const state = useLoaded(async () => {
    if (!staff) return undefined;
    const [status, extended] = await Promise.all([get<Status>('/status'), extend(history.current)]);
    history.current = extended;
    return { status, samples: extended.samples };
  }, []);
  useEffect(() => {
    const follow = () => setHash(location.hash);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);

  const [id, query] = hash.slice(2).split('?');
  const pages = PAGES.filter(({ roles }) => roles?.includes(me.role) ?? true);
  const page = pages.find((each) => each.id === id) ?? pages[0]!;
  const status = state.data?.status;
  const slices = status?.slice_names ?? [];
  const slice = me.slice ?? new URLSearchParams(query).get('slice') ?? undefined;
  const known = slice !== undefined && slices.includes(slice) ? slice : undefined;
  useEffect(() => void (document.title = `${page.title} · flowprism`), [page]);

  return (
    <>
      <header class="top">
        <h1>
          <img src="icon.svg" alt="" width={24} height={24} />
          flowprism
        </h1>
        <nav aria-label="Pages">
          {pages.map((each) => (
            <a href={linkTo(each.id, known)} aria-current={each === page ? 'page' : undefined}>
              {each.title}
            </a>
          ))}
        </nav>
        {me.role === 'admin' && (
          <select
            aria-label="Slice"
            value={known ?? ''}
            onChange={(event) => (location.hash = linkTo(page.id, event.currentTarget.value))}
          >
            <option value="">All slices</option>
            {slices.map((name) => (
              <option value={name}>{name}</option>
            ))}
          </select>
        )}
        <span class="hint">
          {me.name}
          {me.slice && `, owner of ${me.slice}`}
        </span>
        <button onClick={signOut}>Sign out</button>
      </header>
      <main>
        <Notice kind="error">{state.error && `${state.error} What is shown may be out of date.`}</Notice>
        {status && <Attention {...status} />}
        {(status || !staff) && (
          <page.Page
            me={me}
            slice={page.id === 'slices' ? slice : known}
            slices={slices}
            status={status}
            usage={{ data: state.data?.samples }}
          />
        )}
      </main>
    </>
  );
}

function Attention({ config_valid, faults, state_writable, alarms, shortfalls, failures }: Status) {
  const few = (lines: readonly string[]) =>
    [
      ...lines.slice(0, MAX_NOTICES),
      ...(lines.length > MAX_NOTICES ? [`and ${lines.length - MAX_NOTICES} more`] : []),
    ].join('\n');
  return (
    <>
      <Notice kind="error">
        {!config_valid &&
          `The slice files are not valid, so the last good policy is in force.\n${few(faults)}`}
      </Notice>
      <Notice kind="error">{!state_writable && 'The proxy cannot write its state. Is the disk full?'}</Notice>
      <Notice kind="error">{few(alarms.map(({ message }) => `Alarm: ${message}`))}</Notice>
      <Notice kind="warning">{few([...shortfalls.map(shortfallText), ...failures.map(failureText)])}</Notice>
    </>
  );
}
