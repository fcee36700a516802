import { hybridRoutes } from '../hybrid/routes.ts';
import { routerRoutes } from '../routers/api/index.ts';
import { qosRoutes } from '../qos/routes.ts';
import type { Module } from './api.ts';
import { networkRoutes } from './routes/network.ts';

/** Every module of routes. */
export const MODULES: readonly Module[] = [networkRoutes, routerRoutes, qosRoutes, hybridRoutes];
