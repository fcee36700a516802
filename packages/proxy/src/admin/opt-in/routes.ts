/** An opt-in is an ordinary flowspace rule, named `opt-in ADDRESS`, so the slice file stays the whole truth. */
import { FaultError, parseMatch } from '@flowprism/policy';
import type { Policy, Slice } from '@flowprism/policy';
import { contains, HOST_ADDRESS_FORMS, parseHostAddress } from '../access/addresses.ts';
import type { HostAddress } from '../access/addresses.ts';
import type { Caller } from '../access/token-store.ts';
import type { Api } from '../api.ts';
import { editable } from '../documents/documents.ts';
import type { Changes } from '../documents/documents.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { list, object, SLICE, text } from '../http/schemas.ts';
import { mapInTurns } from '../turns.ts';
import { shape } from '../view/schemas.ts';
import type { OptInSettings } from '../../runtime/policy/opt-in-section.ts';

type Rule = Readonly<Record<string, unknown>>;

export interface OptInView extends OptInSettings {
  readonly slice: string;
  readonly contact?: string;
  readonly open: boolean;
  readonly addresses: readonly string[];
}

const NAME = 'opt-in ';
const MAX_PER_USER = 64;
const ADDRESS = text(`As registered, or a part of that: ${HOST_ADDRESS_FORMS}.`, 64);
const OPT_IN = shape({
  slice: SLICE,
  contact: text('Whom to ask about it.'),
  description: text('What it does.'),
  match: { type: 'object', description: 'The part of the traffic that it gets.' },
  open: { type: 'boolean', description: 'Whether it takes new users.' },
  addresses: list(ADDRESS, "Those opted in; for a user, only the user's own."),
});

const addressOf = ({ name }: { readonly name?: unknown }) =>
  typeof name === 'string' && name.startsWith(NAME) ? parseHostAddress(name.slice(NAME.length)) : undefined;
const mayUse = (caller: Caller, address: HostAddress | undefined) =>
  address !== undefined &&
  (caller.role !== 'user' ||
    (caller.addresses ?? []).some((own) => contains(parseHostAddress(own), address)));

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
  const closed = (name: string): never => {
    throw new ApiError(404, `there is no slice ${name} that accepts opt-in`);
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
    response: list(OPT_IN),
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
    response: OPT_IN,
    handle: async ({ caller, params: { slice: name }, body }) => {
      const address = ownAddress(caller, body.address);
      if (!proxy.policy.slice(name)?.enabled) closed(name);
      let allow = {};
      const changes: Changes = (present) => {
        const data = editable(present.get(name) ?? closed(name));
        allow = { ...((data.opt_in ?? closed(name)) as OptInSettings).match, [address.key]: address.text };
        const rules = Array.isArray(data.flowspace) ? (data.flowspace as Rule[]) : [];
        if (rules.some((rule) => contains(addressOf(rule), address))) return [];
        if (
          caller.role === 'user' &&
          rules.filter((rule) => mayUse(caller, addressOf(rule))).length >= MAX_PER_USER
        )
          throw new ApiError(
            409,
            `a user may have ${MAX_PER_USER} addresses in one slice; opt in a prefix instead`,
          );
        // After the slice's own rules, so that its denials hold, but before a closing catch-all.
        const place = rules.findLastIndex((rule) => (rule.deny ?? rule['read-only']) !== 'all') + 1;
        return [
          {
            name,
            content: { ...data, flowspace: rules.toSpliced(place, 0, { name: NAME + address.text, allow }) },
          },
        ];
      };
      try {
        const { policy } = await documents.check(changes);
        if (policy && !takesEffect(policy, name, allow))
          throw new ApiError(
            409,
            `${name} would get none of that traffic: it denies it, or a slice of higher priority has it`,
          );
        const written = await documents.write(changes);
        return viewOf((written.policy ?? proxy.policy).slice(name)!, caller);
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
      await documents.write((present) => {
        const data = present.has(name) ? editable(present.get(name)!) : {};
        const rules = Array.isArray(data.flowspace) ? (data.flowspace as Rule[]) : [];
        const flowspace = rules.filter((rule) => !contains(address, addressOf(rule)));
        const wider = flowspace.map(addressOf).find((other) => contains(other, address));
        if (wider)
          throw new ApiError(409, `${address.text} is in ${name} as a part of ${wider.text}; opt that out`);
        if (flowspace.length === rules.length)
          throw new ApiError(404, `${address.text} is not opted in to ${name}`);
        return [{ name, content: { ...data, flowspace } }];
      });
    },
  });
}

function takesEffect(policy: Policy, name: string, allow: object): boolean {
  const { cubes } = parseMatch(allow);
  const switches = policy.slice(name)?.topology.map((part) => part.switch) ?? [];
  return switches.some((dpid) => cubes.some((cube) => policy.on(dpid).ownsSome(name, cube)));
}
