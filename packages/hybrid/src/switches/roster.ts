import type { Dpid } from '@flowprism/policy';
import type { Channel } from './channel.ts';

/** Paths leave a switch that has been away this long. The tree keeps it longer, as it may still be forwarding. */
const LOST_AFTER_MS = 2000;
const FORGET_AFTER_MS = 30_000;

/** The switches of the slice, connected or lately so. */
export class Roster {
  readonly connected = new Map<Dpid, Channel>();
  readonly lost = new Set<Dpid>();
  private readonly away = new Map<Dpid, number>();

  get all(): Dpid[] {
    return [...this.connected.keys(), ...this.away.keys()];
  }

  arrive(channel: Channel): void {
    this.connected.set(channel.dpid, channel);
    this.away.delete(channel.dpid);
    this.lost.delete(channel.dpid);
  }

  depart(dpid: Dpid, now: number): void {
    this.connected.delete(dpid);
    this.away.set(dpid, now);
  }

  /** The switches that are newly lost, and those that are now forgotten. One that is `returning` is only slow. */
  tick(now: number, returning: (dpid: Dpid) => boolean): { lost: Dpid[]; forgotten: Dpid[] } {
    const awayFor = (ms: number) =>
      [...this.away].flatMap(([dpid, since]) => (now - since >= ms && !returning(dpid) ? dpid : []));
    const lost = awayFor(LOST_AFTER_MS).filter((dpid) => !this.lost.has(dpid));
    const forgotten = awayFor(FORGET_AFTER_MS);
    for (const dpid of lost) this.lost.add(dpid);
    for (const dpid of forgotten) {
      this.away.delete(dpid);
      this.lost.delete(dpid);
    }
    return { lost, forgotten };
  }
}
