/** What a port's config bits let in. BPDUs have a bit of their own, so that a blocked port still hears its neighbour. */
import { Match, PortConfig } from '@flowprism/openflow';

export const BPDUS = Match.ALL.with('eth_dst', 0x0180c2000000);

export function receives(config: number, bpdu: boolean): boolean {
  return (config & (PortConfig.PORT_DOWN | (bpdu ? PortConfig.NO_RECV_STP : PortConfig.NO_RECV))) === 0;
}
