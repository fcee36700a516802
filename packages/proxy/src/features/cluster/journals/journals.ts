import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Dpid } from '@flowprism/policy';
import { Warnings } from '../../../engine/warnings.ts';
import type { Logger } from '../../../runtime/log.ts';
import type { StateFolder } from '../../../runtime/state/state-folder.ts';
import type { Link } from '../peers/link.ts';
import type { Peers } from '../peers/peers.ts';
import type { Directory, OwnerRecord } from '../records/directory.ts';
import { Copy } from './copy.ts';
import { comparePositions, NOWHERE } from './position.ts';
import type { Position } from './position.ts';
import { ReplicatedSink, Topic } from './replicated-sink.ts';
import type { Stamp } from './replicated-sink.ts';
import { fetchLatest } from './search.ts';

export interface TakeOver {
  /** etcd says that some node has served the switch before. */
  readonly served: boolean;
  /** False once the switch or the claim to it is gone. */
  wanted(): boolean;
}

/** This node's copies of the switches' journals, and their exchange with the other nodes. */
export class Journals {
  readonly #node: string;
  readonly #folder: StateFolder;
  readonly #directory: Directory;
  readonly #peers: Peers;
  readonly #log: Logger;
  readonly #warnings: Warnings;
  readonly #searching = new Set<Dpid>();
  readonly #copies = new Map<Dpid, Copy>();
  readonly #sinks = new Map<Dpid, ReplicatedSink>();
  readonly #failing = new Set<Dpid>();

  constructor(node: string, folder: StateFolder, directory: Directory, peers: Peers, log: Logger) {
    this.#node = node;
    this.#folder = folder;
    this.#directory = directory;
    this.#peers = peers;
    this.#log = log;
    this.#warnings = new Warnings(log);
    mkdirSync(join(folder.dir, 'replicas'), { recursive: true, mode: 0o700 });
    peers.watch(() => this.#sinks.forEach((sink) => sink.review()));
    peers.handle<Stamp>(Topic.REPLACE, ({ value: [dpid, position], body }, from) => {
      const copy = this.#copy(dpid);
      // A fenced node may not know it yet. Terms go back only when etcd is restored from a backup.
      if (position[0] >= copy.position[0] || directory.owners.get(dpid)?.node === from)
        copy.replace(from, position, body);
      return undefined;
    });
    peers.handle<Stamp>(Topic.APPEND, ({ value: [dpid, position], body }) => {
      return void this.#copies.get(dpid)?.append(position, body);
    });
    peers.handle<Dpid>(Topic.END, ({ value: dpid }, from) => void this.#release(dpid, from));
    peers.handle<Dpid>(Topic.POSITION, ({ value: dpid }) => ({ value: this.position(dpid) }));
    peers.handle<Dpid>(Topic.FETCH, ({ value: dpid }) => {
      const { position, records } = this.#copy(dpid).read();
      return { value: position, body: records };
    });
  }

  get writable(): boolean {
    return this.#failing.size === 0;
  }

  /** The served switches whose journal no other node is being sent. */
  get unreplicated(): number {
    return [...this.#sinks.values()].filter((sink) => sink.followers === 0).length;
  }

  /** The take-overs that wait for another node's copy. */
  get waiting(): number {
    return this.#searching.size;
  }

  position(dpid: Dpid): Position {
    return this.#copy(dpid).position;
  }

  /** Whether this node's disk says that the switch has had slices. */
  remembers(dpid: Dpid): boolean {
    return this.#stored(dpid).records.length > 0;
  }

  /** The journal to serve a switch with, starting from the latest copy that any node has. */
  async open(
    dpid: Dpid,
    term: number,
    after: OwnerRecord['after'],
    takeOver: TakeOver,
  ): Promise<ReplicatedSink> {
    const copy = this.#copy(dpid);
    const isFinal = (position: Position) =>
      after !== undefined && comparePositions(position, after.position) === 0;
    const fetched = isFinal(copy.position)
      ? undefined
      : await this.#fetchLater(dpid, copy, after?.node, takeOver);
    if (!takeOver.wanted()) throw new Error('another node has taken the switch over');
    const own = this.#stored(dpid);
    const { position, records } =
      fetched && comparePositions(fetched.position, own.position) > 0 ? fetched : own;
    const parts = {
      node: this.#node,
      dpid,
      term,
      copy,
      standbys: () => this.#links([...this.#directory.connections(dpid).keys()]),
      closed: () => {
        this.#sinks.delete(dpid);
        this.#release(dpid, this.#node);
      },
    };
    const sink = new ReplicatedSink(parts, records, position !== NOWHERE && isFinal(position));
    this.#sinks.set(dpid, sink);
    return sink;
  }

  switchChanged(dpid: Dpid): void {
    const sink = this.#sinks.get(dpid);
    if (sink) sink.review();
    else if (this.#directory.connections(dpid).size === 0) this.#copies.get(dpid)?.close();
  }

  close(): void {
    for (const copy of this.#copies.values()) copy.close();
  }

  /** A node that used to run alone has the journal of that time. */
  #stored(dpid: Dpid): { position: Position; records: Buffer } {
    const stored = this.#copy(dpid).read();
    if (stored.position !== NOWHERE) return stored;
    return { position: NOWHERE, records: Buffer.concat(this.#folder.openJournal(dpid).takeStored()) };
  }

  /**
   * A node that is up and silent may hold the only true journal, and a take-over would overwrite it. So it is
   * waited for until it answers or leaves the cluster, unless its copy can be little or no later than this one.
   */
  async #fetchLater(dpid: Dpid, copy: Copy, predecessor: string | undefined, { served, wanted }: TakeOver) {
    const { writer, position } = copy;
    const connected = this.#directory.connections(dpid);
    const known = served || predecessor !== undefined || position !== NOWHERE;
    // A copy that was being kept current has all that its writer sent out.
    const last = (node: string) => node === predecessor || node === writer;
    const nodes = this.#peers.others.filter((node) => !writer || last(node) || connected.has(node));
    this.#searching.add(dpid);
    try {
      return await fetchLatest(this.#peers, {
        dpid,
        nodes,
        own: () => copy.position,
        needs: (node) => last(node) || (!writer && (known || this.#peers.link(node) !== undefined)),
        wanted,
        warn: (node, message) => this.#warnings.warn(`journal ${node} ${message}`, { dpid, node }, message),
      });
    } finally {
      this.#searching.delete(dpid);
    }
  }

  #links(nodes: readonly string[]): Link[] {
    return nodes.flatMap((node) => this.#peers.link(node) ?? []);
  }

  #release(dpid: Dpid, writer: string): void {
    const copy = this.#copies.get(dpid);
    if (copy?.writer === writer) copy.close();
  }

  #copy(dpid: Dpid): Copy {
    let copy = this.#copies.get(dpid);
    if (copy) return copy;
    if (!/^[\da-f]{16}$/.test(dpid)) throw new Error('that is not a datapath id');
    const health = (writable: boolean) => void this.#failing[writable ? 'delete' : 'add'](dpid);
    copy = new Copy(join(this.#folder.dir, 'replicas', `${dpid}.journal`), this.#log, health);
    this.#copies.set(dpid, copy);
    return copy;
  }
}
