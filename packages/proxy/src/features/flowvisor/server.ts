import { createServer as createHttpServer } from 'node:http';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import type { SecureContextOptions } from 'node:tls';
import type { Services } from '../../admin/api.ts';
import { ApiError } from '../../admin/http/api-error.ts';
import { readBody } from '../../admin/http/body.ts';
import { asApiError } from '../../admin/http/errors.ts';
import { checkOrigin } from '../../admin/http/origin.ts';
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

  const answer = async (request: IncomingMessage): Promise<object> => {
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
    return pace.charge(caller, () => rpc.answer(body, caller, peer));
  };
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    answer(request).then(
      (result) => send(response, 200, result),
      (error: unknown) => {
        const { status, message, details } = asApiError(error) ?? new ApiError(400, 'the request broke off');
        if (status === 401) response.setHeader('www-authenticate', 'Basic realm="flowprism"');
        if (details.retry_after) response.setHeader('retry-after', String(details.retry_after));
        send(response, status, { error: message });
      },
    );
  });
  return server;
}

function send(response: ServerResponse, status: number, body: object): void {
  const headers = { 'content-type': 'application/json', 'cache-control': 'no-store' };
  response.writeHead(status, headers).end(JSON.stringify(body));
}
