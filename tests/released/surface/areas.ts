import type { ProxyProcess } from '@flowprism/lab';
import type { Release } from '../release.ts';
import { exportsOf } from './exports.ts';
import type { Facts } from './facts.ts';
import { commandsOf, fileKeysOf } from './program.ts';
import { flowVisorMethodsOf, metricsOf, routesOf } from './service.ts';

/** Each list in `lists/`, and how it is read off a release. */
export const AT_REST: Record<string, (release: Release) => Promise<Facts>> = {
  commands: commandsOf,
  files: fileKeysOf,
  exports: exportsOf,
};

export const RUNNING: Record<string, (proxy: ProxyProcess, release: Release) => Promise<Facts>> = {
  routes: routesOf,
  flowvisor: flowVisorMethodsOf,
  metrics: metricsOf,
};
