import type { Etcd3, IWatchRequest, IWatchResponse } from 'etcd3';
import { now } from '../../../engine/time.ts';
import type { Entry, Etcd } from './etcd.ts';
import { openStream } from './stream.ts';
import type { Stream } from './stream.ts';

const CHECK_MS = 200;
const CATCH_UP_MS = 3_000;

type Listener = (name: string, entry: Entry | undefined) => void;

/** This node's copy of the cluster's keys. While etcd is away it keeps what it last saw. */
export class Mirror {
  revision = 0;
  readonly #etcd: Etcd;
  readonly #listeners: { prefix: string; listener: Listener }[] = [];
  readonly #waiting = new Set<{ revision: number; until: number; resolve: () => void }>();
  #entries = new Map<string, Entry>();
  #watch: { client: Etcd3; stream: Stream<IWatchRequest> } | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** The history since `revision` is gone: it was compacted, or etcd was restored from a backup. */
  #adrift = false;
  #loading = false;
  #closed = false;

  constructor(etcd: Etcd) {
    this.#etcd = etcd;
  }

  async start(): Promise<void> {
    await this.#load();
    this.#timer = setInterval(() => this.#check(), CHECK_MS);
  }

  get(key: string): Entry | undefined {
    return this.#entries.get(key);
  }

  /** Tells of the keys under `prefix`, now and at each change, by the rest of their names. */
  follow(prefix: string, listener: Listener): void {
    this.#listeners.push({ prefix, listener });
    for (const [key, entry] of this.#entries)
      if (key.startsWith(prefix)) listener(key.slice(prefix.length), entry);
  }

  /** Settles when a write of this revision shows here, or when that takes too long. */
  async reaches(revision: number | undefined): Promise<void> {
    if (revision === undefined || revision <= this.revision || this.#closed) return;
    await new Promise<void>((resolve) =>
      this.#waiting.add({ revision, until: now() + CATCH_UP_MS, resolve }),
    );
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    this.#watch?.stream.close();
    this.#wake();
  }

  /** A member that is cut off from the others keeps its watches open and silent, so the watch follows `member`. */
  #check(): void {
    this.#wake();
    if (this.#loading || this.#watch?.client === this.#etcd.member.client) return;
    if (!this.#adrift) return this.#resume();
    this.#loading = true;
    void this.#load()
      .catch(() => {})
      .finally(() => (this.#loading = false));
  }

  async #load(): Promise<void> {
    const { entries, revision } = await this.#etcd.list();
    if (this.#closed) return;
    const before = this.#entries;
    this.#entries = entries;
    this.revision = revision;
    for (const key of before.keys()) if (!entries.has(key)) this.#tell(key, undefined);
    for (const [key, entry] of entries) {
      const old = before.get(key);
      if (old?.revision !== entry.revision || !old.value.equals(entry.value)) this.#tell(key, entry);
    }
    this.#adrift = false;
    this.#resume();
    this.#wake();
  }

  #resume(): void {
    this.#watch?.stream.close();
    const { client } = this.#etcd.member;
    const stream = openStream(client.watchClient.watch(), this.#receive, () => (this.#watch = undefined));
    stream.write({ create_request: { ...this.#etcd.range(), start_revision: this.revision + 1 } });
    this.#watch = { client, stream };
  }

  readonly #receive = ({ events, created, canceled, header }: IWatchResponse): void => {
    if (canceled || (created && Number(header.revision) < this.revision)) {
      this.#adrift = true;
      this.#watch?.stream.close();
      this.#watch = undefined;
    }
    for (const { type, kv } of events) {
      const [key, entry] = this.#etcd.read(kv);
      this.revision = entry.revision;
      if (type === 'Put') this.#entries.set(key, entry);
      else this.#entries.delete(key);
      this.#tell(key, this.#entries.get(key));
    }
    this.#wake();
  };

  #tell(key: string, entry: Entry | undefined): void {
    for (const { prefix, listener } of this.#listeners)
      if (key.startsWith(prefix)) listener(key.slice(prefix.length), entry);
  }

  #wake(): void {
    const time = now();
    for (const waiter of this.#waiting) {
      if (waiter.revision > this.revision && waiter.until > time && !this.#closed) continue;
      this.#waiting.delete(waiter);
      waiter.resolve();
    }
  }
}
