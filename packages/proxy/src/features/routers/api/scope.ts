import { Refused } from '@flowprism/hybrid';
import type { Router, RouterService, RoutersExtension } from '@flowprism/hybrid';
import type { Api, Inputs, Route } from '../../../admin/api.ts';
import { noSuchSlice } from '../../../admin/documents/documents.ts';
import { ApiError } from '../../../admin/http/api-error.ts';
import { SLICE } from '../../../admin/http/schemas.ts';
import type { HybridSlices } from '../../hybrid/slices.ts';
import type { Routers } from '../routers.ts';

const STATUS = {
  invalid: 400,
  forbidden: 403,
  missing: 404,
  conflict: 409,
  full: 409,
  unanswered: 502,
} as const;

export interface RouterApi extends Api {
  readonly routers: Routers;
  readonly hybrid: HybridSlices;
}

export interface Sliced {
  slice?: string;
}

/** Adds a route below /routers that owners may call, with `slice` in its query. */
export function routerRoute<Input extends Inputs>(api: Api, route: Route<Input & { query: Sliced }>): void {
  api.route<Input & { query: Sliced }>({
    ...route,
    path: `/routers${route.path}`,
    roles: ['owner'],
    query: { slice: SLICE, ...route.query },
    async handle(call) {
      try {
        return await route.handle(call);
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
        throw new ApiError(STATUS[error.kind], error.message, 'key' in error ? { field: error.key } : {});
      }
    },
  });
}

/** The router service of each hybrid slice. */
export function sliceServices(hybrid: HybridSlices): [slice: string, service: RouterService][] {
  return [...hybrid.all].flatMap(([name, controller]) => {
    const service = controller.extension<RoutersExtension>('routers')?.service;
    return service ? [[name, service]] : [];
  });
}

/** What a change goes through: the named hybrid slice, or else the only one. */
export function controlOf(
  { proxy, hybrid }: RouterApi,
  { slice }: Sliced,
): [slice: string, service: RouterService] {
  if (slice !== undefined && !proxy.policy.slice(slice)) noSuchSlice(slice);
  const found = sliceServices(hybrid).filter(([name]) => name === (slice ?? name));
  if (found.length === 1) return found[0]!;
  if (found.length > 1)
    throw new ApiError(400, `name the slice: ${found.map(([name]) => name).join(' or ')}`, {
      field: 'slice',
    });
  throw new ApiError(
    409,
    `this needs ${slice === undefined ? 'a slice' : `the slice ${slice}`} to have controller: hybrid`,
  );
}

export function viewOf(api: RouterApi, query: Sliced): RouterService {
  return query.slice === undefined ? api.routers.operator : controlOf(api, query)[1];
}

export function routerIn({ network }: RouterService, name: string | undefined): Router | undefined {
  const router = name === undefined ? undefined : network.find(name);
  if (name !== undefined && !router)
    throw new ApiError(404, `no router ${name} is connected`, { field: 'router' });
  return router;
}
