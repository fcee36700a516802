import { parseIpv4 } from '@flowprism/openflow';
import { jsonPieces, LongString } from '../../admin/json/write.ts';
import { mapInTurns } from '../../admin/turns.ts';
import type { FlowVisorModel } from './import/model.ts';
import { formatFvDpid } from './import/values.ts';
import { wildcardsOf } from './import/wildcards.ts';

/** A config.json of the slices that have a controller to dial, and of the rules that FlowVisor could hold. */
export async function savedConfig({ slices, rules }: FlowVisorModel): Promise<LongString> {
  const signed = (prefix?: string) =>
    prefix === undefined ? undefined : parseIpv4(prefix.split('/')[0]!)! | 0;
  const dialled = [...slices.values()].filter(({ host }) => host !== '');
  const config = {
    Slice: dialled.map((slice) => ({
      name: slice.name,
      controller_hostname: slice.host,
      controller_port: slice.port,
      contact_email: slice.contact,
      admin_status: slice.enabled,
      drop_policy: slice.dropPolicy,
      lldp_spam: slice.receivesLldp,
      max_flow_rules: slice.flowLimit,
    })),
    FlowSpaceRule: await mapInTurns(rules, ({ id, name, dpid, priority, match, actions }) => ({
      id,
      name,
      dpid: formatFvDpid(dpid),
      priority,
      ...match,
      nw_src: signed(match.nw_src),
      nw_dst: signed(match.nw_dst),
      wildcards: wildcardsOf(match),
      slice_action: actions.map(({ slice, permission }) => ({ [slice]: permission })),
    })),
  };
  return new LongString(jsonPieces(config, '  '));
}
