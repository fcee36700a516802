import {
  findPath,
  interestOf,
  listRouter,
  listRoutesInSteps,
  readEnds,
  readPrefix,
  SUBSCRIPTION_SCHEMA,
  TRAFFIC_PROPERTIES,
  trafficQuery,
} from '@flowprism/hybrid';
import type { SubscriptionSpec, TrafficSpec } from '@flowprism/hybrid';
import { integer, text } from '../../../admin/http/schemas.ts';
import { inApiTurns, mapInTurns } from '../../../admin/turns.ts';
import { routerIn, routerRoute, viewOf } from './scope.ts';
import type { RouterApi } from './scope.ts';

const DEFAULT_ROUTES = 1000;
const MAX_ROUTES = 20_000;
const ROUTER = text("A router's name or datapath id.", 100);

export function viewRoutes(api: RouterApi): void {
  routerRoute(api, {
    method: 'GET',
    path: '',
    summary: 'The routers, with their interfaces and addresses',
    handle: ({ query }) => mapInTurns(viewOf(api, query).network.routers, listRouter),
  });

  routerRoute(api, {
    method: 'GET',
    path: '/connections',
    summary: 'Which router is whose next hop, by which interfaces',
    handle: ({ query }) => viewOf(api, query).network.connections(),
  });

  routerRoute<{ query: { router?: string; prefix?: string; offset?: number; limit?: number } }>(api, {
    method: 'GET',
    path: '/routes',
    summary: "A page of the routers' routes, and their total",
    query: {
      router: ROUTER,
      prefix: text('Only the routes within this prefix, and the one that holds all of it.', 100),
      offset: integer('Routes to skip.'),
      limit: integer(`Default: ${DEFAULT_ROUTES}.`, 1, MAX_ROUTES),
    },
    handle({ query }) {
      const view = viewOf(api, query);
      const router = routerIn(view, query.router);
      const { offset = 0, limit = DEFAULT_ROUTES } = query;
      const prefix = query.prefix === undefined ? undefined : readPrefix('prefix', query.prefix);
      return inApiTurns(
        listRoutesInSteps(router ? [router] : view.network.routers, { prefix, offset, limit }),
      );
    },
  });

  routerRoute<{ query: { from: string; to: string; router?: string } }>(api, {
    method: 'GET',
    path: '/path',
    summary: 'The path of a flow across the routers',
    query: {
      from: text('The source address.', 100),
      to: text('The destination address.', 100),
      router: ROUTER,
    },
    required: ['from', 'to'],
    handle({ query }) {
      const view = viewOf(api, query);
      const { from, to } = readEnds(query.from, query.to);
      return findPath(view.network, from, to, routerIn(view, query.router));
    },
  });

  routerRoute<{ query: TrafficSpec }>(api, {
    method: 'GET',
    path: '/flows',
    summary: 'The heaviest of the flows that traffic subscriptions select, each with its path',
    query: TRAFFIC_PROPERTIES,
    handle: ({ query }) =>
      inApiTurns(viewOf(api, query).traffic.ratesInSteps(trafficQuery(query), performance.now())),
  });

  routerRoute(api, {
    method: 'GET',
    path: '/subscriptions',
    summary: 'The subscriptions, each with its present state',
    handle: ({ query }) => viewOf(api, query).subscriptions.list(),
  });

  routerRoute<{ body: SubscriptionSpec }>(api, {
    method: 'POST',
    path: '/subscriptions',
    summary: 'Subscribe to a path or to traffic; the events come on the stream',
    body: SUBSCRIPTION_SCHEMA,
    handle({ query, body, reply }) {
      const view = viewOf(api, query);
      routerIn(view, body.router);
      const made = view.subscriptions.add(interestOf(body), performance.now());
      reply.code(201);
      return made;
    },
  });

  routerRoute<{ params: { id: string } }>(api, {
    method: 'GET',
    path: '/subscriptions/:id',
    summary: 'One subscription, with its present state',
    handle: ({ query, params }) => viewOf(api, query).subscriptions.get(params.id),
  });

  routerRoute<{ params: { id: string } }>(api, {
    method: 'DELETE',
    path: '/subscriptions/:id',
    summary: 'End a subscription',
    handle: ({ query, params }) => viewOf(api, query).subscriptions.remove(params.id),
  });
}
