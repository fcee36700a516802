import { FaultError } from '@flowprism/policy';
import type { Slice } from '@flowprism/policy';
import type { OptInSettings } from '../../runtime/policy/opt-in-section.ts';
import { HOST_ADDRESS_FORMS, parseHostAddress } from '../access/addresses.ts';
import type { Caller } from '../access/token-store.ts';
import type { Api } from '../api.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { list, object, SLICE, text } from '../http/schemas.ts';
import { mapInTurns } from '../turns.ts';
import { shape } from '../view/schemas.ts';
import { addressOf, closed, mayUse, OPT_IN, OPT_OUT } from './edits.ts';

export interface OptInView extends OptInSettings {
  readonly slice: string;
  readonly contact?: string;
  readonly open: boolean;
  readonly addresses: readonly string[];
}

const ADDRESS = text(`As registered, or a part of that: ${HOST_ADDRESS_FORMS}.`, 64);
const VIEW = shape({
  slice: SLICE,
  contact: text('Whom to ask about it.'),
  description: text('What it does.'),
  match: { type: 'object', description: 'The part of the traffic that it gets.' },
  open: { type: 'boolean', description: 'Whether it takes new users.' },
  addresses: list(ADDRESS, "Those opted in; for a user, only the user's own."),
});

export function optInRoutes({ route, proxy, documents }: Api): void {
  const viewOf = async (slice: Slice, caller: Caller): Promise<OptInView> => {
    const settings = slice.document.opt_in as OptInSettings | undefined;
    const addresses = await mapInTurns(slice.flowspace, (rule) => {
      const address = addressOf(rule);
      return mayUse(caller, address) ? address!.text : undefined;
    });
    return {
      slice: slice.name,
      contact: slice.contact,
      ...settings,
      open: slice.enabled && !!settings,
      addresses,
    };
  };
  const ownAddress = (caller: Caller, written: string) => {
    const address = parseHostAddress(written) ?? badField('address', `write ${HOST_ADDRESS_FORMS}`);
    if (mayUse(caller, address)) return address;
    throw new ApiError(403, `${address.text} is not one of your registered addresses`, { field: 'address' });
  };

  route<{ query: { slice?: string } }>({
    method: 'GET',
    path: '/opt-ins',
    summary: 'The slices that accept opt-in, and the addresses that are in',
    roles: ['owner', 'user'],
    query: { slice: SLICE },
    response: list(VIEW),
    handle: async ({ caller, query }) => {
      const views = [];
      for (const slice of proxy.policy.slices)
        if ((query.slice ?? slice.name) === slice.name) views.push(await viewOf(slice, caller));
      return views.filter(({ open, addresses }) => open || addresses.length > 0);
    },
  });

  route<{ params: { slice: string }; body: { address: string } }>({
    method: 'POST',
    path: '/slices/:slice/opt-ins',
    summary: "Give an address's traffic to a slice",
    roles: ['user'],
    body: object({ address: ADDRESS }, ['address']),
    response: VIEW,
    handle: async ({ caller, params: { slice: name }, body }) => {
      const address = ownAddress(caller, body.address);
      if (!proxy.policy.slice(name)?.enabled) closed(name);
      try {
        await documents.write(OPT_IN, { slice: name, caller, address }, caller);
        return await viewOf(proxy.policy.slice(name) ?? closed(name), caller);
      } catch (error) {
        if (!(error instanceof FaultError) || caller.role === 'admin' || proxy.source.faults.length > 0)
          throw error;
        throw new ApiError(
          409,
          `that traffic overlaps another slice's at the same priority, or is not of the kind that ${name} takes; opt out of the other slice, or ask an admin`,
        );
      }
    },
  });

  route<{ params: { slice: string }; query: { address: string } }>({
    method: 'DELETE',
    path: '/slices/:slice/opt-ins',
    summary: "Take an address's traffic back from a slice",
    roles: ['user'],
    query: { address: ADDRESS },
    required: ['address'],
    handle: async ({ caller, params: { slice: name }, query }) => {
      const address = ownAddress(caller, query.address);
      await documents.write(OPT_OUT, { slice: name, caller, address }, caller);
    },
  });
}
