import type { ILeaseKeepAliveRequest } from 'etcd3';
import { now } from '../../../engine/time.ts';
import type { Millis } from '../../../engine/time.ts';
import type { Etcd } from './etcd.ts';
import type { Member } from './member.ts';
import { openStream } from './stream.ts';
import type { Stream } from './stream.ts';

const RENEW_MS = 500;
/** Counted in rounds and not in time, so that a pause of this process is not blamed on a member. */
const SILENT_ROUNDS = 8;
/** For clocks that run at different rates, and for a write that is already on its way. */
const MARGIN_MS = 250;

interface Renewal {
  readonly stream: Stream<ILeaseKeepAliveRequest>;
  sentAt: Millis | undefined;
  rounds: number;
}

/**
 * One etcd lease. It is renewed through every member at once: losing one then costs no time, and the
 * answers show which members are in touch with the leader.
 */
export class Lease {
  readonly id: string;
  /** etcd may grant more than was asked. */
  readonly ttl: Millis;
  /** etcd has said so. */
  expired = false;
  readonly #etcd: Etcd;
  readonly #renewals = new Map<Member, Renewal>();
  readonly #timer: NodeJS.Timeout;
  #renewedAt: Millis;

  static async grant(etcd: Etcd, seconds: number): Promise<Lease> {
    const askedAt = now();
    const granted = await etcd.ask((client, options) =>
      client.leaseClient.leaseGrant({ TTL: seconds }, options),
    );
    return new Lease(etcd, granted.ID, 1000 * Number(granted.TTL), askedAt);
  }

  private constructor(etcd: Etcd, id: string, ttl: Millis, askedAt: Millis) {
    this.#etcd = etcd;
    this.id = id;
    this.ttl = ttl;
    this.#renewedAt = askedAt;
    this.#timer = setInterval(this.#renew, RENEW_MS);
    this.#renew();
  }

  /** True only while it is certain that etcd has not let it expire: time is counted from the asking. */
  get held(): boolean {
    return !this.expired && now() < this.#renewedAt + this.ttl - MARGIN_MS;
  }

  /** Stops renewing. */
  abandon(): void {
    this.expired = true;
    clearInterval(this.#timer);
    for (const { stream } of this.#renewals.values()) stream.close();
    this.#renewals.clear();
  }

  /** Deletes its keys now if etcd can be told; otherwise they go when it expires. */
  async revoke(): Promise<void> {
    const { held, id } = this;
    this.abandon();
    if (!held) return;
    const { leaseClient } = this.#etcd.member.client;
    await leaseClient.leaseRevoke({ ID: id }, { deadline: Date.now() + 1000 }).catch(() => {});
  }

  readonly #renew = (): void => {
    for (const member of this.#etcd.members) {
      const renewal = this.#renewals.get(member) ?? this.#open(member);
      if (renewal.sentAt === undefined) {
        renewal.sentAt = now();
        renewal.rounds = 0;
        renewal.stream.write({ ID: this.id });
      } else if (++renewal.rounds >= Math.max(SILENT_ROUNDS, this.ttl / RENEW_MS)) {
        renewal.stream.close();
        this.#renewals.delete(member);
        member.reset();
      }
    }
  };

  #open(member: Member): Renewal {
    const stream = openStream(
      member.client.leaseClient.leaseKeepAlive(),
      ({ TTL }) => {
        member.heardAt = now();
        if (Number(TTL) <= 0) return this.abandon();
        this.#renewedAt = Math.max(this.#renewedAt, renewal.sentAt ?? 0);
        renewal.sentAt = undefined;
      },
      () => {
        this.#renewals.delete(member);
        member.heardAt = 0;
      },
    );
    const renewal: Renewal = { stream, sentAt: undefined, rounds: 0 };
    this.#renewals.set(member, renewal);
    return renewal;
  }
}
