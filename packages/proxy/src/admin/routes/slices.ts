/** Slices, in the shape of their files. */
import { handovers, parseController, sliceSchema } from '@flowprism/policy';
import type { Handover } from '@flowprism/policy';
import { SECTIONS } from '../../runtime/policy/sections.ts';
import { isAllowed } from '../access/addresses.ts';
import type { Caller } from '../access/token-store.ts';
import type { Api, Call, Services } from '../api.ts';
import { editable, noSuchSlice } from '../documents/documents.ts';
import type { Changes, SliceData, SliceDocument } from '../documents/documents.ts';
import { dataOf, isMapping, same } from '../documents/rewrite.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { flag, list, object, text } from '../http/schemas.ts';
import { LOSS, shape } from '../view/schemas.ts';
import { MAX_LOSSES } from '../view/view.ts';
import type { Loss } from '../view/view.ts';

export interface DryRun {
  /** Each changed slice's file as it would be; null for one that goes. */
  readonly files: Readonly<Record<string, string | null>>;
  readonly handovers: readonly Handover[];
  readonly flows: readonly Loss[];
  readonly complete: boolean;
}

export type Writing<Body = undefined> = {
  params: { slice: string };
  query: { dry_run?: boolean };
  body: Body;
};

const MAX_CONTROLLERS = 16;

export const DRY_RUN_QUERY = {
  dry_run: flag('Change nothing, and answer with what would change owner and which flows would go.'),
};
export const DOCUMENT = {
  type: 'object',
  description: 'As in a slice file; /slice-schema has its JSON Schema.',
};
const name = { type: ['string', 'null'], description: 'A slice, or nobody.' };
export const DRY_RUN = shape({
  files: { type: 'object', description: 'The text that each changed slice would have.' },
  handovers: list(
    shape({
      switches: list(text('A datapath id, or "others".')),
      from: name,
      to: name,
      match: text('Where.'),
      example: text('One such packet.'),
    }),
  ),
  flows: list(LOSS),
  complete: flag('False if there was more than is listed.'),
});
export const WRITTEN = { anyOf: [DOCUMENT, DRY_RUN] };

export function sliceRoutes(api: Api): void {
  const { route, proxy, documents, tokens } = api;

  route({
    method: 'GET',
    path: '/slices',
    summary: 'The slices in force',
    roles: ['owner'],
    response: list(DOCUMENT),
    handle: ({ caller }) =>
      proxy.policy.slices
        .filter(({ name }) => caller.role === 'admin' || name === caller.slice)
        .map(({ name, document }) => ({ name, ...document })),
  });

  route({
    method: 'GET',
    path: '/slice-schema',
    summary: 'The JSON Schema of a slice',
    roles: ['owner'],
    handle: () => sliceSchema(SECTIONS),
  });

  route<{ params: { slice: string } }>({
    method: 'GET',
    path: '/slices/:slice',
    summary: 'A slice\'s file, with its ETag. "Accept: application/yaml" gives its text',
    roles: ['owner'],
    response: DOCUMENT,
    handle: async (call) => present(call, await documents.read(call.params.slice)),
  });

  route<Writing<SliceData | string>>({
    method: 'PUT',
    path: '/slices/:slice',
    summary:
      'Create or replace a slice; If-Match and If-None-Match guard it. An owner may change `controller` alone',
    roles: ['owner'],
    query: DRY_RUN_QUERY,
    body: DOCUMENT,
    yaml: true,
    response: WRITTEN,
    handle: (call) => {
      const { caller, params, body } = call;
      const conditions = { ifMatch: call.header('if-match'), create: call.header('if-none-match') === '*' };
      return apply(api, call, (files) => {
        const old = files.get(params.slice);
        const content =
          caller.role === 'owner' ? ownersEdit(caller, old ?? noSuchSlice(params.slice), body) : body;
        return [
          {
            name: params.slice,
            content: typeof content === 'string' ? content : unnamed(content, params.slice, old),
            ...conditions,
          },
        ];
      });
    },
  });

  route<Writing<{ controller: unknown }>>({
    method: 'PUT',
    path: '/slices/:slice/controller',
    summary: "Set a slice's controller. An owner's must be at an address that its token allows",
    roles: ['owner'],
    body: object(
      {
        controller: {
          type: ['string', 'array', 'null'],
          items: text('An address.'),
          maxItems: MAX_CONTROLLERS,
          description: 'As in a slice file.',
        },
      },
      ['controller'],
    ),
    response: DOCUMENT,
    handle: (call) =>
      editSlice(api, call, (data) => {
        checkControllers(call.caller, data.controller, call.body.controller);
        data.controller = call.body.controller ?? undefined;
      }),
  });

  route<Writing>({
    method: 'DELETE',
    path: '/slices/:slice',
    summary: "Remove a slice, its flows and its owners' tokens",
    query: DRY_RUN_QUERY,
    response: DRY_RUN,
    handle: async (call) => {
      const { slice } = call.params;
      const result = await apply(api, call, [
        { name: slice, content: null, ifMatch: call.header('if-match') },
      ]);
      if (!call.query.dry_run) await tokens.revokeOwnersOf(slice);
      return result;
    },
  });
}

/** Changes the data of the slice in the path, and answers as a PUT does. */
export function editSlice(
  services: Services,
  call: Call<Writing<unknown>>,
  change: (data: SliceData) => void,
) {
  const { slice } = call.params;
  return apply(services, call, (files) => {
    const data = editable(files.get(slice) ?? noSuchSlice(slice));
    change(data);
    return [{ name: slice, content: data, ifMatch: call.header('if-match') }];
  });
}

async function apply({ documents, proxy, view }: Services, call: Call<Writing<unknown>>, changes: Changes) {
  const { slice } = call.params;
  if (!call.query.dry_run) {
    const { before, after } = await documents.write(changes);
    if (!before.has(slice)) void call.reply.code(201);
    return after.has(slice) ? present(call, after.get(slice)!) : undefined;
  }
  const { policy, files, after } = await documents.check(changes);
  const changed = { [slice]: after.get(slice)?.text ?? null };
  // An owner's edit moves no packet, and while other files are broken nothing takes effect.
  if (!policy || call.caller.role !== 'admin')
    return { files: changed, handovers: [], flows: [], complete: !!policy };
  const moves = handovers(proxy.policy, policy);
  const flows = await view.losses(
    files.map(({ file, bytes }) => ({ file, base64: bytes.toString('base64') })),
  );
  return {
    files: changed,
    handovers: moves.handovers,
    flows,
    complete: moves.complete && flows.length < MAX_LOSSES,
  } satisfies DryRun;
}

function present({ reply, header }: Call, document: SliceDocument): SliceData | string {
  void reply.header('etag', document.etag);
  if (!/yaml/i.test(header('accept') ?? '')) return { name: document.name, ...editable(document) };
  void reply.type('application/yaml; charset=utf-8');
  return document.text;
}

/** Answers always carry the name; a file that went without one stays so. */
function unnamed(data: SliceData, slice: string, old: SliceDocument | undefined): SliceData {
  const written = old?.data?.name !== undefined;
  if (data.name === undefined && written) return { name: slice, ...data };
  return data.name === slice && !written ? { ...data, name: undefined } : data;
}

function ownersEdit(caller: Caller, old: SliceDocument, body: SliceData | string): SliceData {
  const data = { name: old.name, ...editable(old) } as SliceData;
  const sent = typeof body === 'string' ? dataOf(body) : body;
  if (!isMapping(sent)) badField('body', 'is not a slice in valid YAML');
  const wanted: SliceData = { name: old.name, ...sent };
  const field = Object.keys({ ...data, ...wanted }).find(
    (key) => key !== 'controller' && !same(data[key], wanted[key]),
  );
  if (field !== undefined)
    throw new ApiError(403, `${field}: an owner may change the controller alone; ask an admin`, { field });
  checkControllers(caller, data.controller, wanted.controller);
  return { ...data, controller: wanted.controller };
}

/** Throws unless the caller may have each address that is new. Both values are as in a slice file. */
export function checkControllers({ role, controllers = [] }: Caller, before: unknown, after: unknown): void {
  const kept = [before].flat();
  if (Array.isArray(after) && after.length > MAX_CONTROLLERS)
    badField('controller', `name at most ${MAX_CONTROLLERS}`);
  for (const address of [after ?? []].flat()) {
    let controller;
    try {
      controller = parseController(typeof address === 'string' ? address : JSON.stringify(address));
    } catch (error) {
      badField('controller', (error as Error).message);
    }
    if (role === 'admin' || kept.includes(address) || isAllowed(controller, controllers)) continue;
    const allowed =
      controllers.length > 0 ? `it allows ${controllers.join(', ')}` : 'it allows none; ask an admin';
    throw new ApiError(403, `controller: your token does not allow ${String(address)}; ${allowed}`, {
      field: 'controller',
    });
  }
}
