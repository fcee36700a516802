/** Serves the web console, which the build puts beside the program. Its files hold no data, so they need no token. */
import { readFile } from 'node:fs/promises';
import type { FastifyInstance } from 'fastify';
import { ApiError } from './api-error.ts';

const FILES = {
  'index.html': 'text/html; charset=utf-8',
  'app.js': 'text/javascript; charset=utf-8',
  'app.css': 'text/css; charset=utf-8',
  'icon.svg': 'image/svg+xml',
};
const POLICY =
  "default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

export function addConsole(app: FastifyInstance): void {
  for (const [name, type] of Object.entries(FILES)) {
    app.get(name === 'index.html' ? '/' : `/${name}`, async (_request, reply) => {
      const content = await readFile(new URL(`console/${name}`, import.meta.url)).catch(() => {
        throw new ApiError(404, 'the console is not built; run `npm run build`');
      });
      return reply.type(type).header('content-security-policy', POLICY).send(content);
    });
  }
}
