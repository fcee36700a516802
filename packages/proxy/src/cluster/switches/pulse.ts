import { Socket } from 'node:net';
import { NO_DATA } from '@flowprism/openflow';
import type { Session } from '../../sessions/session.ts';

/** A switch with more requests than this to work through may be slow to answer an echo. */
const BUSY_REQUESTS = 256;

/** Notices that a switch has gone silent as soon as a lease would, where a lone proxy can afford to wait. */
export class Pulse {
  readonly #session: Session;
  #bytesRead = 0;
  /** Counted in ticks and not in time, so that a pause of this process is not blamed on the switch. */
  #silent = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  /** Returns false when the switch has said nothing for more than `limit` ticks. */
  tick(limit: number): boolean {
    const { channel, datapath, ready } = this.#session;
    if (!ready || !datapath || !(channel.stream instanceof Socket)) return true;
    const { bytesRead } = channel.stream;
    this.#silent = bytesRead === this.#bytesRead ? this.#silent + 1 : 0;
    this.#bytesRead = bytesRead;
    if (this.#silent === Math.floor(limit / 2) - 1)
      channel.outbox.send({ type: 'echoRequest', xid: 0, data: NO_DATA });
    if (this.#silent < limit) return true;
    const lanes = [datapath.lane(0), ...[...datapath.slices.values()].map((slice) => slice.lane)];
    return lanes.reduce((sum, lane) => sum + lane.unconfirmed, 0) > BUSY_REQUESTS;
  }
}
