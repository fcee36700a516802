/** Tokens and the audit log. */
import {
  ALLOWANCE_FORMS,
  HOST_ADDRESS_FORMS,
  parseAllowance,
  parseHostAddress,
} from '../access/addresses.ts';
import { ROLES } from '../access/token-store.ts';
import type { Grant } from '../access/token-store.ts';
import type { Api } from '../api.ts';
import { badField } from '../http/api-error.ts';
import { integer, list, object, oneOf, text } from '../http/schemas.ts';
import { shape } from '../view/schemas.ts';

const few = (description: string) => ({ ...list(text(description, 300)), maxItems: 256 });
const GRANT = {
  name: { ...text('Whose it is.', 200), minLength: 1 },
  role: oneOf('What it may do.', ROLES),
  slice: text("An owner's slice.", 64),
  controllers: few(`Where an owner may put its controller: ${ALLOWANCE_FORMS}.`),
  addresses: few(`What a user may opt in: ${HOST_ADDRESS_FORMS}.`),
  expires: text('An ISO 8601 date or time. Default: never.', 40),
};
const CALLER = { id: text('Names it for revoking.'), ...GRANT, created: text('An ISO 8601 time.') };

export function accessRoutes({ route, tokens, audit, proxy }: Api): void {
  route({
    method: 'GET',
    path: '/me',
    summary: 'What your token allows',
    roles: ['owner', 'user'],
    response: shape(CALLER),
    handle: ({ caller }) => caller,
  });

  route({
    method: 'GET',
    path: '/tokens',
    summary: 'The tokens, without their secrets',
    response: list(shape(CALLER)),
    handle: () => tokens.list(),
  });

  route<{ body: Grant }>({
    method: 'POST',
    path: '/tokens',
    summary: 'Issue a token. This answer is the only place where it is shown',
    body: object(GRANT, ['name', 'role']),
    response: shape({ ...CALLER, token: text('The secret.') }),
    handle: ({ body, reply }) => {
      const grant = checkGrant(body);
      if (grant.slice !== undefined && !proxy.policy.slice(grant.slice))
        badField('slice', `there is no slice ${grant.slice}`);
      void reply.code(201);
      return tokens.issue(grant);
    },
  });

  route<{ params: { id: string } }>({
    method: 'DELETE',
    path: '/tokens/:id',
    summary: 'Revoke a token, and end its streams',
    handle: ({ params }) => tokens.revoke(params.id),
  });

  route<{ query: { limit?: number } }>({
    method: 'GET',
    path: '/audit',
    summary: "The last entries of this node's audit log, oldest first",
    query: { limit: integer('Default: 100.', 1, 10_000) },
    response: list({ type: 'object' }),
    handle: ({ query }) => audit.tail(query.limit ?? 100),
  });
}

function checkGrant(grant: Grant): Grant {
  const { role, slice, controllers, addresses, expires } = grant;
  for (const [field, only] of [
    ['slice', 'owner'],
    ['controllers', 'owner'],
    ['addresses', 'user'],
  ] as const) {
    if (grant[field] !== undefined && role !== only) badField(field, `is for the role ${only} alone`);
  }
  if (role === 'owner' && slice === undefined) badField('slice', 'is required for an owner');
  if (role === 'user' && !addresses?.length) badField('addresses', 'a user needs at least one');
  controllers?.forEach(
    (each, i) => parseAllowance(each) ?? badField(`controllers.${i}`, `write ${ALLOWANCE_FORMS}`),
  );
  addresses?.forEach(
    (each, i) => parseHostAddress(each) ?? badField(`addresses.${i}`, `write ${HOST_ADDRESS_FORMS}`),
  );
  if (expires === undefined) return grant;
  const end = /^\d{4}-\d\d-\d\d/.test(expires) ? Date.parse(expires) : NaN;
  if (!(end > Date.now())) badField('expires', 'write a date or time in the future, such as 2035-06-30');
  return { ...grant, expires: new Date(end).toISOString() };
}
