import { excerpt, isSliceName } from '@flowprism/policy';
import type { SliceData } from '../../../admin/documents/documents.ts';

import { ApiError } from '../../../admin/http/api-error.ts';
import { checkControllers } from '../../../admin/documents/slice-edits.ts';
import { defineChange } from '../changes.ts';
import type { Client } from '../changes.ts';
import { ADMIN, controllerOf, parseControllerUrl } from '../import/model.ts';
import { FlowVisorError } from '../import/values.ts';
import { method, sliceFor, visible } from '../method.ts';
import type { Call, Methods } from '../method.ts';
import type { Params } from '../params.ts';
import { controllerIn } from '../slice-set.ts';

const SETTINGS = {
  'admin-contact': 'text?',
  'drop-policy': 'text?',
  'recv-lldp': 'flag?',
  'flowmod-limit': 'integer?',
  'rate-limit': 'integer?',
  'admin-status': 'flag?',
} as const;
const NAMED = { 'slice-name': 'text' } as const;
const NEW_SLICE = { ...NAMED, ...SETTINGS, 'controller-url': 'text', 'admin-contact': 'text' } as const;
const SLICE_CHANGES = {
  ...NAMED,
  ...SETTINGS,
  'controller-host': 'text?',
  'controller-port': 'integer?',
} as const;

const ADD_SLICE = defineChange('add-slice', ({ model, files }, params: Params<typeof NEW_SLICE>, client) => {
  const name = params['slice-name'];
  const address = parseControllerUrl(params['controller-url']);
  model.addSlice({ name, ...address });
  const data: SliceData = { controller: controllerOf(address) };
  applySettings(data, params, client);
  files.set(name, { ...data, flowspace: [] });
});

const UPDATE_SLICE = defineChange('update-slice', (slices, params: Params<typeof SLICE_CHANGES>, client) => {
  const { 'slice-name': name, 'controller-host': host, 'controller-port': port } = params;
  const data = slices.file(name);
  applySettings(data, params, client);
  if ((host ?? port) === undefined) return;
  const old = controllerIn(data);
  const controller = controllerOf({ host: host ?? old.host, port: port ?? (old.port || 6633) }, old.kind);
  checkControllers(client.caller, data.controller, controller);
  data.controller = controller;
});

const REMOVE_SLICE = defineChange('remove-slice', ({ model, files }, name: string) => {
  model.removeSlice(name);
  files.delete(name);
});

export const SLICE_JOBS = [ADD_SLICE, UPDATE_SLICE, REMOVE_SLICE];

export const SLICE_METHODS: Methods = {
  'list-slices': method({ forOwners: true }, {}, (_, { store, caller }) =>
    [{ name: ADMIN, enabled: true }, ...store.read().model.slices.values()]
      .filter(({ name }) => visible(caller, name))
      .map(({ name, enabled }) => ({ 'slice-name': name, 'admin-status': enabled })),
  ),

  'add-slice': method({ changes: true }, { ...NEW_SLICE, password: 'text' }, async (params, call) => {
    const name = params['slice-name'];
    if (!isSliceName(name)) {
      throw new FlowVisorError(
        `${excerpt(name)} cannot be a slice's name; use letters, digits, ".", "-" and "_"`,
      );
    }
    await call.store.change(ADD_SLICE, params, call);
    // A slice of this name whose file was removed by hand may have left its logins behind.
    await call.services.tokens.revokeOwnersOf(name);
    if (params.password === '') call.warn(`slice ${name} has no login, since its password is empty`);
    else await setPassword(name, params.password, call);
    return true;
  }),

  'update-slice': method({ changes: true, forOwners: true }, SLICE_CHANGES, async (params, call) => {
    const { 'slice-name': name, 'controller-host': _host, 'controller-port': _port, ...settings } = params;
    sliceFor(call, name);
    if (call.caller.role !== 'admin' && Object.values(settings).some((value) => value !== undefined)) {
      throw new ApiError(403, "a slice's owner may change its controller and nothing else");
    }
    await call.store.change(UPDATE_SLICE, params, call);
    return true;
  }),

  'remove-slice': method(
    { changes: true },
    { ...NAMED, 'preserve-flowspace': 'flag?' },
    async (params, call) => {
      const name = params['slice-name'];
      await call.store.change(REMOVE_SLICE, name, call);
      await call.services.tokens.revokeOwnersOf(name);
      if (params['preserve-flowspace']) call.warn('a slice takes its rules with it; disable it to keep them');
      return true;
    },
  ),

  'update-slice-password': method(
    { changes: true, forOwners: true },
    { ...NAMED, password: 'text' },
    (params, call) => setPassword(sliceFor(call, params['slice-name']).name, params.password, call),
  ),

  'update-admin-password': method(
    { changes: true },
    { password: 'text' },
    async ({ password }, { services, caller }) => {
      await services.tokens.setPassword(
        { name: ADMIN, role: 'admin', expires: caller.expires },
        notEmpty(password),
      );
      return true;
    },
  ),
};

async function setPassword(
  slice: string,
  password: string,
  { services: { tokens }, caller }: Call,
): Promise<true> {
  if (slice === ADMIN)
    throw new FlowVisorError(`the name ${ADMIN} is the admin's; use update-admin-password`);
  // A password would outlive the revocation of the token that set it.
  if (caller.role !== 'admin' && !tokens.isPassword(caller)) {
    throw new ApiError(
      403,
      "a token cannot set a password; log in with the slice's password, or ask an admin",
    );
  }
  await tokens.setPassword({ name: slice, role: 'owner', slice }, notEmpty(password));
  return true;
}

function notEmpty(password: string): string {
  if (password === '') throw new FlowVisorError('password is empty; choose one');
  return password;
}

function applySettings(data: SliceData, settings: Params<typeof SETTINGS>, { warn }: Client): void {
  if (settings['admin-contact'] !== undefined) data.contact = settings['admin-contact'];
  if (settings['admin-status'] === false) data.enabled = false;
  if (settings['admin-status'] === true) delete data.enabled;
  if ((settings['drop-policy'] ?? 'exact') !== 'exact') warn('drop-policy has no effect; see on_disconnect');
  if (settings['recv-lldp'])
    warn('recv-lldp has no effect; a slice gets its own probes, and LLDP in its flowspace');
  if (settings['rate-limit'] === 0) throw new FlowVisorError('rate-limit must be -1 (none) or at least 1');
  setLimit(data, 'flows', settings['flowmod-limit']);
  setLimit(data, 'messages_per_second', settings['rate-limit']);
}

/** A negative limit removes it. */
export function setLimit(data: SliceData, key: string, limit: number | undefined): void {
  if (limit === undefined) return;
  const { [key]: _, ...others } = (data.limits ?? {}) as SliceData;
  data.limits = limit < 0 ? others : { ...(data.limits as SliceData), [key]: limit };
  if (Object.keys(data.limits as SliceData).length === 0) delete data.limits;
}
