import { clusterRoutes, onHybridNode } from '../features/cluster/api/routes.ts';
import type { Cluster } from '../features/cluster/cluster.ts';
import { hybridRoutes } from '../features/hybrid/routes.ts';
import { routerRoutes } from '../features/routers/api/index.ts';
import { qosRoutes } from '../features/qos/routes.ts';
import type { Module } from '../admin/api.ts';
import { optInRoutes } from '../admin/opt-in/routes.ts';
import { accessRoutes } from '../admin/routes/access.ts';
import { flowspaceRoutes } from '../admin/routes/flowspace.ts';
import { networkRoutes } from '../admin/routes/network.ts';
import { sliceRoutes } from '../admin/routes/slices.ts';
import { statusRoutes } from '../admin/routes/status.ts';
import type { FullProxy } from './full-proxy.ts';

/** Every module of routes. */
export function modulesOf(proxy: FullProxy, cluster: Cluster | undefined): Module[] {
  return [
    statusRoutes,
    sliceRoutes,
    flowspaceRoutes,
    networkRoutes,
    optInRoutes,
    accessRoutes,
    (api) => clusterRoutes(api, cluster),
    onHybridNode(cluster, (api) => hybridRoutes(api, proxy.hybrid)),
    onHybridNode(cluster, (api) => qosRoutes(api, proxy.hybrid)),
    onHybridNode(cluster, (api) => routerRoutes({ ...api, hybrid: proxy.hybrid, routers: proxy.routers })),
  ];
}
