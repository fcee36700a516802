import { createServer as createHttpServer } from 'node:http';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { pipeline } from 'node:stream';
import type { Readable } from 'node:stream';
import type { SecureContextOptions } from 'node:tls';
import type { Services } from '../../admin/api.ts';
import { streamOf } from '../../admin/chunks.ts';
import { ApiError } from '../../admin/http/api-error.ts';
import { readBody } from '../../admin/http/body.ts';
import { asApiError } from '../../admin/http/errors.ts';
import { checkOrigin } from '../../admin/http/origin.ts';
import { isLight, jsonPieces } from '../../admin/json/write.ts';
import { FlowVisorRpc } from './rpc.ts';

const MAX_CONNECTIONS = 128;
const REQUEST_MS = 30_000;

/** FlowVisor's API port: JSON-RPC by POST, behind HTTP Basic. It is not listening yet. */
export function createFlowVisorServer(services: Services, tls: SecureContextOptions | undefined): Server {
  const rpc = new FlowVisorRpc(services);
  const options = { requestTimeout: REQUEST_MS, headersTimeout: REQUEST_MS };
  const server = tls ? createHttpsServer({ ...options, ...tls }) : createHttpServer(options);
  server.maxConnections = MAX_CONNECTIONS;
  server.on('close', () => rpc.close());
  if (!tls) services.proxy.log.warn('fvctl speaks HTTPS alone; for it, set tls.flowvisor in flowprism.yaml');

  const answer = async (request: IncomingMessage): Promise<string | Readable> => {
    checkOrigin(request, []);
    if (request.method !== 'POST') throw new ApiError(405, 'send JSON-RPC by POST');
    const [, encoded] = /^basic +(\S+) *$/i.exec(request.headers.authorization ?? '') ?? [];
    // fvctl sends its password only after this refusal, so it is no failed login.
    if (!encoded) throw new ApiError(401, 'this needs a name and a password');
    const [name = '', ...password] = Buffer.from(encoded, 'base64').toString().split(':');
    const peer = request.socket.remoteAddress ?? '';
    const caller = await services.tokens.login(name, password.join(':'), peer);
    const { pace } = services.tokens;
    pace.spend(caller, 'reads');
    const body = await readBody(request, caller);
    // No method that changes something takes a turn after it has.
    return pace.charge(
      caller,
      async () => {
        const result = await rpc.answer(body, caller, peer);
        return isLight(result) ? JSON.stringify(result) : streamOf(jsonPieces(result));
      },
      true,
    );
  };
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    answer(request).then(
      (result) => send(response, 200, result),
      (error: unknown) => {
        const { status, message, details } = asApiError(error) ?? new ApiError(400, 'the request broke off');
        if (status === 401) response.setHeader('www-authenticate', 'Basic realm="flowprism"');
        if (details.retry_after) response.setHeader('retry-after', String(details.retry_after));
        send(response, status, JSON.stringify({ error: message }));
      },
    );
  });
  return server;
}

function send(response: ServerResponse, status: number, body: string | Readable): void {
  const headers = { 'content-type': 'application/json', 'cache-control': 'no-store' };
  response.writeHead(status, headers);
  if (typeof body === 'string') response.end(body);
  else pipeline(body, response, () => {});
}
