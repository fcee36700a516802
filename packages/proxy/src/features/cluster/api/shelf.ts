import { setTimeout as sleep } from 'node:timers/promises';
import { notLoaded } from '../../../admin/documents/shelf.ts';
import type { Shelf, Writes } from '../../../admin/documents/shelf.ts';
import type { Membership } from '../membership.ts';
import type { EtcdSource } from '../records/etcd-source.ts';
import { Keys } from '../records/keys.ts';
import { CHANGE_RECORD, READ_RECORD } from '../records/record-jobs.ts';
import type { Original } from '../records/record-jobs.ts';

/** Nodes that collide wait up to this long, so that they do not collide again. */
const BACKOFF_MS = 30;

/** The slice files of a cluster, for the admin API. */
export class EtcdShelf implements Shelf {
  readonly folder = '';
  readonly #membership: Membership;
  readonly #source: EtcdSource;

  constructor(membership: Membership, source: EtcdSource) {
    this.#membership = membership;
    this.#source = source;
  }

  /** It shows what another node has just stored; and while etcd is away, what this node last saw. */
  async read() {
    const { etcd, mirror, held } = this.#membership;
    if (held) await mirror.reaches((await etcd.get(Keys.POLICY).catch(() => undefined))?.revision);
    const revision = String(this.#revision);
    return { files: await this.#source.thread.run(READ_RECORD, this.#original()), revision };
  }

  async commit(writes: Writes, revision: string): Promise<boolean> {
    const [source, expected] = [this.#source, this.#revision];
    if (revision !== String(expected)) return false;
    const value = await source.thread.run(
      CHANGE_RECORD,
      { original: this.#original(), writes },
      { given: writes.values() },
    );
    if (await this.#membership.write({ key: Keys.POLICY, value, expect: { [Keys.POLICY]: expected } })) {
      const outcome = await source.loading;
      if (outcome instanceof Error) throw notLoaded(outcome.message);
      return true;
    }
    await sleep(Math.random() * BACKOFF_MS);
    return false;
  }

  get #revision(): number {
    return this.#membership.mirror.get(Keys.POLICY)?.revision ?? 0;
  }

  /** If etcd has lost the policy, the next change stores it again whole. */
  #original(): Original {
    const { policy, sliceIds } = this.#source;
    const value = this.#membership.mirror.get(Keys.POLICY)?.value;
    return value ?? { files: new Map(policy.sources.map(({ file, bytes }) => [file, bytes])), sliceIds };
  }
}
