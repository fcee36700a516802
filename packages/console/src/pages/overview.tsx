import { useState } from 'preact/hooks';
import { portsUp } from '@flowprism/proxy/api';
import { colourOf, linkTo, short } from '../data/context.ts';
import type { PageProps } from '../data/context.ts';
import { useEvents, useLoaded } from '../data/hooks.ts';
import { MEASURES } from '../data/usage.ts';
import type { Measure, SliceUsage } from '../data/usage.ts';
import { Badge, Card, Empty, Loaded, Notice, Swatch, Table } from '../parts/basics.tsx';
import { Chart } from '../parts/chart.tsx';
import { EventTable } from '../parts/event-table.tsx';
import { Graph } from '../topology/graph.tsx';
import { loadNetwork } from '../topology/model.ts';
import type { Network } from '../topology/model.ts';

const MAX_CHARTED = 16;
const MAX_LISTED = 200;
const KINDS = { switch: 'OpenFlow', legacy: 'Legacy', region: 'Unseen legacy links', router: 'Router' };

export function Overview({ slice, slices, usage }: PageProps) {
  const network = useLoaded(() => loadNetwork(slice), [slice], 3_000);
  const refusals = useEvents({ slice, type: 'refusal' });
  const [chosen, choose] = useState<string>();
  const shown = slice ? [slice] : slices;
  const paths = network.data?.paths ?? [];
  const idOf = (path: Network['paths'][number]) => `${path.slice} ${path.name}`;
  const drawn = paths.find((path) => idOf(path) === chosen) ?? paths[0];
  const legend = Object.entries(KINDS).filter(([kind]) =>
    network.data?.nodes.some((node) => node.kind === kind),
  );

  return (
    <div class="overview">
      <Card
        title="Topology"
        tools={
          <div class="legend">
            {legend.map(([kind, name]) => (
              <Swatch colour={`var(--${kind})`}>{name}</Swatch>
            ))}
          </div>
        }
      >
        <Loaded from={network}>
          {(data) => (
            <>
              <Notice kind="warning">{data.problems.join('\n')}</Notice>
              {data.nodes.length === 0 ? (
                <Empty>
                  No switch is connected. Point one at the proxy's switch port, or try{' '}
                  <code>flowprism lab up</code>.
                </Empty>
              ) : (
                <Graph
                  network={data}
                  highlights={drawn ? [{ hops: drawn.hops, colour: colourOf(slices, drawn.slice) }] : []}
                />
              )}
              {data.nodes.length > 1 && data.edges.length === 0 && (
                <p class="hint">
                  Links show while some controller runs LLDP discovery; hosts and legacy switches need a
                  hybrid slice.
                </p>
              )}
            </>
          )}
        </Loaded>
      </Card>

      <div class="stack">
        <Card title="Slices" tools={<span class="hint">on the busiest switch</span>}>
          <Loaded from={usage}>
            {(samples) => {
              const now = (name: string) => samples.at(-1)?.slices.get(name);
              return (
                <Table
                  rows={shown.slice(0, MAX_LISTED)}
                  empty="There are no slices, so every packet is dropped."
                  columns={{
                    Slice: (name) => (
                      <Swatch colour={colourOf(slices, name)}>
                        <a href={linkTo('slices', name)}>{name}</a>
                      </Swatch>
                    ),
                    Controller: (name) => <Connected usage={now(name)} />,
                    Flows: (name) => <Gauge usage={now(name)} measure="flows" />,
                    'Requests/s': (name) => <Gauge usage={now(name)} measure="messages" />,
                    'Packet-ins/s': (name) => <Gauge usage={now(name)} measure="packetIns" />,
                  }}
                />
              );
            }}
          </Loaded>
        </Card>
        {paths.length > 0 && (
          <Card title="Paths">
            <Table
              rows={paths.slice(0, MAX_LISTED)}
              empty=""
              columns={{
                Path: (path) => (
                  <label class="inline">
                    <input
                      type="radio"
                      name="path"
                      checked={path === drawn}
                      onChange={() => choose(idOf(path))}
                    />
                    {path.name}
                  </label>
                ),
                State: ({ state, carrying }) => (
                  <Badge kind={carrying === undefined ? 'warning' : 'good'}>{state}</Badge>
                ),
                Route: ({ hops, reason }) => hops.map(short).join(' › ') || reason,
              }}
            />
          </Card>
        )}
        <Card title="Switches">
          <Table
            rows={network.data?.switches.slice(0, MAX_LISTED) ?? []}
            empty="None is connected."
            columns={{
              Switch: ({ dpid }) => <code>{dpid}</code>,
              ...(network.data?.switches.some(({ node }) => node) && {
                Node: ({ node }: Network['switches'][number]) => node,
              }),
              OpenFlow: ({ version }) => version,
              Strategy: ({ strategy, strategy_reason }) => <span title={strategy_reason}>{strategy}</span>,
              'Ports up#': ({ ports }) => portsUp(ports),
            }}
          />
        </Card>
      </div>

      <Card title="Usage" kind="wide" tools={<span class="hint">dashed lines are limits</span>}>
        <div class="charts">
          {(Object.keys(MEASURES) as Measure[]).map((measure) => (
            <Chart
              measure={measure}
              samples={usage.data ?? []}
              shown={shown.slice(0, MAX_CHARTED)}
              slices={slices}
            />
          ))}
        </div>
      </Card>

      <Card title="Recent refusals" kind="wide" tools={<a href={linkTo('events', slice)}>All events</a>}>
        <Loaded from={refusals}>
          {(events) => <EventTable events={events.slice(0, 8)} empty="No request has been refused." />}
        </Loaded>
      </Card>
    </div>
  );
}

function Connected({ usage }: { usage: SliceUsage | undefined }) {
  if (!usage) return <Badge>no switch</Badge>;
  const { connected, switches } = usage;
  if (connected === 0) return <Badge>none</Badge>;
  return connected === switches ? (
    <Badge kind="good">connected</Badge>
  ) : (
    <Badge kind="warning">
      {connected} of {switches}
    </Badge>
  );
}

function Gauge({ usage, measure }: { usage: SliceUsage | undefined; measure: Measure }) {
  const value = Math.round(usage?.[measure] ?? 0);
  const limit = usage?.limits[MEASURES[measure].limit];
  if (limit === undefined) return <>{value.toLocaleString()}</>;
  return (
    <>
      {value.toLocaleString()} <span class="hint">/ {limit.toLocaleString()}</span>
      <span class={`gauge ${value >= 0.9 * limit ? 'full' : ''}`}>
        <i style={{ width: `${Math.min(100, (100 * value) / (limit || 1))}%` }} />
      </span>
    </>
  );
}
