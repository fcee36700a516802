import { isDeepStrictEqual } from 'node:util';
import { PrefixMap } from '../addresses/prefix-map.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { Malformed } from '../protocol/cursor.ts';
import type { Change, Interface, NextHop, Route, RouterInfo } from '../protocol/messages.ts';

export const MAX_ROUTES = 2_000_000;
export const MAX_INTERFACES = 4096;

/** A set of next hops, stored once however many routes have it. */
interface HopSet {
  readonly nextHops: readonly NextHop[];
  routes: number;
}

/** One router's interfaces, addresses and chosen routes: the agent's original, or a copy of it. */
export class RouterTable {
  info: RouterInfo | undefined;
  /** Whether a whole dump has arrived. */
  synced = false;
  readonly interfaces = new Map<number, Interface>();
  readonly routes = new PrefixMap<Route>();
  private readonly hopSets = new Map<string, HopSet>();
  /** During a dump: what was here before it, and has not been repeated yet. */
  private stale: Set<Route | Interface> | undefined;

  /** `changed` hears only of real changes, and of the end of each dump. */
  constructor(private readonly changed: (change: Change) => void = () => {}) {}

  /** Throws `Malformed` past the limits on size. */
  apply(change: Change): void {
    if (this.take(change)) this.changed(change);
  }

  /** Each distinct set of next hops in use. Routes with equal sets share one array. */
  nextHopSets(): HopSet[] {
    return [...this.hopSets.values()];
  }

  /** The changes that make a copy of the table. It may change while they are read. */
  *dump(): Generator<Change> {
    yield { kind: 'begin' };
    if (this.info) yield { kind: 'router', info: this.info };
    for (const known of this.interfaces.values()) yield { kind: 'interface', interface: known };
    for (const route of this.routes.values()) yield { kind: 'route', route };
    yield { kind: 'end' };
  }

  private take(change: Change): boolean {
    switch (change.kind) {
      case 'begin':
        this.stale = new Set([...this.interfaces.values(), ...this.routes.values()]);
        return false;
      case 'end':
        for (const old of this.stale ?? []) {
          this.apply(
            'prefix' in old
              ? { kind: 'routeGone', prefix: old.prefix }
              : { kind: 'interfaceGone', port: old.port },
          );
        }
        this.stale = undefined;
        return (this.synced = true);
      case 'router':
        if (isDeepStrictEqual(this.info, change.info)) return false;
        this.info = change.info;
        return true;
      case 'interface':
        return this.setInterface(change.interface.port, change.interface);
      case 'interfaceGone':
        return this.setInterface(change.port, undefined);
      case 'route':
        return this.setRoute(change.route);
      case 'routeGone':
        return this.deleteRoute(change.prefix);
    }
  }

  private setInterface(port: number, next: Interface | undefined): boolean {
    const old = this.interfaces.get(port);
    if (old) this.stale?.delete(old);
    if (isDeepStrictEqual(old, next)) return false;
    if (!old && this.interfaces.size >= MAX_INTERFACES)
      throw new Malformed(`more than ${MAX_INTERFACES} interfaces`);
    if (next) this.interfaces.set(port, next);
    else this.interfaces.delete(port);
    return true;
  }

  private setRoute({ prefix, protocol, nextHops }: Route): boolean {
    const old = this.routes.get(prefix);
    if (!old && this.routes.size >= MAX_ROUTES) throw new Malformed(`more than ${MAX_ROUTES} routes`);
    const key = hopsKey(nextHops);
    const set = this.hopSets.get(key) ?? { nextHops, routes: 0 };
    if (old) this.stale?.delete(old);
    if (old?.nextHops === set.nextHops && old.protocol === protocol) return false;
    if (set.routes++ === 0) this.hopSets.set(key, set);
    if (old) this.release(old);
    this.routes.set(prefix, { prefix, protocol, nextHops: set.nextHops });
    return true;
  }

  private deleteRoute(prefix: Prefix): boolean {
    const old = this.routes.get(prefix);
    if (!old) return false;
    this.stale?.delete(old);
    this.release(old);
    this.routes.delete(prefix);
    return true;
  }

  private release(route: Route): void {
    const key = hopsKey(route.nextHops);
    if (--this.hopSets.get(key)!.routes === 0) this.hopSets.delete(key);
  }
}

export function hopsKey(nextHops: readonly NextHop[]): string {
  return nextHops.map((hop) => `${hop.port}:${hop.gateway ?? ''}`).join();
}
