import type { PacketIn } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { Channel } from './switches/channel.ts';

/** A module that builds on the controller. Every hook is optional. */
export interface Extension {
  /** Its key in the snapshot, and its name for `controller.extension`. */
  readonly name: string;
  /** At the start and on each reload. Its own keys are in `slice.document.hybrid`. */
  configure?(slice: Slice): void;
  /** About every 25 ms. */
  tick?(now: number): void;
  /** Offered each connection after the handshake. True takes it: the controller then only closes it at the end. */
  claim?(channel: Channel): boolean;
  /** Offered each packet-in from a switch before the controller sees it. True consumes it. */
  packetIn?(channel: Channel, packet: PacketIn): boolean;
  /** `controller.topology` is a new one. */
  topologyChanged?(): void;
  /** Plain data for the console. */
  snapshot?(): unknown;
  close?(): void;
}
