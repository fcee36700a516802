/** The paths and the topology of the hybrid slices. */
import { BadPath, parsePathText, PATH_SCHEMA, PATH_STATES, PathError } from '@flowprism/hybrid';
import type { HybridController, PathDocument, PathStatus } from '@flowprism/hybrid';
import type { Api, Call } from '../../admin/api.ts';
import { noSuchSlice } from '../../admin/documents/documents.ts';
import { ApiError, badField } from '../../admin/http/api-error.ts';
import { flag, integer, list, object, oneOf, SLICE, text } from '../../admin/http/schemas.ts';
import { inApiTurns, joined, mapInTurns } from '../../admin/turns.ts';
import { hybridMetrics } from './metrics.ts';
import { isHybrid } from './slices.ts';
import type { HybridSlices } from './slices.ts';

/** A path that still awaits a host after this long is accepted as pending. */
const WAIT_MS = 3000;
const STATUS_OF = { unknown: 404, conflict: 409, refused: 422 } as const;

const STATUS = object({
  slice: SLICE,
  name: text("The path's name."),
  origin: text('`file`, `api`, `asset`, or the module that asked for it.'),
  state: oneOf('Where its traffic goes.', PATH_STATES),
  reason: text('Why the selected route does not carry it.'),
  selected: integer('The index of the selected route.'),
  carrying: integer('The index of the route in use.'),
  routes: list(
    { type: 'object' },
    '`via`, then the backups: state, reason, hops, through, labels, magnets, flows.',
  ),
  path: PATH_SCHEMA,
});

interface OnSlice {
  params: { slice: string };
}

interface OnPath {
  params: { slice: string; name: string };
}

export function hybridRoutes({ route, proxy, metrics, events }: Api, hybrid: HybridSlices): void {
  const shared = { roles: ['owner'] as const };
  const controllerOf = (name: string): HybridController => {
    const slice = proxy.policy.slice(name) ?? noSuchSlice(name);
    if (!isHybrid(slice))
      throw new ApiError(404, `slice ${name} has no paths; it needs controller: hybrid, and to be enabled`);
    const controller = hybrid.get(name);
    if (!controller) throw new ApiError(503, `the controller of slice ${name} is not running here`);
    return controller;
  };
  const pathsOf = async (slice: string) =>
    mapInTurns(await inApiTurns(controllerOf(slice).paths.listInSteps()), (status) => ({ slice, ...status }));
  const slicesFor = (slice?: string) =>
    slice === undefined ? [...hybrid.all.keys()] : [slice].filter((name) => hybrid.get(name));

  /** Makes a change, and answers once it is stored. */
  const change = async <Result>(
    slice: string,
    work: (controller: HybridController) => Result | Promise<Result>,
  ) => {
    const controller = controllerOf(slice);
    const save = (what: string) =>
      controller
        .save()
        .catch((error: Error) => Promise.reject(new ApiError(503, `${what}: ${error.message}`)));
    await save('nothing was changed');
    try {
      const result = await work(controller);
      await save('the change is in force, but will not outlast a restart');
      return result;
    } catch (error) {
      if (error instanceof PathError) throw new ApiError(STATUS_OF[error.code], error.message);
      throw error instanceof BadPath ? new ApiError(400, error.message) : error;
    }
  };

  const submit = (
    { params, body, reply }: Call<OnSlice & { body: PathDocument | string }>,
    name?: string,
  ) => {
    const document = typeof body === 'string' ? parsePathText('body', Buffer.from(body)) : body;
    if (name !== undefined && (document.name ?? name) !== name)
      badField('name', `differs from the ${name} in the URL`);
    return change(params.slice, async ({ paths }) => {
      const replaces = name !== undefined && paths.state(name) !== undefined;
      const status = await paths.submit(
        { ...document, name: name ?? document.name },
        'api',
        WAIT_MS,
        name !== undefined,
      );
      void reply.code(status.state === 'pending' ? 202 : replaces ? 200 : 201);
      return { slice: params.slice, ...status };
    });
  };

  const found = (slice: string, name: string, status: PathStatus | undefined) => {
    if (!status) throw new ApiError(404, `there is no path named ${name}`);
    return { slice, ...status };
  };

  route<{ query: { slice?: string } }>({
    ...shared,
    method: 'GET',
    path: '/hybrid',
    summary: 'The slices that the hybrid controller runs',
    query: { slice: SLICE },
    response: list(
      object({
        slice: SLICE,
        ready: flag('Discovery has run.'),
        problems: list(text('What needs attention.')),
      }),
    ),
    handle: ({ query }) =>
      slicesFor(query.slice).map((slice) => ({
        slice,
        ready: controllerOf(slice).ready,
        problems: controllerOf(slice).problems,
      })),
  });
  route<{ query: { slice?: string } }>({
    ...shared,
    method: 'GET',
    path: '/paths',
    summary: 'The paths of every hybrid slice',
    query: { slice: SLICE },
    response: list(STATUS),
    handle: async ({ query }) => joined(await Promise.all(slicesFor(query.slice).map(pathsOf))),
  });
  route<OnSlice>({
    ...shared,
    method: 'GET',
    path: '/slices/:slice/hybrid',
    summary: "A hybrid slice's topology, its paths and the state of its modules",
    handle: ({ params }) => inApiTurns(controllerOf(params.slice).snapshotInSteps()),
  });
  route<OnSlice>({
    ...shared,
    method: 'GET',
    path: '/slices/:slice/hybrid/topology',
    summary: 'The switches, legacy regions, links and hosts that a hybrid slice has found',
    handle: ({ params }) => inApiTurns(controllerOf(params.slice).topologyInSteps()),
  });
  route<OnSlice>({
    ...shared,
    method: 'GET',
    path: '/slices/:slice/hybrid/bindings',
    summary: 'The address pairs that Dynamic ARP Inspection must permit',
    handle: ({ params }) => inApiTurns(controllerOf(params.slice).bindingsInSteps()),
  });
  route<OnSlice>({
    ...shared,
    method: 'GET',
    path: '/slices/:slice/paths',
    summary: "A hybrid slice's paths",
    response: list(STATUS),
    handle: ({ params }) => pathsOf(params.slice),
  });
  route<OnSlice & { body: PathDocument | string }>({
    ...shared,
    method: 'POST',
    path: '/slices/:slice/paths',
    summary: 'Add a path',
    body: PATH_SCHEMA,
    yaml: true,
    response: STATUS,
    handle: (call) => submit(call),
  });
  route<OnPath>({
    ...shared,
    method: 'GET',
    path: '/slices/:slice/paths/:name',
    summary: 'One path',
    response: STATUS,
    handle: ({ params: { slice, name } }) => found(slice, name, controllerOf(slice).paths.status(name)),
  });
  route<OnPath & { body: PathDocument | string }>({
    ...shared,
    method: 'PUT',
    path: '/slices/:slice/paths/:name',
    summary: 'Add a path, or move it with no packet lost',
    body: PATH_SCHEMA,
    yaml: true,
    response: STATUS,
    handle: (call) => submit(call, call.params.name),
  });
  route<OnPath>({
    ...shared,
    method: 'DELETE',
    path: '/slices/:slice/paths/:name',
    summary: 'Remove a path; its traffic returns to the spanning tree',
    handle: ({ params }) => change(params.slice, ({ paths }) => paths.remove(params.name, 'api')),
  });
  route<OnPath & { body: { route: number } }>({
    ...shared,
    method: 'POST',
    path: '/slices/:slice/paths/:name/select',
    summary: "Move a path's traffic to one of its installed routes",
    body: object({ route: integer('0 is `via`; the backups follow.') }, ['route']),
    response: STATUS,
    handle: ({ params: { slice, name }, body }) =>
      change(slice, async ({ paths }) => {
        paths.select(name, body.route);
        return found(slice, name, await paths.settled(name, WAIT_MS));
      }),
  });

  metrics.add(hybridMetrics(hybrid));
  hybrid.on('path', (slice, name, message) => {
    const state = hybrid.get(slice)?.paths.state(name) ?? 'removed';
    events.publish({ type: 'path', slice, path: name, state, message });
  });
}
