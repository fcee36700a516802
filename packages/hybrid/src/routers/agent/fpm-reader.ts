import { prefixKey } from '../addresses/prefix.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { Malformed } from '../protocol/cursor.ts';
import { MAX_NEXT_HOPS } from '../protocol/messages.ts';
import type { Change, NextHop } from '../protocol/messages.ts';
import { MAX_ROUTES } from '../tables/router-table.ts';
import { parseNetlink } from './netlink.ts';
import type { NetlinkRoute, NextHopObject } from './netlink.ts';

const HEADER = 4;

/** Turns the byte stream of zebra's forwarding plane manager (FPM) into route changes. */
export class FpmReader {
  private rest: Buffer = Buffer.alloc(0);
  private readonly objects = new Map<number, NextHopObject>();
  /** The routes that name a next-hop object, which may change under them or arrive after them. */
  private readonly dependants = new Map<string, { prefix: Prefix; protocol: number; objectId: number }>();
  /** How many of them name each object. */
  private readonly uses = new Map<number, number>();

  constructor(private readonly emit: (change: Change) => void) {}

  /** Throws `Malformed`, after which the stream cannot be trusted. */
  push(chunk: Buffer): void {
    let data = this.rest.length > 0 ? Buffer.concat([this.rest, chunk]) : chunk;
    while (data.length >= HEADER) {
      const length = data.readUInt16BE(2);
      if (data[0] !== 1 || data[1] !== 1)
        throw new Malformed('not an FPM frame of version 1 with netlink in it');
      if (length < HEADER) throw new Malformed('an FPM frame shorter than its header');
      if (data.length < length) break;
      this.frame([...parseNetlink(data.subarray(HEADER, length))]);
      data = data.subarray(length);
    }
    this.rest = data;
  }

  private frame(messages: readonly (NetlinkRoute | NextHopObject)[]): void {
    messages.forEach((message, at) => {
      if ('id' in message) return this.object(message);
      // zebra says an update as a delete and an add: the prefix is never without a route.
      const next = messages[at + 1];
      const replaced = next?.kind === 'route' && prefixKey(next.prefix) === prefixKey(message.prefix);
      if (!replaced) this.route(message);
    });
    if (this.objects.size + this.dependants.size > 2 * MAX_ROUTES) throw new Malformed('too many next hops');
  }

  private route({ kind, prefix, protocol, nextHops, objectId }: NetlinkRoute): void {
    const key = prefixKey(prefix);
    const old = this.dependants.get(key);
    if (old) this.count(old.objectId, -1);
    this.dependants.delete(key);
    if (kind === 'routeGone') return this.emit({ kind, prefix });
    if (objectId === 0) return this.emit({ kind, route: { prefix, protocol, nextHops } });
    this.dependants.set(key, { prefix, protocol, objectId });
    this.count(objectId, 1);
    this.emit({ kind, route: { prefix, protocol, nextHops: this.resolve(objectId) } });
  }

  private count(id: number, step: number): void {
    const uses = (this.uses.get(id) ?? 0) + step;
    if (uses > 0) this.uses.set(id, uses);
    else this.uses.delete(id);
  }

  private object(object: NextHopObject): void {
    if (object.kind === 'object') this.objects.set(object.id, object);
    else this.objects.delete(object.id);
    const touched = (id: number) => id === object.id || this.objects.get(id)?.members.includes(object.id);
    const affected = new Set([...this.uses.keys()].filter(touched));
    if (affected.size === 0) return;
    for (const { prefix, protocol, objectId } of this.dependants.values()) {
      if (!affected.has(objectId)) continue;
      this.emit({ kind: 'route', route: { prefix, protocol, nextHops: this.resolve(objectId) } });
    }
  }

  /** Groups do not nest. */
  private resolve(id: number): NextHop[] {
    const ids = [id, ...(this.objects.get(id)?.members ?? [])];
    return ids.flatMap((member) => this.objects.get(member)?.hop ?? []).slice(0, MAX_NEXT_HOPS);
  }
}
