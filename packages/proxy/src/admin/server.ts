import Fastify from 'fastify';
import type { FastifyInstance } from 'fastify';
import type { Metrics } from '../metrics/collectors.ts';

/** The admin port. */
export async function createAdminServer(metrics: Metrics, ready: () => boolean): Promise<FastifyInstance> {
  const app = Fastify({ forceCloseConnections: true });
  app.get('/healthz', () => 'ok\n');
  app.get('/readyz', (_request, reply) => (ready() ? 'ready\n' : reply.code(503).send('not ready\n')));
  app.get('/metrics', async (_request, reply) =>
    reply.type(metrics.contentType).send(await metrics.render()),
  );
  await app.ready();
  return app;
}
