import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Dpid } from '@flowprism/policy';
import type { Logger } from '../../log.ts';
import type { StateFolder } from '../../state/state-folder.ts';
import type { Link } from '../peers/link.ts';
import type { Peers } from '../peers/peers.ts';
import type { Directory, OwnerRecord } from '../records/directory.ts';
import { Copy } from './copy.ts';
import { comparePositions, NOWHERE } from './position.ts';
import type { Position } from './position.ts';
import { ReplicatedSink, Topic } from './replicated-sink.ts';
import type { Stamp } from './replicated-sink.ts';

/** How long a take-over waits to hear of a later copy: when its own was being kept current, and when not. */
const ASK_MS = 300;
const SEARCH_MS = 3_000;
const FETCH_MS = 10_000;

/** This node's copies of the switches' journals, and their exchange with the other nodes. */
export class Journals {
  readonly #node: string;
  readonly #folder: StateFolder;
  readonly #directory: Directory;
  readonly #peers: Peers;
  readonly #log: Logger;
  readonly #copies = new Map<Dpid, Copy>();
  readonly #sinks = new Map<Dpid, ReplicatedSink>();
  readonly #failing = new Set<Dpid>();

  constructor(node: string, folder: StateFolder, directory: Directory, peers: Peers, log: Logger) {
    this.#node = node;
    this.#folder = folder;
    this.#directory = directory;
    this.#peers = peers;
    this.#log = log;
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

  position(dpid: Dpid): Position {
    return this.#copy(dpid).position;
  }

  /** Whether this node's disk says that the switch has had slices. */
  remembers(dpid: Dpid): boolean {
    return this.#stored(dpid).records.length > 0;
  }

  /** The journal to serve a switch with, starting from the latest copy that any node has. */
  async open(dpid: Dpid, term: number, after: OwnerRecord['after']): Promise<ReplicatedSink> {
    const copy = this.#copy(dpid);
    const isFinal = (position: Position) =>
      after !== undefined && comparePositions(position, after.position) === 0;
    const fetched = isFinal(copy.position) ? undefined : await this.#fetchLater(dpid, copy, after?.node);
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

  async #fetchLater(dpid: Dpid, copy: Copy, predecessor = this.#node) {
    const [own, current] = [copy.position, copy.writer !== undefined];
    // After a restart, the node with the latest copy may not have the switch back yet.
    const wider = current || own === NOWHERE ? [] : this.#peers.others;
    const nodes = new Set([...this.#directory.connections(dpid).keys(), predecessor, ...wider]);
    const ask = async (link: Link) => ({
      link,
      ...(await link.call<Position>(Topic.POSITION, dpid, current ? ASK_MS : SEARCH_MS)),
    });
    const [latest] = (await Promise.allSettled(this.#links([...nodes]).map(ask)))
      .flatMap((answer) => (answer.status === 'fulfilled' ? [answer.value] : []))
      .sort((a, b) => comparePositions(b.value, a.value));
    if (!latest || comparePositions(latest.value, own) <= 0) return undefined;
    const fetched = await latest.link.call<Position>(Topic.FETCH, dpid, FETCH_MS).catch(() => undefined);
    return fetched && { position: fetched.value, records: fetched.body };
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
