import { Socket } from 'node:net';
import { NO_DATA } from '@flowprism/openflow';
import type { Session } from '../../../runtime/sessions/session.ts';

/** A switch with more requests than this to work through may be slow to answer an echo. */
const BUSY_REQUESTS = 256;

/**
 * Notices that the way to a switch is cut as soon as a lease would, where a lone proxy can afford to wait.
 * Silence alone does not show that, since the switch may only be slow, and then another node would fare no
 * better. It takes a witness: a node that has had two answers in a row while this one waited for its echo.
 */
export class Pulse {
  readonly #session: Session;
  #bytesRead = 0;
  /** Counted in ticks and not in time, so that a pause of this process is not blamed on the switch. */
  #silent = 0;
  /** About the present silence. */
  #inquiry: { witness?: string } | undefined;

  constructor(session: Session) {
    this.#session = session;
  }

  /** Returns a witness, once the switch has also said nothing for `limit` ticks. `ask` looks for one. */
  tick(limit: number, ask: () => Promise<string>): string | undefined {
    const { channel, datapath, ready } = this.#session;
    if (!ready || !datapath || !(channel.stream instanceof Socket)) return undefined;
    const { bytesRead } = channel.stream;
    if (bytesRead !== this.#bytesRead) [this.#silent, this.#inquiry] = [0, undefined];
    else this.#silent++;
    this.#bytesRead = bytesRead;
    const echoAt = Math.floor(limit / 2) - 1;
    if (this.#silent === echoAt) channel.outbox.send({ type: 'echoRequest', xid: 0, data: NO_DATA });
    if (this.#silent > echoAt + 1 && !this.#inquiry) this.#inquire(ask);
    if (this.#silent < limit) return undefined;
    const all = [
      datapath.transactions(0),
      ...[...datapath.slices.values()].map((slice) => slice.transactions),
    ];
    const busy = all.reduce((sum, each) => sum + each.unconfirmed, 0) > BUSY_REQUESTS;
    return busy ? undefined : this.#inquiry?.witness;
  }

  #inquire(ask: () => Promise<string>): void {
    const inquiry: { witness?: string } = (this.#inquiry = {});
    ask().then(
      (witness) => (inquiry.witness = witness),
      () => this.#inquiry === inquiry && (this.#inquiry = undefined),
    );
  }
}
