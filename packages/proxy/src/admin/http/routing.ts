/** Gives each route the same steps: token, pace, role, own slice, size, schemas, handler, audit. */
import { FaultError } from '@flowprism/policy';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { Caller } from '../access/token-store.ts';
import type { Route, Services } from '../api.ts';
import { streamOf } from '../chunks.ts';
import { LongBody } from '../json/long-body.ts';
import { parseJson } from '../json/read.ts';
import { isLight, jsonPieces, textPieces } from '../json/write.ts';
import { inApiTurns } from '../turns.ts';
import { ApiError, badField } from './api-error.ts';
import { readBody } from './body.ts';
import { wrongType } from './errors.ts';
import { bearerOf } from './origin.ts';
import { object } from './schemas.ts';
import { validate } from './validation.ts';

export const PREFIX = '/api/v1';

type Texts = Record<string, string | undefined>;

export function addRoute(app: FastifyInstance, { tokens, audit, proxy }: Services, route: Route): void {
  const callers = new WeakMap<FastifyRequest, Caller>();
  const querySchema = object(route.query ?? {}, route.required);
  const onlyReads = route.method === 'GET' || route.readOnly === true;
  const answer = async (caller: Caller, text: string, request: FastifyRequest, reply: FastifyReply) => {
    validate('query', querySchema, request.query);
    const body = (request.body = await parseBody(route, text, request.headers['content-type']));
    const header = (name: string) => request.headers[name.toLowerCase()]?.toString();
    const [params, query] = [request.params as object, request.query as object];
    return payloadOf(await route.handle({ caller, params, query, body, header, reply }), reply);
  };
  app.route({
    method: route.method,
    url: PREFIX + route.path,
    onRequest: async (request) => {
      const caller = tokens.authenticate(bearerOf(request.raw), request.ip);
      tokens.pace.spend(caller, onlyReads ? 'reads' : 'changes');
      callers.set(request, caller);
      authorize(route, caller, request.params as Texts, request.query as Texts);
    },
    // Before the answer leaves, so that whoever has it also finds the entry.
    onSend: async (request, reply) => {
      const caller = callers.get(request);
      if (!caller || onlyReads) return;
      if (route.query?.dry_run && (request.query as { dry_run?: unknown }).dry_run === true) return;
      const action = `${request.method} ${request.url.slice(0, 500)}`;
      const detail = reply.statusCode < 400 ? request.body : undefined;
      audit.record({ caller, peer: request.ip, action, status: reply.statusCode, detail });
    },
    handler: async (request, reply) => {
      const caller = callers.get(request)!;
      const text = await readBody(request.raw, caller, route.body !== undefined);
      try {
        const result: unknown = await tokens.pace.charge(
          caller,
          () => answer(caller, text, request, reply),
          onlyReads,
        );
        return result === undefined ? reply.code(204).send() : result;
      } catch (error) {
        // Faults quote the files, and those of other slices are for admins alone.
        const own = proxy.policy.slice(caller.slice ?? '')?.at.file;
        if (
          caller.role === 'admin' ||
          !(error instanceof FaultError) ||
          error.faults.every(({ file }) => file === own)
        )
          throw error;
        throw new ApiError(409, 'the slice files have faults that an admin must mend first');
      }
    },
  });
}

/** A long answer becomes a stream, since Fastify would write it all at once. */
function payloadOf(result: unknown, reply: FastifyReply): unknown {
  if (isLight(result)) return result;
  const isText = typeof result === 'string';
  if (!reply.hasHeader('content-type'))
    void reply.type(`${isText ? 'text/plain' : 'application/json'}; charset=utf-8`);
  return streamOf(isText ? textPieces(result) : jsonPieces(result));
}

async function parseBody(route: Route, text: string, type = ''): Promise<unknown> {
  if (/^(?:application|text)\/(?:x-)?yaml/i.test(type)) {
    if (!route.yaml) throw new ApiError(415, 'send the body as application/json');
    return text;
  }
  if (text.trim() === '') return route.body && badField('body', 'is required');
  if (!/^application\/json\s*(?:;|$)/i.test(type)) throw wrongType();
  if (route.long && text.length >= LongBody.LEAST_CHARACTERS) return new LongBody(text);
  let body: unknown;
  try {
    body = await inApiTurns(parseJson(Buffer.from(text)));
  } catch (error) {
    badField('body', `is not JSON: ${(error as Error).message}`);
  }
  validate('body', route.body ?? object({}), body);
  return body;
}

export function authorize(
  route: Pick<Route, 'roles' | 'query'>,
  caller: Caller,
  params: Texts,
  query: Texts,
): void {
  if (caller.role === 'admin') return;
  if (!route.roles?.includes(caller.role)) {
    const roles = ['admin', ...(route.roles ?? [])].join(' or ');
    throw new ApiError(403, `this needs the role ${roles}, and your token has the role ${caller.role}`);
  }
  if (caller.role !== 'owner') return;
  if (route.query?.slice) query.slice ??= caller.slice;
  if ([params.slice, query.slice].some((name) => name !== undefined && name !== caller.slice))
    throw new ApiError(403, `your token is for the slice ${caller.slice} alone`);
}
