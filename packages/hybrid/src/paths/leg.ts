import type { Match } from '@flowprism/openflow';
import { portId } from '../switches/ports.ts';
import type { Traffic } from './isolation.ts';
import type { Hop } from './resolve.ts';

/** One direction of a path, within one broadcast domain. Either end may be a router. */
export interface Leg extends Traffic {
  /** The addresses in its packets. */
  readonly from: number;
  readonly to: number;
  readonly hops: readonly Hop[];
  /** Undefined for all traffic. */
  readonly flows?: readonly Match[];
  readonly steer: 'rewrite' | 'arp';
  readonly label: 'path' | 'pair' | 'tree';
  /** Nothing stops the target's own ARP from reaching the source. */
  readonly exposed: boolean;
  /** The way for the packets that ARP draws in but `flows` leaves out. */
  readonly remainder?: readonly Hop[];
  /** Those of them that the controller must hear of. They no longer meet the plain rules that tell it. */
  readonly watched: readonly Match[];
}

export const inPort = (hop: Hop) => portId(hop.switch, hop.in);
export const outPort = (hop: Hop) => portId(hop.switch, hop.out);
