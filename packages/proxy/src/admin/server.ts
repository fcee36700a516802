import { Readable } from 'node:stream';
import type { SecureContextOptions } from 'node:tls';
import Fastify from 'fastify';
import type { FastifyInstance } from 'fastify';
import type { Api, Module, Route, Services } from './api.ts';
import { EventStream } from './events/stream.ts';
import { ApiError } from './http/api-error.ts';
import { addConsole } from './http/console.ts';
import { asApiError } from './http/errors.ts';
import { checkOrigin } from './http/origin.ts';
import { addRoute, PREFIX } from './http/routing.ts';
import { WebSocketOnlyRequest } from './http/upgrades.ts';

export interface AdminOptions {
  readonly modules: readonly Module[];
  readonly tls: SecureContextOptions | undefined;
  ready(): boolean;
}

const MAX_CONNECTIONS = 1024;
const REQUEST_MS = 30_000;
const HEADERS = {
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
  'referrer-policy': 'no-referrer',
};

/** The admin port. */
export async function createAdminServer(services: Services, options: AdminOptions): Promise<FastifyInstance> {
  const { proxy, metrics } = services;
  const http = { IncomingMessage: WebSocketOnlyRequest };
  const app = Fastify({
    forceCloseConnections: true,
    requestTimeout: REQUEST_MS,
    routerOptions: { maxParamLength: 300, ignoreTrailingSlash: true },
    ...(options.tls ? { https: { ...options.tls, ...http } } : { http }),
  }) as FastifyInstance;
  app.server.maxConnections = MAX_CONNECTIONS;
  // Fastify would read any request's body, a stranger's to no route included. `addRoute` reads them instead.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', (_request, _payload, done) => done(null));
  app.addHook('onRequest', async (request, reply) => {
    void reply.headers(HEADERS);
    checkOrigin(request.raw, proxy.settings.origins);
  });
  app.setErrorHandler((error, request, reply) => {
    const known = asApiError(error);
    if (!known) proxy.log.error({ err: error, route: request.routeOptions.url }, 'internal error');
    const { status, message, details } = known ?? new ApiError(500, "internal error; see the proxy's log");
    if (status === 401) void reply.header('www-authenticate', 'Bearer');
    if (details.retry_after) void reply.header('retry-after', details.retry_after);
    return reply
      .code(status)
      .type('application/json')
      .send({ error: message, ...details });
  });
  app.setNotFoundHandler((request) => {
    throw new ApiError(404, `there is no route ${request.method} ${request.url.split('?')[0]}`);
  });

  app.get('/healthz', () => 'ok\n');
  app.get('/readyz', (_request, reply) =>
    options.ready() ? 'ready\n' : reply.code(503).send('not ready\n'),
  );
  app.get('/metrics', (_request, reply) =>
    reply.type(metrics.contentType).send(Readable.from(metrics.render(), { objectMode: false })),
  );

  addConsole(app);

  const routes: Route[] = [];
  const api: Api = {
    ...services,
    route: (route) => {
      routes.push(route as Route);
      addRoute(app, services, route as Route);
    },
  };
  for (const add of options.modules) add(api);
  api.route({
    method: 'GET',
    path: '/openapi.json',
    summary: 'This description of the API',
    roles: ['owner', 'user'],
    handle: async () => (await import('./http/openapi.ts')).describeApi(PREFIX, routes),
  });

  const stream = new EventStream(app.server, services);
  app.addHook('preClose', async () => stream.close());
  metrics.add([
    { name: 'api_streams', help: 'Open event streams.', read: () => stream.clients.size },
    {
      name: 'api_events_dropped_total',
      help: 'Events that a stream was too slow for.',
      read: () => stream.dropped,
    },
    {
      name: 'api_login_failures_total',
      help: 'Bad tokens and passwords.',
      read: () => services.tokens.lockout.total,
    },
    {
      name: 'audit_failures_total',
      help: 'Entries that the audit log lacks.',
      read: () => services.audit.failures,
    },
  ]);
  await app.ready();
  return app;
}
