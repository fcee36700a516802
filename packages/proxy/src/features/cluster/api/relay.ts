import type { FastifyReply } from 'fastify';
import { Pace } from '../../../admin/access/pace.ts';
import type { Call, Route } from '../../../admin/api.ts';
import { ApiError } from '../../../admin/http/api-error.ts';
import { asApiError } from '../../../admin/http/errors.ts';
import type { Membership } from '../membership.ts';
import type { Peers } from '../peers/peers.ts';

const ANSWER_MS = 25_000;
/** The request headers that a relayed route can see. */
const HEADERS = ['accept', 'content-type', 'if-match', 'if-none-match'];

type Request = Pick<Call, 'caller' | 'params' | 'query' | 'body'> & {
  headers: Record<string, string | undefined>;
};

interface Response {
  status?: number;
  headers: Record<string, unknown>;
  result?: unknown;
  refusal?: Pick<ApiError, 'status' | 'message' | 'details'>;
}

/**
 * Makes a route run on the node that has the hybrid controllers. The node that got the request has checked
 * the token, the role, the size and the schemas by then, and writes the audit log. The one that does the work
 * charges the token for it.
 */
export function relayRoute(
  route: Route,
  { directory, name }: Membership,
  peers: Peers,
  pace = new Pace(),
): Route {
  const topic = `${route.method} ${route.path}`;
  peers.handle<Request>(topic, async ({ value }) => ({ value: await answer(route, value, pace) }));
  const handle = async (call: Call) => {
    const host = directory.hybrid?.node;
    if (host === name) return route.handle(call);
    if (!host) throw new ApiError(503, 'the hybrid slices are moving to another node; try again');
    const { caller, params, query, body, reply } = call;
    const headers = Object.fromEntries(HEADERS.map((header) => [header, call.header(header)]));
    const { value } = await peers
      .call<Response>(host, topic, { caller, params, query, body, headers }, ANSWER_MS)
      .catch(({ message }: Error) => {
        throw new ApiError(503, `node ${host}, which runs the hybrid slices, gave no result: ${message}`);
      });
    if (value.refusal) throw new ApiError(value.refusal.status, value.refusal.message, value.refusal.details);
    for (const [header, text] of Object.entries(value.headers)) void reply.header(header, text);
    if (value.status) void reply.code(value.status);
    return value.result;
  };
  return { ...route, handle };
}

async function answer(route: Route, { headers, ...request }: Request, pace: Pace): Promise<Response> {
  const response: Response = { headers: {} };
  const reply = {
    code: (status: number) => ((response.status = status), reply),
    header: (name: string, value: unknown) => ((response.headers[name] = value), reply),
    type: (type: string) => ((response.headers['content-type'] = type), reply),
  };
  try {
    const header = (name: string) => headers[name.toLowerCase()];
    const call = { ...request, header, reply: reply as unknown as FastifyReply };
    response.result = await pace.charge(call.caller, () => route.handle(call), route.method === 'GET');
  } catch (error) {
    const known = asApiError(error);
    if (!known) throw error;
    response.refusal = { status: known.status, message: known.message, details: known.details };
  }
  return response;
}
