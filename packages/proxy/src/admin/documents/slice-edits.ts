/** What the routes for slices and their rules do to the files. */
import { handovers, parseController } from '@flowprism/policy';
import type { Handover, SourceFile } from '@flowprism/policy';
import { isAllowed } from '../access/addresses.ts';
import type { Caller } from '../access/token-store.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { checkDepth } from '../json/depth.ts';
import type { SliceData, SliceDocument } from './document.ts';
import { editable, noSuchSlice } from './draft.ts';
import type { Change } from './draft.ts';
import { defineEdit } from './edit.ts';
import type { Edit } from './edit.ts';
import { dataOf, isMapping, same } from './rewrite.ts';

export const MAX_CONTROLLERS = 16;

/** A slice's file, as YAML or as JSON. */
export interface Shown {
  readonly etag: string;
  readonly body: Buffer;
}

export interface SliceRequest<Input> {
  readonly slice: string;
  readonly caller: Caller;
  readonly ifMatch: string | undefined;
  readonly asYaml: boolean;
  /** With `inForce`, the files of the policy that a dry run is compared with. */
  readonly dryRun: { readonly inForce?: readonly SourceFile[] } | undefined;
  readonly input: Input;
}

export interface SliceAnswer {
  readonly created: boolean;
  /** Undefined for a slice that goes, and for a dry run. */
  readonly shown?: Shown;
  readonly dryRun?: {
    readonly text: string | null;
    readonly handovers: readonly Handover[];
    readonly complete: boolean;
    /** All the files as they would be, if packets may move. */
    readonly files?: readonly SourceFile[];
  };
}

export type SliceEdit<Input> = Edit<SliceRequest<Input>, SliceAnswer>;

type ChangeOf<Input> = (
  old: SliceDocument | undefined,
  request: SliceRequest<Input>,
) => Pick<Change, 'content' | 'create'>;

function sliceEdit<Input>(name: string, changeOf: ChangeOf<Input>): SliceEdit<Input> {
  return defineEdit(name, (draft, request: SliceRequest<Input>): SliceAnswer => {
    const { slice, ifMatch, dryRun } = request;
    const old = draft.present.get(slice);
    const { policy, files, after } = draft.apply([{ name: slice, ifMatch, ...changeOf(old, request) }]);
    const [created, document] = [!old, after.get(slice)];
    if (!dryRun) return { created, shown: document && show(document, request.asYaml) };
    const text = document?.text ?? null;
    // While other files are broken nothing takes effect.
    if (!policy || !dryRun.inForce) return { created, dryRun: { text, handovers: [], complete: !!policy } };
    return { created, dryRun: { text, files, ...handovers(draft.compile(dryRun.inForce), policy) } };
  });
}

/** Changes the slice's data in place. */
function dataEdit<Input>(name: string, change: (data: SliceData, request: SliceRequest<Input>) => void) {
  return sliceEdit<Input>(name, (old, request) => {
    const content = editable(old ?? noSuchSlice(request.slice));
    change(content, request);
    return { content };
  });
}

export const SHOW_SLICE = defineEdit(
  'show a slice',
  ({ present }, { slice, asYaml }: { slice: string; asYaml: boolean }) =>
    show(present.get(slice) ?? noSuchSlice(slice), asYaml),
);

export const PUT_SLICE = sliceEdit<{ text: string; isYaml: boolean; create: boolean }>(
  'put a slice',
  (old, { slice, caller, input: { text, isYaml, create } }) => {
    const body = isYaml ? text : dataIn(text);
    const content = caller.role === 'owner' ? ownersEdit(caller, old ?? noSuchSlice(slice), body) : body;
    return { content: typeof content === 'string' ? content : unnamed(content, slice, old), create };
  },
);

export const DELETE_SLICE = sliceEdit<undefined>('delete a slice', () => ({ content: null }));

export const SET_CONTROLLER = dataEdit<unknown>('set a controller', (data, { caller, input: controller }) => {
  checkControllers(caller, data.controller, controller);
  data.controller = controller ?? undefined;
});

export const ADD_RULE = dataEdit<{ rule: SliceData; index?: number }>('add a rule', (data, { input }) => {
  const rules = rulesOf(data);
  const { rule, index = rules.length } = input;
  if (index > rules.length) badField('index', `the slice has only ${rules.length} rules`);
  data.flowspace = rules.toSpliced(index, 0, rule);
});

export const REMOVE_RULE = dataEdit<string>('remove a rule', (data, { slice, input: rule }) => {
  const rules = rulesOf(data);
  const named = rules.findIndex((each) => each?.name !== undefined && String(each.name) === rule);
  const index = named < 0 && /^\d+$/.test(rule) ? Number(rule) : named;
  if (index < 0 || index >= rules.length) throw new ApiError(404, `${slice} has no rule ${rule}`);
  data.flowspace = rules.toSpliced(index, 1);
});

export const SLICE_EDITS = [SHOW_SLICE, PUT_SLICE, DELETE_SLICE, SET_CONTROLLER, ADD_RULE, REMOVE_RULE];

function show(document: SliceDocument, asYaml: boolean): Shown {
  const text = asYaml ? document.text : JSON.stringify({ name: document.name, ...editable(document) });
  return { etag: document.etag, body: Buffer.from(text) };
}

function dataIn(json: string): SliceData {
  let body: unknown;
  try {
    body = JSON.parse(json);
  } catch (error) {
    badField('body', `is not JSON: ${(error as Error).message}`);
  }
  checkDepth('body', body);
  return isMapping(body) ? body : badField('body', 'must be object');
}

function rulesOf({ flowspace }: SliceData): (SliceData | null)[] {
  return Array.isArray(flowspace) ? (flowspace as SliceData[]) : [];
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
