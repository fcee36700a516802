/**
 * The hybrid controllers of all slices run on one elected node. The node that serves a switch carries that
 * switch's connection there, and to no other, so a deposed controller has no switch to write to.
 * Routers are served by the elected node itself.
 */
import type { Duplex } from 'node:stream';
import { gunzipSync, gzipSync } from 'node:zlib';
import type { Store } from '@flowprism/hybrid';
import type { Proxy } from '../../runtime/proxy.ts';
import type { Session } from '../../runtime/sessions/session.ts';
import { Unavailable } from '../../runtime/state/unavailable.ts';
import type { HybridSlices } from '../hybrid/slices.ts';
import type { Change } from './etcd/etcd.ts';
import type { Membership } from './membership.ts';
import type { Peers } from './peers/peers.ts';
import { Keys, MAX_VALUE_BYTES } from './records/keys.ts';
import { relayRouter } from './router-relay.ts';

/** A proxy that can run the hybrid slices. */
export interface HybridProxy extends Pick<Proxy, 'accept' | 'log' | 'flusher' | 'warnings'> {
  readonly hybrid: HybridSlices;
  /** Starts or stops the controllers, as `HybridHost.running` says. */
  syncHybrid(): void;
}

export class HybridHost {
  readonly #membership: Membership;
  readonly #peers: Peers;
  /** The connections from this node's switches: those handed to a controller, and those that wait for one. */
  readonly #carried = new Set<Duplex>();
  readonly #waiting = new Map<Duplex, string>();
  #proxy: HybridProxy | undefined;
  /** The election that the connections and controllers here go by. */
  #term = 0;
  #host: string | undefined;
  #busy = false;
  #leaving = false;

  constructor(membership: Membership, peers: Peers) {
    this.#membership = membership;
    this.#peers = peers;
  }

  get running(): boolean {
    return this.#host === this.#membership.name;
  }

  start(proxy: HybridProxy): void {
    this.#proxy = proxy;
    this.#peers.onStream = (stream, [kind, name]) => {
      if (kind === 'hybrid') proxy.hybrid.attach(name, stream);
      else if (this.running) proxy.accept(stream, name, true);
      else stream.destroy();
    };
  }

  /** Returns whether this node is the one to serve a router. If not, the router is passed on. */
  keepsRouter(session: Session): boolean {
    const { stream, peer } = session.channel;
    this.#carried.add(stream.once('close', () => this.#carried.delete(stream)));
    if (this.running) return true;
    const socket =
      this.#host && !session.vouchedFor ? this.#peers.dial(this.#host, ['router', peer]) : undefined;
    if (socket) relayRouter(session, socket, this.#proxy!);
    else session.channel.close('no node serves the routers at the moment');
    return false;
  }

  attach(slice: string, stream: Duplex): void {
    stream.once('close', () => this.#carried.delete(stream) || this.#waiting.delete(stream));
    if (this.#host === undefined) this.#waiting.set(stream, slice);
    else this.#carry(slice, stream, this.#host);
  }

  /** The state of one controller. Only the node that still holds its election can save. */
  store(slice: string): Store {
    const membership = this.#membership;
    const key = Keys.HYBRID_STATE + slice;
    const expect = { [Keys.HYBRID_OWNER]: this.#term };
    return {
      // The mirror that showed this node's election shows every save before it.
      load: async () => {
        const entry = membership.mirror.get(key);
        return entry && gunzipSync(entry.value).toString();
      },
      save: async (text) => {
        const value = gzipSync(text);
        if (value.length > MAX_VALUE_BYTES)
          throw new Error(`it compresses to more than ${MAX_VALUE_BYTES >> 10} KiB; remove some paths`);
        if (!(await membership.write({ key, value, expect })))
          throw new Unavailable('the hybrid slice has moved to another node; try again');
      },
    };
  }

  /** Follows the election, and stands for it or resigns as need be. */
  review(): void {
    const { directory, name, held } = this.#membership;
    if (!this.#proxy || this.#leaving) return;
    const { hybrid, drained, nodes } = directory;
    if ((hybrid?.revision ?? 0) !== this.#term) this.#follow(hybrid?.node, hybrid?.revision ?? 0);
    if (!held || this.#busy) return;
    const willing = !drained.has(name) || [...nodes.keys()].every((node) => drained.has(node));
    if (!hybrid && willing) void this.#once(() => this.#stand());
    else if (hybrid?.node === name && !(willing && this.running)) void this.#once(() => this.#resign());
  }

  /** The key goes with the lease. */
  async leave(): Promise<void> {
    this.#leaving = true;
    await this.#stop();
  }

  #follow(host: string | undefined, term: number): void {
    const proxy = this.#proxy!;
    this.#host = undefined;
    proxy.syncHybrid();
    for (const stream of this.#carried) stream.destroy();
    [this.#host, this.#term] = [host, term];
    proxy.syncHybrid();
    if (host === undefined) return;
    if (this.running) proxy.log.info('this node now runs the hybrid slices');
    for (const [stream, slice] of this.#waiting) this.#carry(slice, stream, host);
    this.#waiting.clear();
  }

  #carry(slice: string, stream: Duplex, host: string): void {
    this.#carried.add(stream);
    if (this.running) return this.#proxy!.hybrid.attach(slice, stream);
    const socket = this.#peers.dial(host, ['hybrid', slice]);
    if (!socket) return void stream.destroy();
    stream.on('error', () => {}).once('close', () => socket.destroy());
    socket.once('close', () => stream.destroy());
    stream.pipe(socket).pipe(stream);
  }

  #stand(): Promise<void> {
    const { name, lease } = this.#membership;
    return this.#write({ value: JSON.stringify({ node: name }), lease: lease.id }, 0);
  }

  async #resign(): Promise<void> {
    const term = this.#term;
    await this.#stop();
    await this.#write({}, term);
  }

  /** The controllers save their state as they close, which needs the election still to be held. */
  async #stop(): Promise<void> {
    if (!this.running) return;
    this.#host = undefined;
    await this.#proxy?.hybrid.close();
  }

  async #write(change: Omit<Change, 'key'>, revision: number): Promise<void> {
    const key = Keys.HYBRID_OWNER;
    await this.#membership.write({ ...change, key, expect: { [key]: revision } });
  }

  /** A failure is tried again at the next review. */
  async #once(work: () => Promise<void>): Promise<void> {
    this.#busy = true;
    await work().catch(() => {});
    this.#busy = false;
  }
}
