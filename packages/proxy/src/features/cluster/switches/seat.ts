import type { Dpid } from '@flowprism/policy';
import type { Session } from '../../../runtime/sessions/session.ts';
import { now } from '../../../engine/time.ts';
import type { Millis } from '../../../engine/time.ts';
import { Fence } from './fence.ts';
import { Pulse } from './pulse.ts';

/** One switch's connection to this node, which either serves it or stands by. It never goes back to standing by. */
export class Seat {
  readonly dpid: Dpid;
  readonly session: Session;
  readonly fence: Fence;
  readonly pulse: Pulse;
  readonly connectedAt = now();
  /** Settles when the connection has ended. */
  readonly ended: Promise<void>;
  open = true;
  /** The revision of this node's claim; 0 while it stands by. */
  term = 0;
  servedAt: Millis = Infinity;
  /** Since when nobody has been serving the switch. */
  vacantAt: Millis | undefined;
  /** The serving node whose switch this one has been found to be, or is being compared with. */
  comparedWith: string | undefined;
  /** While the first comparison is under way, the switch is not offered to the cluster. */
  screening: 'not yet' | 'under way' | 'over' = 'not yet';
  #markEnded = () => {};

  constructor(session: Session, held: () => boolean, fenced: (seat: Seat) => void) {
    this.dpid = session.dpid!;
    this.session = session;
    this.fence = new Fence(session, held, () => fenced(this));
    this.pulse = new Pulse(session);
    this.ended = new Promise((resolve) => (this.#markEnded = resolve));
  }

  /** The switch dials again, and this node then stands by. */
  hangUp(reason: string): void {
    this.session.channel.close(reason);
  }

  end(): void {
    this.open = false;
    this.fence.close();
    this.#markEnded();
  }
}
