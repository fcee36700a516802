import type { Metric, Sample } from '../../admin/metrics/collectors.ts';
import type { Proxy } from '../../runtime/proxy.ts';
import { RouterDriver } from './driver.ts';
import type { Routers } from './routers.ts';
import type { SlicedRouter } from './slicing/sliced-router.ts';

export function routerMetrics(proxy: Pick<Proxy, 'switches'>, kind: Routers): Metric[] {
  const routers = () =>
    proxy.switches.flatMap(({ datapath }) =>
      datapath?.driver instanceof RouterDriver ? datapath.driver.router : [],
    );
  const each = (name: string, help: string, read: (router: SlicedRouter) => number | undefined): Metric => ({
    name: `router_${name}`,
    help,
    labels: ['dpid', 'router'],
    read: () =>
      routers().map((router): Sample => [
        { dpid: router.dpid, router: router.table.info?.name ?? '' },
        read(router) ?? 0,
      ]),
  });
  return [
    {
      name: 'routers_connected',
      help: 'Routers whose whole table has arrived.',
      read: () => routers().length,
    },
    {
      name: 'routers_malformed_total',
      help: 'Connections of agents that were closed for a malformed message.',
      read: () => kind.malformed,
    },
    each('routes', "Routes in the router's table.", ({ table }) => table.routes.size),
    each(
      'fpm_connected',
      "Whether its routes come from FRR's FPM.",
      ({ table }) => +(table.info?.source === 'fpm'),
    ),
    each('status_messages_total', 'Route status messages received.', ({ counts }) => counts.statusMessages),
    each('status_bytes_total', 'Bytes of those messages.', ({ counts }) => counts.statusBytes),
    each('samples_total', 'Packet samples received.', ({ counts }) => counts.samples),
    each(
      'malformed_fpm_total',
      'Malformed FPM frames that its agent met.',
      ({ table }) => table.info?.malformedFpm,
    ),
    each(
      'malformed_sflow_total',
      'Malformed sFlow datagrams that its agent skipped.',
      ({ table }) => table.info?.malformedSflow,
    ),
  ];
}
