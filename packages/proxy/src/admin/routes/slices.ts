/** Slices, in the shape of their files. */
import { sliceSchema } from '@flowprism/policy';
import type { Handover } from '@flowprism/policy';
import { SECTIONS } from '../../runtime/policy/sections.ts';
import type { Api, Call, Services } from '../api.ts';
import type { SliceData } from '../documents/document.ts';
import { documentOf } from '../documents/in-force.ts';
import {
  DELETE_SLICE,
  MAX_CONTROLLERS,
  PUT_SLICE,
  SET_CONTROLLER,
  SHOW_SLICE,
} from '../documents/slice-edits.ts';
import type { Shown, SliceEdit } from '../documents/slice-edits.ts';
import { flag, list, object, text } from '../http/schemas.ts';
import { LongBody } from '../json/long-body.ts';
import { inApiTurn, inApiTurns } from '../turns.ts';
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
    handle: async ({ caller }) => {
      const shown = [];
      for (const slice of proxy.policy.slices) {
        if (caller.role === 'admin' || slice.name === caller.slice)
          shown.push({ name: slice.name, ...(await inApiTurns(documentOf(slice))) });
      }
      return shown;
    },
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
    handle: async (call) =>
      present(
        call,
        await documents.read(SHOW_SLICE, { slice: call.params.slice, asYaml: wantsYaml(call) }, call.caller),
      ),
  });

  route<Writing<SliceData | LongBody | string>>({
    method: 'PUT',
    path: '/slices/:slice',
    summary:
      'Create or replace a slice; If-Match and If-None-Match guard it. An owner may change `controller` alone',
    roles: ['owner'],
    query: DRY_RUN_QUERY,
    body: DOCUMENT,
    yaml: true,
    long: true,
    response: WRITTEN,
    handle: (call) => {
      const { body } = call;
      const isYaml = typeof body === 'string';
      const text = isYaml ? body : body instanceof LongBody ? body.text : JSON.stringify(body);
      return editSlice(api, call, PUT_SLICE, { text, isYaml, create: call.header('if-none-match') === '*' });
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
    handle: (call) => editSlice(api, call, SET_CONTROLLER, call.body.controller),
  });

  route<Writing>({
    method: 'DELETE',
    path: '/slices/:slice',
    summary: "Remove a slice, its flows and its owners' tokens",
    query: DRY_RUN_QUERY,
    response: DRY_RUN,
    handle: async (call) => {
      const { slice } = call.params;
      const result = await editSlice(api, call, DELETE_SLICE, undefined);
      if (!call.query.dry_run) await tokens.revokeOwnersOf(slice);
      return result;
    },
  });
}

/** Changes the slice in the path, and answers as a PUT does. */
export async function editSlice<Input>(
  { documents, proxy, view }: Services,
  call: Call<Writing<unknown>>,
  edit: SliceEdit<Input>,
  input: Input,
): Promise<Buffer | DryRun | undefined> {
  const { caller } = call;
  const { slice } = call.params;
  const request = { slice, caller, input, ifMatch: call.header('if-match'), asYaml: wantsYaml(call) };
  if (!call.query.dry_run) {
    const { created, shown } = await documents.write(edit, { ...request, dryRun: undefined }, caller);
    if (created) void call.reply.code(201);
    return shown && present(call, shown);
  }
  // An owner's edit moves no packet.
  const inForce = caller.role === 'admin' ? proxy.policy.sources : undefined;
  const { dryRun } = await documents.read(edit, { ...request, dryRun: { inForce } }, caller);
  const { text, handovers, complete, files } = dryRun!;
  await inApiTurn();
  const flows = files ? await view.losses(files) : [];
  return { files: { [slice]: text }, handovers, flows, complete: complete && flows.length < MAX_LOSSES };
}

function wantsYaml({ header }: Call): boolean {
  return /yaml/i.test(header('accept') ?? '');
}

function present(call: Call, { etag, body }: Shown): Buffer {
  void call.reply
    .header('etag', etag)
    .type(`application/${wantsYaml(call) ? 'yaml' : 'json'}; charset=utf-8`);
  return body;
}
