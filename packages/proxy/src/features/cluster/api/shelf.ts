import { setTimeout as sleep } from 'node:timers/promises';
import type { Shelf } from '../../../admin/documents/shelf.ts';
import type { Membership } from '../membership.ts';
import type { EtcdSource } from '../records/etcd-source.ts';
import { Keys } from '../records/keys.ts';
import { readPolicyRecord, sourcesOf, writePolicyRecord } from '../records/policy-record.ts';

/** Nodes that collide wait up to this long, so that they do not collide again. */
const BACKOFF_MS = 30;

/** The slice files of a cluster, for the admin API. */
export class EtcdShelf implements Shelf {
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
    return { files: sourcesOf(this.#record().files), revision: String(this.#revision) };
  }

  async commit(changes: ReadonlyMap<string, Buffer | undefined>, revision: string): Promise<boolean> {
    if (revision !== String(this.#revision)) return false;
    const record = this.#record();
    const files = new Map(record.files);
    for (const [name, bytes] of changes) {
      if (bytes) files.set(name, bytes);
      else files.delete(name);
    }
    const value = writePolicyRecord(files, record.sliceIds, this.#source.policy);
    if (await this.#membership.write({ key: Keys.POLICY, value, expect: { [Keys.POLICY]: this.#revision } }))
      return true;
    await sleep(Math.random() * BACKOFF_MS);
    return false;
  }

  fileFor(slice: string): string {
    return `${slice}.yaml`;
  }

  get #revision(): number {
    return this.#membership.mirror.get(Keys.POLICY)?.revision ?? 0;
  }

  /** If etcd has lost the policy, the next change stores it again whole. */
  #record() {
    const entry = this.#membership.mirror.get(Keys.POLICY);
    return entry && this.#source.faults.length > 0 ? readPolicyRecord(entry.value) : this.#source.record;
  }
}
