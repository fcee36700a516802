import { NO_DATA } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { SwitchFacts } from '../../engine/datapath/facts.ts';
import { LIMITS } from '../../engine/limits.ts';
import { now } from '../../engine/time.ts';
import type { Millis } from '../../engine/time.ts';
import type { Alarms } from './alarms.ts';
import type { Session } from './session.ts';

/** What the proxy does with the sessions that have a datapath id. */
export interface Holders {
  get(dpid: Dpid): Session | undefined;
  admit(session: Session, dpid: Dpid): void;
}

interface Challenge {
  readonly holder: Session;
  readonly askedAt: Millis;
  left: Millis;
}

/** A flowprism's virtual switch ends its software description like this. */
const ANY_MARK = /\(proxy [0-9a-f]+\)$/;

/**
 * Decides between connections that claim one datapath id. The one that has it is sent an echo request, and keeps
 * it by answering. The new one is written nothing meanwhile, and takes over when the old one ends or stays silent.
 */
export class Duplicates {
  readonly #holders: Holders;
  readonly #alarms: Alarms;
  readonly #mark: string;
  readonly #challenges = new Map<Session, Challenge>();
  #tickedAt = now();

  /** `mark` ends the software description of this proxy's own virtual switches. */
  constructor(holders: Holders, alarms: Alarms, mark: string) {
    this.#holders = holders;
    this.#alarms = alarms;
    this.#mark = mark;
  }

  claim(session: Session): void {
    const facts = session.facts!;
    const { dpid, description } = facts;
    const holder = this.#holders.get(dpid);
    if (description?.software.endsWith(this.#mark))
      return this.#refuseOwn(session, /^slice (.+)/.exec(description.datapath)?.[1]);
    if (!holder) return this.#holders.admit(session, dpid);
    // Another node answers the echoes for a router that it passes on, even for one that is gone.
    if (holder.vouchedFor) return this.#replace(holder, session);
    const held = holder.facts!;
    // However slow a real switch is, a slice of it that comes back through a second proxy is not it.
    if (isVirtual(facts) && held.description && !isVirtual(held)) return this.#refuse(holder, session);
    const left = mayBeSame(held, facts) ? LIMITS.reconnectMs : LIMITS.rivalMs;
    this.#challenges.set(session, { holder, askedAt: now(), left });
    holder.channel.outbox.send({ type: 'echoRequest', xid: 0, data: NO_DATA });
  }

  ended(session: Session): void {
    this.#challenges.delete(session);
  }

  tick(time: Millis): void {
    const passed = Math.min(time - this.#tickedAt, LIMITS.tickGapMs);
    this.#tickedAt = time;
    for (const [session, challenge] of [...this.#challenges]) {
      const { holder, askedAt } = challenge;
      const gone = this.#holders.get(session.dpid!) !== holder;
      // A channel that sends an echo of its own dates the silence from `idleBeforeEchoMs` ago.
      const answered = holder.channel.heardAt > Math.max(askedAt, time - LIMITS.idleBeforeEchoMs);
      challenge.left -= Math.min(passed, time - askedAt);
      if (!gone && !answered && challenge.left > 0) continue;
      this.#challenges.delete(session);
      if (gone) this.claim(session);
      else if (answered) this.#refuse(holder, session);
      else this.#replace(holder, session);
    }
  }

  #replace(holder: Session, session: Session): void {
    holder.channel.close('the switch connected again');
    this.#holders.admit(session, session.dpid!);
  }

  #refuse(holder: Session, session: Session): void {
    const [dpid, kept, refused] = [session.dpid!, holder.channel.peer, session.channel.peer];
    const message = `two switches have the datapath id ${dpid}: the one at ${kept} is kept, and the one at ${refused} is refused; give it an id of its own`;
    this.#alarms.raise({ kind: 'duplicate_dpid', dpid, message });
    session.channel.close('another connection has its datapath id');
  }

  #refuseOwn(session: Session, slice: string | undefined): void {
    const message = `the controller address of ${slice ? `slice ${slice}` : 'a slice'} leads to the proxy's own switch port; run the controller on another port, and name that`;
    this.#alarms.raise({ kind: 'own_connection', dpid: session.dpid!, slice, message });
    session.channel.close("it is the proxy's own connection to a controller");
  }
}

function isVirtual({ description }: SwitchFacts): boolean {
  return ANY_MARK.test(description?.software ?? '');
}

/** Two switches with one id rarely have a port address in common. */
function mayBeSame(old: SwitchFacts, fresh: SwitchFacts): boolean {
  const addresses = new Set(old.ports.map(({ mac }) => mac));
  return addresses.size === 0 || fresh.ports.some(({ mac }) => addresses.has(mac));
}
