import { randomInt } from 'node:crypto';
import type { Etcd3, ICompare, IKeyValue, IRequestOp, ITxnRequest } from 'etcd3';
import { Unavailable } from '../../../runtime/state/unavailable.ts';
import { now } from '../../../engine/time.ts';
import type { EtcdSettings } from '../settings.ts';
import { Member } from './member.ts';

/** Everything under this prefix is of one layout. A release that changes the layout takes another. */
const LAYOUT = 'v1';
const READ_MS = 2_000;
const WRITE_MS = 5_000;
const PAGE_KEYS = 5_000;
/** A member that has fallen this far behind the others in answering is left. */
const LAGGING_MS = 900;

export interface Entry {
  readonly value: Buffer;
  /** Of its last change. */
  readonly revision: number;
  readonly lease: string;
}

/** Puts `value` at `key`, or with no value deletes the key, if each key of `expect` is at its revision (0: absent). */
export interface Change {
  readonly key: string;
  readonly value?: Buffer | string;
  readonly lease?: string;
  readonly expect?: Readonly<Record<string, number>>;
}

type Request<Result> = (client: Etcd3, options: { deadline: number }) => Promise<Result>;

/** The keys of one cluster, through whichever member of etcd answers. Every failure is an `Unavailable`. */
export class Etcd {
  readonly members: readonly Member[];
  readonly #root: string;
  #index: number;
  #closed = false;

  constructor(settings: EtcdSettings) {
    this.members = settings.urls.map((url) => new Member(url, settings));
    this.#root = `${settings.prefix.replace(/\/+$/, '')}/${LAYOUT}/`;
    this.#index = randomInt(this.members.length);
  }

  /** The member in use. It changes only when another is clearly better. */
  get member(): Member {
    this.members.forEach(({ heardAt }, index) => {
      if (heardAt > this.members[this.#index]!.heardAt + LAGGING_MS) this.#index = index;
    });
    return this.members[this.#index]!;
  }

  /** All of the cluster's keys that start with `prefix`, as etcd names a range. */
  range(prefix = ''): { key: Buffer; range_end: Buffer } {
    const key = this.#key(prefix);
    return { key, range_end: Buffer.concat([key, Buffer.from([0xff])]) };
  }

  read({ key, value, mod_revision, lease }: IKeyValue): [key: string, entry: Entry] {
    return [key.toString().slice(this.#root.length), { value, revision: Number(mod_revision), lease }];
  }

  async get(key: string): Promise<Entry | undefined> {
    const { kvs } = await this.ask((client, options) => client.kv.range({ key: this.#key(key) }, options));
    return kvs[0] && this.read(kvs[0])[1];
  }

  /** The keys under `prefix`, all as of one revision. */
  async list(prefix = ''): Promise<{ entries: Map<string, Entry>; revision: number }> {
    const entries = new Map<string, Entry>();
    const range = { ...this.range(prefix), limit: PAGE_KEYS, revision: 0 };
    for (;;) {
      const { kvs, more, header } = await this.ask((client, options) => client.kv.range(range, options));
      range.revision ||= Number(header.revision);
      for (const each of kvs) entries.set(...this.read(each));
      if (!more) return { entries, revision: range.revision };
      range.key = Buffer.concat([kvs.at(-1)!.key, Buffer.from([0])]);
    }
  }

  /** Each change stands alone. Returns the revision of each that was made; one that fails may still have been. */
  async write(changes: readonly Change[], timeoutMs = WRITE_MS): Promise<(number | undefined)[]> {
    const success = changes.map((change): IRequestOp => ({ request_txn: this.#transaction(change) }));
    const { header, responses } = await this.#once(
      (client, options) => client.kv.txn({ success }, options),
      timeoutMs,
    );
    return responses.map(({ response_txn }) =>
      response_txn.succeeded ? Number(header.revision) : undefined,
    );
  }

  /** For a request that may be repeated: each member gets a try. */
  async ask<Result>(request: Request<Result>): Promise<Result> {
    for (let left = this.members.length - 1; ; left--) {
      try {
        return await this.#once(request, READ_MS);
      } catch (error) {
        if (left === 0) throw error;
      }
    }
  }

  close(): void {
    this.#closed = true;
    for (const member of this.members) member.reset();
  }

  async #once<Result>(request: Request<Result>, timeoutMs: number): Promise<Result> {
    const { member } = this;
    try {
      if (this.#closed) throw new Error('this process is stopping');
      const result = await request(member.client, { deadline: Date.now() + timeoutMs });
      member.heardAt = now();
      return result;
    } catch (error) {
      member.heardAt = 0;
      if (this.members[this.#index] === member) this.#index = (this.#index + 1) % this.members.length;
      throw new Unavailable(`etcd at ${member.url} ${explain(error)}`, { cause: error });
    }
  }

  #key(key: string): Buffer {
    return Buffer.from(this.#root + key);
  }

  #transaction({ key, value, lease, expect = {} }: Change): ITxnRequest {
    const compare = Object.entries(expect).map(([name, mod_revision]): ICompare => ({
      key: this.#key(name),
      target: 'Mod',
      result: 'Equal',
      mod_revision,
    }));
    const operation: IRequestOp =
      value === undefined
        ? { request_delete_range: { key: this.#key(key) } }
        : { request_put: { key: this.#key(key), value: Buffer.from(value), lease } };
    return { compare, success: [operation] };
  }
}

function explain(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  if (/DEADLINE_EXCEEDED|timed out|no leader/.test(message))
    return 'does not answer: it is cut off or has no quorum';
  const refusal = /etcdserver: (.*)/.exec(message);
  if (refusal) return `refuses: ${refusal[1]}`;
  const cause = /Last error: (?:Error: )?(.*?)(?:\.? Resolution note.*| \(\d{4}-.*)?$/s.exec(message);
  return `cannot be reached: ${(cause?.[1] ?? message).trim()}`;
}
