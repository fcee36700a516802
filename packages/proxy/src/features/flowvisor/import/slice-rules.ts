/**
 * FlowVisor's rules as rules of slice files, and back. Each keeps, under `flowvisor`, the little that a slice
 * file would otherwise forget, so the files are the only store. A rule that only settles a tie is `derived`.
 */
import { formatHex } from '@flowprism/openflow';
import { parseDpid } from '@flowprism/policy';
import { READ, WRITE, permissionOf } from './model.ts';
import type { FvRule } from './model.ts';
import { FlowVisorError, formatFvDpid, parseFvMatch } from './values.ts';
import type { FvMatch } from './values.ts';

export type FileRule = Readonly<Record<string, unknown>>;

/** A rule as one slice gets it. A derived one makes the slice read-only. */
export interface Dealt {
  readonly rule: FvRule;
  readonly derived: boolean;
}

const LOCAL_PORT = 0xfffe;
const NO_VLAN = 0xffff;
const USUAL_PERMISSION = { allow: READ | WRITE, 'read-only': READ, deny: 0 };

function actionFor(permission: number): keyof typeof USUAL_PERMISSION {
  return permission & WRITE ? 'allow' : permission & READ ? 'read-only' : 'deny';
}

/** `slicePriority` is the one that rules have unless they say otherwise. */
export function writeRule({ rule, derived }: Dealt, slice: string, slicePriority: number): FileRule {
  const permission = permissionOf(rule, slice);
  const place = rule.actions.findIndex((action) => action.slice === slice);
  return withoutUndefined({
    [derived ? 'read-only' : actionFor(permission)]: matchOf(rule.match),
    switch: rule.dpid === 'all' ? undefined : formatFvDpid(rule.dpid),
    priority: derived || rule.priority === slicePriority ? undefined : rule.priority,
    name: rule.name?.slice(0, 200),
    flowvisor: derived ? 'derived' : { id: rule.id, permission, ...(place > 0 && { place }) },
  });
}

/** Undefined for a rule that FlowVisor did not make, or that has since become more than it could say. */
export function readRule(written: FileRule, slice: string, slicePriority: number) {
  const note = written.flowvisor as { id?: number; permission?: number; place?: number } | undefined;
  if (note?.id === undefined) return undefined;
  const { match: fields, ...rest } = describeRule(written, slice, slicePriority);
  const match = fvMatchOf(fields);
  if (!match) return undefined;
  // An edit of the rule's action overrides the note.
  const { permission = 0, place = 0 } = note;
  const actions = actionFor(permission) in written ? [{ slice, permission }] : rest.actions;
  const rule: FvRule = { ...rest, id: Number(note.id), match, actions };
  return { rule, place };
}

/** Any rule of a slice file in FlowVisor's terms, with its match as written. */
export function describeRule(written: FileRule, slice: string, slicePriority: number) {
  const [action, permission] = Object.entries(USUAL_PERMISSION).find(([key]) => key in written) ?? [
    'deny',
    0,
  ];
  return {
    name: written.name === undefined ? undefined : String(written.name),
    dpid: parseDpid(String(written.switch)) ?? 'all',
    priority: Number(written.priority ?? slicePriority),
    match: written[action],
    actions: [{ slice, permission }],
  };
}

export function matchOf({ in_port, dl_type, dl_vlan, dl_vpcp, ...rest }: FvMatch): 'all' | FileRule {
  // OpenFlow 1.0 reads these from IPv4 alone, where a slice file would add IPv6.
  const isIpv4 = [rest.nw_proto, rest.nw_tos, rest.tp_src, rest.tp_dst].some((value) => value !== undefined);
  const type = dl_type ?? (isIpv4 ? 0x0800 : undefined);
  const fields = withoutUndefined({
    in_port: in_port === LOCAL_PORT ? 'local' : in_port,
    dl_vlan: dl_vlan === NO_VLAN ? 'untagged' : dl_vlan,
    dl_vlan_pcp: dl_vpcp,
    dl_type: type === undefined ? undefined : formatHex(type, 4),
    ...rest,
  });
  return Object.keys(fields).length > 0 ? fields : 'all';
}

function fvMatchOf(written: unknown): FvMatch | undefined {
  if (written === 'all') return {};
  if (typeof written !== 'object' || written === null) return undefined;
  const fields: Record<string, unknown> = { ...written };
  if (Object.values(fields).some(Array.isArray)) return undefined;
  if (fields.in_port === 'local') fields.in_port = LOCAL_PORT;
  if (fields.dl_vlan === 'untagged') fields.dl_vlan = NO_VLAN;
  try {
    return parseFvMatch(fields);
  } catch (error) {
    if (error instanceof FlowVisorError) return undefined;
    throw error;
  }
}

export function withoutUndefined(object: object): Record<string, unknown> {
  return Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined));
}
