import type { FlowRate, Path, RouteListing, RouterListing } from '@flowprism/proxy/api';
import { useEffect, useState } from 'preact/hooks';
import { search, send } from '../data/api.ts';
import type { PageProps } from '../data/context.ts';
import { useApi } from '../data/hooks.ts';
import { Badge, Card, Empty, Form, Loaded, Notice, Table } from '../parts/basics.tsx';

type Narrowed = Pick<PageProps, 'slice'>;

const TOP = 20;
const SUBSCRIPTION_SECONDS = 120;

export function Routers({ slice }: PageProps) {
  const routers = useApi<RouterListing[]>('/routers', { slice });
  const [question, ask] = useState<Record<string, string>>();
  return (
    <div class="stack">
      <Card title="Routers">
        <Loaded from={routers}>
          {(rows) => (
            <Table
              rows={rows}
              empty="No router is connected. Run flowprism router-agent on one."
              columns={{
                Router: ({ name }) => name,
                Source: ({ source }) => source,
                'Routes#': ({ routes }) => routes.toLocaleString(),
                Interfaces: ({ interfaces }) =>
                  interfaces.map(({ name, up, addresses }) => (
                    <code class="item">
                      {name} {up ? addresses.join(' ') : 'is down'}
                    </code>
                  )),
              }}
            />
          )}
        </Loaded>
      </Card>
      {!!routers.data?.length && (
        <>
          <Card title="Path of a flow">
            <Form action="Find" submit={ask}>
              <label>
                From
                <input name="from" required placeholder="10.0.1.5" />
              </label>
              <label>
                To
                <input name="to" required placeholder="10.0.3.5" />
              </label>
            </Form>
            {question && <PathOf query={{ ...question, slice }} />}
          </Card>
          <HeavyFlows slice={slice} />
          <Routes slice={slice} />
        </>
      )}
    </div>
  );
}

function PathOf({ query }: { query: Record<string, string | undefined> }) {
  return (
    <Loaded from={useApi<Path>('/routers/path', query)}>
      {(path) => (
        <Table
          rows={path.branches.length > 0 ? path.branches : [path]}
          empty=""
          columns={{
            Outcome: ({ status }) => (
              <Badge kind={status === 'delivered' ? 'good' : 'warning'}>{status}</Badge>
            ),
            Route: ({ hops }) => hops.map(({ router }) => router).join(' › '),
            Why: ({ reason }) => reason,
          }}
        />
      )}
    </Loaded>
  );
}

/** Routers send samples only while someone subscribes, which a page that is merely open should not do. */
function HeavyFlows({ slice }: Narrowed) {
  const [until, setUntil] = useState(0);
  const [error, setError] = useState<string>();
  const flows = useApi<FlowRate[]>('/routers/flows', { slice, top: TOP });
  useEffect(() => {
    const timer = setTimeout(() => setUntil(0), until - Date.now());
    return () => clearTimeout(timer);
  }, [until]);
  const sample = () =>
    void send('POST', `/routers/subscriptions${search({ slice })}`, {
      kind: 'traffic',
      top: TOP,
      expiresIn: SUBSCRIPTION_SECONDS,
    }).then(
      () => [setUntil(Date.now() + 1000 * SUBSCRIPTION_SECONDS), setError(undefined)],
      ({ message }: Error) => setError(message),
    );
  return (
    <Card
      title="Heaviest flows"
      tools={
        <button disabled={until > 0} onClick={sample}>
          {until > 0 ? 'Sampling…' : 'Sample for 2 minutes'}
        </button>
      }
    >
      <Notice kind="error">{error}</Notice>
      <Loaded from={flows}>
        {(rows) =>
          rows.length === 0 ? (
            <Empty>{until > 0 ? 'No sample has come yet.' : 'Nobody is sampling traffic.'}</Empty>
          ) : (
            <Table
              rows={rows}
              empty=""
              columns={{
                From: (row) => (
                  <code>
                    {row.from}
                    {row.fromPort ? ` port ${row.fromPort}` : ''}
                  </code>
                ),
                To: (row) => (
                  <code>
                    {row.to}
                    {row.toPort ? ` port ${row.toPort}` : ''}
                  </code>
                ),
                Protocol: (row) => row.protocol,
                'Mbit/s#': (row) => (row.bitsPerSecond / 1e6).toFixed(2),
                Route: (row) => row.path.join(' › '),
              }}
            />
          )
        }
      </Loaded>
    </Card>
  );
}

function Routes({ slice }: Narrowed) {
  const [filter, setFilter] = useState<Record<string, string>>({});
  const listing = useApi<RouteListing>('/routers/routes', { ...filter, slice, limit: 200 }, 5_000);
  return (
    <Card title="Routes">
      <Form action="Filter" submit={setFilter}>
        <label>
          Router
          <input name="router" placeholder="any" />
        </label>
        <label>
          Prefix
          <input name="prefix" placeholder="any" />
        </label>
      </Form>
      <Loaded from={listing}>
        {({ routes, total }) => (
          <>
            <Table
              rows={routes}
              empty="No route fits."
              columns={{
                Router: (row) => row.router,
                Prefix: (row) => <code>{row.prefix}</code>,
                Protocol: (row) => row.protocol,
                'Next hops': ({ nextHops }) =>
                  nextHops
                    .map((hop) => (hop.gateway ? `${hop.gateway} on ${hop.interface}` : hop.interface))
                    .join(', ') || 'discard',
              }}
            />
            {total > routes.length && (
              <p class="hint">
                These are {routes.length} of {total.toLocaleString()} routes.
              </p>
            )}
          </>
        )}
      </Loaded>
    </Card>
  );
}
