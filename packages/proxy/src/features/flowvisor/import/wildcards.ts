/** OpenFlow 1.0's ofp_flow_wildcards, which FlowVisor keeps beside each match. */
import type { FvMatch } from './values.ts';

/** The bit for each field, and for addresses where their count of wild bits starts. */
export const WILD_BITS = {
  in_port: 0,
  dl_vlan: 1,
  dl_src: 2,
  dl_dst: 3,
  dl_type: 4,
  nw_proto: 5,
  tp_src: 6,
  tp_dst: 7,
  dl_vpcp: 20,
  nw_tos: 21,
};
export const WILD_COUNTS = { nw_src: 8, nw_dst: 14 };

export function wildcardsOf(match: FvMatch): number {
  let wildcards = 0;
  for (const [name, bit] of Object.entries(WILD_BITS)) if (!(name in match)) wildcards |= 1 << bit;
  for (const name of ['nw_src', 'nw_dst'] as const) {
    const wild = match[name] === undefined ? 63 : 32 - Number(match[name].split('/')[1] ?? 32);
    wildcards |= wild << WILD_COUNTS[name];
  }
  return wildcards;
}
