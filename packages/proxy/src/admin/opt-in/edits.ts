/** An opt-in is an ordinary flowspace rule, named `opt-in ADDRESS`, so the slice file stays the whole truth. */
import { parseMatch } from '@flowprism/policy';
import type { Policy } from '@flowprism/policy';
import type { OptInSettings } from '../../runtime/policy/opt-in-section.ts';
import { contains, parseHostAddress } from '../access/addresses.ts';
import type { HostAddress } from '../access/addresses.ts';
import type { Caller } from '../access/token-store.ts';
import { editable } from '../documents/draft.ts';
import { defineEdit } from '../documents/edit.ts';
import { ApiError } from '../http/api-error.ts';

type Rule = Readonly<Record<string, unknown>>;

interface Request {
  readonly slice: string;
  readonly caller: Caller;
  readonly address: HostAddress;
}

const NAME = 'opt-in ';
const MAX_PER_USER = 64;

export const addressOf = ({ name }: { readonly name?: unknown }) =>
  typeof name === 'string' && name.startsWith(NAME) ? parseHostAddress(name.slice(NAME.length)) : undefined;

export const mayUse = (caller: Caller, address: HostAddress | undefined) =>
  address !== undefined &&
  (caller.role !== 'user' ||
    (caller.addresses ?? []).some((own) => contains(parseHostAddress(own), address)));

export function closed(name: string): never {
  throw new ApiError(404, `there is no slice ${name} that accepts opt-in`);
}

export const OPT_IN = defineEdit('opt in', (draft, { slice: name, caller, address }: Request) => {
  const data = editable(draft.present.get(name) ?? closed(name));
  const allow = { ...((data.opt_in ?? closed(name)) as OptInSettings).match, [address.key]: address.text };
  const rules = Array.isArray(data.flowspace) ? (data.flowspace as Rule[]) : [];
  const addresses = rules.map(addressOf);
  const isIn = addresses.some((other) => contains(other, address));
  if (
    !isIn &&
    caller.role === 'user' &&
    addresses.filter((each) => mayUse(caller, each)).length >= MAX_PER_USER
  )
    throw new ApiError(
      409,
      `a user may have ${MAX_PER_USER} addresses in one slice; opt in a prefix instead`,
    );
  // After the slice's own rules, so that its denials hold, but before a closing catch-all.
  const place = rules.findLastIndex((rule) => (rule.deny ?? rule['read-only']) !== 'all') + 1;
  const content = { ...data, flowspace: rules.toSpliced(place, 0, { name: NAME + address.text, allow }) };
  const { policy } = draft.apply(isIn ? [] : [{ name, content }]);
  if (policy && !takesEffect(policy, name, allow))
    throw new ApiError(
      409,
      `${name} would get none of that traffic: it denies it, or a slice of higher priority has it`,
    );
});

export const OPT_OUT = defineEdit('opt out', (draft, { slice: name, address }: Request) => {
  const document = draft.present.get(name);
  const data = document ? editable(document) : {};
  const rules = Array.isArray(data.flowspace) ? (data.flowspace as Rule[]) : [];
  const flowspace = rules.filter((rule) => !contains(address, addressOf(rule)));
  const wider = flowspace.map(addressOf).find((other) => contains(other, address));
  if (wider)
    throw new ApiError(409, `${address.text} is in ${name} as a part of ${wider.text}; opt that out`);
  if (flowspace.length === rules.length)
    throw new ApiError(404, `${address.text} is not opted in to ${name}`);
  draft.apply([{ name, content: { ...data, flowspace } }]);
});

function takesEffect(policy: Policy, name: string, allow: object): boolean {
  const { cubes } = parseMatch(allow);
  const switches = policy.slice(name)?.topology.map((part) => part.switch) ?? [];
  return switches.some((dpid) => cubes.some((cube) => policy.on(dpid).ownsSome(name, cube)));
}
