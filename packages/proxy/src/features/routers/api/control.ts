import { ACL_SCHEMA, aclWishes, listRule, ROUTE_SCHEMA, routeWish } from '@flowprism/hybrid';
import type { AclSpec, RouteSpec } from '@flowprism/hybrid';
import { joined, mapInTurns } from '../../../admin/turns.ts';
import { controlOf, routerRoute, sliceServices } from './scope.ts';
import type { RouterApi } from './scope.ts';

export function controlRoutes(api: RouterApi): void {
  routerRoute<{ body: RouteSpec }>(api, {
    method: 'POST',
    path: '/routes',
    summary: "Install a route, until the router's connection ends",
    body: ROUTE_SCHEMA,
    async handle({ query, body, reply }) {
      const [slice, { intents }] = controlOf(api, query);
      const [made] = await intents.add([routeWish(body)]);
      reply.code(201);
      return listRule(made!, slice);
    },
  });

  routerRoute<{ body: AclSpec }>(api, {
    method: 'POST',
    path: '/acls',
    summary: "Install an ACL, until the router's connection ends; the answer lists the rules that it became",
    body: ACL_SCHEMA,
    async handle({ query, body, reply }) {
      const [slice, { intents }] = controlOf(api, query);
      const made = await intents.add(aclWishes(body));
      reply.code(201);
      return made.map((intent) => listRule(intent, slice));
    },
  });

  routerRoute(api, {
    method: 'GET',
    path: '/rules',
    summary: 'The routes and ACLs of hybrid slices, and how each fared',
    async handle({ query }) {
      const services = query.slice === undefined ? sliceServices(api.hybrid) : [controlOf(api, query)];
      const lists = services.map(([slice, { intents }]) =>
        mapInTurns(intents.list(['file', 'api']), (intent) => listRule(intent, slice)),
      );
      return joined(await Promise.all(lists));
    },
  });

  routerRoute<{ params: { id: string } }>(api, {
    method: 'DELETE',
    path: '/rules/:id',
    summary: 'Withdraw a route or an ACL',
    handle: ({ query, params }) => controlOf(api, query)[1].intents.remove(params.id),
  });

  routerRoute(api, {
    method: 'GET',
    path: '/validation',
    summary: 'Source address validation: its filters, and the spoofed packets by interface',
    handle({ query }) {
      const [, service] = controlOf(api, query);
      return service.validation.report((router) => service.acls(router));
    },
  });
}
