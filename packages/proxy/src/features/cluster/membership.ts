import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Warnings } from '../../engine/warnings.ts';
import type { Logger } from '../../runtime/log.ts';
import { Unavailable } from '../../runtime/state/unavailable.ts';
import { now } from '../../engine/time.ts';
import { Backoff } from './backoff.ts';
import { Etcd } from './etcd/etcd.ts';
import type { Change } from './etcd/etcd.ts';
import { Lease } from './etcd/lease.ts';
import { Mirror } from './etcd/mirror.ts';
import { update, writeOnce } from './etcd/update.ts';
import { Directory } from './records/directory.ts';
import type { NodeRecord } from './records/directory.ts';
import { Keys } from './records/keys.ts';
import type { ClusterSettings } from './settings.ts';

/** How long a starting node waits for etcd, which may be starting too. */
const START_MS = 10_000;
const RETRY_MS = 250;
const UNRENEWED_SECONDS = 4;
/** A lease is stretched no further. */
const LONGEST_SECONDS = 32;

/** This node's place in the cluster: its lease, and its picture of the rest. */
export class Membership {
  readonly name: string;
  readonly etcd: Etcd;
  readonly mirror: Mirror;
  readonly directory = new Directory();
  /** Known to all nodes and to nobody else. Every other secret is derived from it. */
  secret: Buffer = randomBytes(32);
  readonly #settings: ClusterSettings;
  readonly #log: Logger;
  readonly #warnings: Warnings;
  readonly #expiries = new Backoff();
  /** The last lease whose expiry has been counted. */
  #mourned: Lease | undefined;
  #record: NodeRecord | undefined;
  #lease: Lease | undefined;
  #wasIn = true;
  #rejoining = false;
  #left = false;

  constructor(settings: ClusterSettings, log: Logger) {
    this.name = settings.node;
    this.etcd = new Etcd(settings.etcd);
    this.mirror = new Mirror(this.etcd);
    this.#settings = settings;
    this.#log = log;
    this.#warnings = new Warnings(log);
    this.mirror.follow('', (key, entry) => this.directory.apply(key, entry));
  }

  /** Whether this node's claims are certain to stand. Without that it starts nothing new. */
  get held(): boolean {
    return this.#lease?.held ?? false;
  }

  /** Set once `join` has settled. */
  get lease(): Lease {
    return this.#lease!;
  }

  /** Reads the cluster's keys, and founds the cluster if there is none. */
  async connect(): Promise<void> {
    await this.#patiently(async () => {
      this.secret = await this.#agreeSecret();
      await this.mirror.start();
    });
  }

  async join(record: NodeRecord): Promise<void> {
    this.#record = record;
    await this.#patiently(() => this.#register());
  }

  /** Settles when the change shows on this node; with false if its condition did not hold. */
  async write(change: Change): Promise<boolean> {
    if (!this.held) {
      throw new Unavailable(
        `node ${this.name} cannot reach etcd, or etcd has no quorum; nothing was changed, and forwarding goes on`,
      );
    }
    const revision = await writeOnce(this.etcd, change);
    await this.mirror.reaches(revision);
    return revision !== undefined;
  }

  tick(): void {
    const { held } = this;
    if (held && !this.#wasIn) this.#log.info('etcd is back');
    if (!held && this.#wasIn)
      this.#log.warn(
        'lost touch with etcd: forwarding goes on, but no slice can change and no switch can move',
      );
    this.#wasIn = held;
    if (!this.lease.expired || this.#rejoining || this.#left) return;
    this.#rejoining = true;
    if (this.#mourned !== this.lease) this.#expiries.ranOut();
    this.#mourned = this.lease;
    this.#warnings.warn('expired', {}, "this node's lease has expired; joining the cluster again");
    void this.#rejoin()
      .catch(({ message: cause }: Error) =>
        this.#warnings.warn('rejoin', { cause }, 'cannot join the cluster'),
      )
      .finally(() => (this.#rejoining = false));
  }

  async leave(): Promise<void> {
    this.#left = true;
    this.mirror.close();
    await this.#lease?.revoke();
    this.etcd.close();
  }

  async #rejoin(): Promise<void> {
    if (!(await this.#agreeSecret()).equals(this.secret))
      throw new Error('etcd now holds another cluster; restart this node');
    await this.#register();
  }

  async #agreeSecret(): Promise<Buffer> {
    let secret = this.secret;
    await update(this.etcd, Keys.SECRET, (old) => {
      if (old) secret = Buffer.from(old.toString(), 'hex');
      return old ?? Buffer.from(secret.toString('hex'));
    });
    return secret;
  }

  async #register(): Promise<void> {
    const key = Keys.NODES + this.name;
    const { leaseSeconds } = this.#settings;
    // Were a starved node to keep its short lease, its switches would move away and back without end.
    const seconds = Math.min(leaseSeconds * this.#expiries.factor(), Math.max(leaseSeconds, LONGEST_SECONDS));
    if (seconds > leaseSeconds)
      this.#log.warn(
        { seconds },
        'the lease keeps expiring, so this node takes a longer one; it or etcd is too slow',
      );
    const lease = await Lease.grant(this.etcd, seconds);
    const change = { key, value: JSON.stringify(this.#record), lease: lease.id, expect: { [key]: 0 } };
    const until = now() + 2 * lease.ttl + 2000;
    const mayComeFree = async () => now() < until || (await this.#lapsing(key));
    try {
      // After a crash the name stays taken until the old lease expires.
      for (; !this.#left && (await mayComeFree()); await sleep(RETRY_MS)) {
        const [revision] = await this.etcd.write([change]);
        if (!revision) continue;
        await this.mirror.reaches(revision);
        if (this.#left) break;
        this.#lease = lease;
        return;
      }
      throw new Error(`another node is running as ${this.name}; choose another name with --node`);
    } catch (error) {
      await lease.revoke();
      throw error;
    }
  }

  /** Whether nobody renews the lease of this key, which may be longer than the settings say. */
  async #lapsing(key: string): Promise<boolean> {
    const entry = await this.etcd.get(key);
    if (!entry) return true;
    const { TTL, grantedTTL } = await this.etcd.ask((client, options) =>
      client.leaseClient.leaseTimeToLive({ ID: entry.lease }, options),
    );
    return entry.lease !== '0' && (Number(TTL) < 0 || Number(grantedTTL) - Number(TTL) > UNRENEWED_SECONDS);
  }

  async #patiently(work: () => Promise<void>): Promise<void> {
    for (const until = now() + START_MS; ; await sleep(RETRY_MS)) {
      try {
        return await work();
      } catch (error) {
        if (!(error instanceof Unavailable)) throw error;
        const { message } = error.cause instanceof Unavailable ? error.cause : error;
        if (now() > until)
          throw new Error(`cannot join the cluster: ${message}; check --etcd`, { cause: error });
        this.#warnings.warn('start', { cause: message }, 'waiting for etcd');
      }
    }
  }
}
