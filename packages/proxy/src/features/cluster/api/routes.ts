import type { Pace } from '../../../admin/access/pace.ts';
import type { Api, Module, Route } from '../../../admin/api.ts';
import { flag, integer, list, object, text } from '../../../admin/http/schemas.ts';

const NODE = object({
  name: text('As given to --node.'),
  up: flag('False for a drained node that is stopped.'),
  drained: flag('It serves only the switches that have no other node.'),
  hybrid: flag('It runs the hybrid slices.'),
  serving: integer('The switches that it serves.'),
  standby: integer('The switches that are connected to it and served by another.'),
  unprotected: integer('The switches that it serves and that have no other node.'),
  peer: text('Where the other nodes reach it.'),
  version: text('Its release.'),
  started: text('When it started.'),
});

/** Undefined for a proxy that runs alone. */
type Node = { nodes(): readonly object[]; relay(route: Route, pace: Pace): Route } | undefined;

export function clusterRoutes({ route }: Api, node: Node): void {
  route({
    method: 'GET',
    path: '/nodes',
    summary: "The cluster's nodes; none for a proxy that runs alone",
    response: list(NODE),
    handle: () => node?.nodes() ?? [],
  });
}

/** For routes that need the hybrid controllers, which in a cluster run on one node. They must return JSON data. */
export function onHybridNode(node: Node, module: Module): Module {
  return (api) =>
    module({ ...api, route: (route) => api.route(node?.relay(route, api.tokens.pace) ?? route) });
}
