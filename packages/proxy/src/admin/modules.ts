import { clusterRoutes, onHybridNode } from '../features/cluster/api/routes.ts';
import { hybridRoutes } from '../features/hybrid/routes.ts';
import { routerRoutes } from '../features/routers/api/index.ts';
import { qosRoutes } from '../features/qos/routes.ts';
import type { Module } from './api.ts';
import { optInRoutes } from './opt-in/routes.ts';
import { accessRoutes } from './routes/access.ts';
import { flowspaceRoutes } from './routes/flowspace.ts';
import { networkRoutes } from './routes/network.ts';
import { sliceRoutes } from './routes/slices.ts';
import { statusRoutes } from './routes/status.ts';

/** Every module of routes. */
export const MODULES: readonly Module[] = [
  statusRoutes,
  sliceRoutes,
  flowspaceRoutes,
  networkRoutes,
  optInRoutes,
  accessRoutes,
  clusterRoutes,
  onHybridNode(hybridRoutes),
  onHybridNode(qosRoutes),
  onHybridNode(routerRoutes),
];
