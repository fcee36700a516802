import { parseMatch } from '@flowprism/policy';
import type { EntryView } from '../../admin/view/view.ts';
import { formatFvDpid } from './import/values.ts';

export const MAX_FLOWS = 10_000;

/** A flow with the keys that FlowVisor gives it. */
export function flowMap(dpid: string, { match, actions, priority, cookie, table }: EntryView) {
  const flow = { dpid: formatFvDpid(dpid), match: fieldsOf(match), actionsList: actions };
  return { ...flow, priority: String(priority), cookie: BigInt(cookie).toString(), table };
}

/** From the syntax of `ovs-ofctl`, whose names are FlowVisor's, but for its protocol words. */
function fieldsOf(match: string): Record<string, unknown> {
  const fields: Record<string, unknown> = {};
  for (const [name = '', value] of match.split(',').map((part) => part.split('='))) {
    if (value !== undefined) {
      fields[name] = /^(?:\d{1,15}|0x[\da-f]{1,12})$/.test(value) ? Number(value) : value;
    } else {
      const [cube] = parseMatch(name).cubes;
      Object.assign(fields, { dl_type: cube!.exact('eth_type'), nw_proto: cube!.exact('ip_proto') });
    }
  }
  return fields;
}
