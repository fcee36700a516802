import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo, Server, Socket } from 'node:net';
import { PrefixMap } from '../addresses/prefix-map.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { Malformed } from '../protocol/cursor.ts';
import { OWN_PROTOCOL } from '../protocol/messages.ts';
import type { Change, Route } from '../protocol/messages.ts';
import { hopsKey } from '../tables/router-table.ts';
import type { RouterTable } from '../tables/router-table.ts';
import { FpmReader } from './fpm-reader.ts';
import { readLinks, readRoutes } from './kernel.ts';
import type { Link } from './kernel.ts';
import type { AgentLog, Endpoint } from './options.ts';
import { IpQuestions, release, tether } from './programs.ts';
import type { Tether } from './programs.ts';

/** How often the kernel is asked about the routes that zebra has not sent, while routes change. */
const UNSENT_CHECK_MS = 1000;
const RETRY_MS = 1000;
const KERNEL_PROTOCOL = 2;
const MONITORS = { links: 'ip monitor link address &', routes: 'ip monitor route &' } as const;

export interface SourceEvents {
  /** Interfaces were read again, after a sign of change. */
  links(links: readonly Link[]): void;
  source(source: 'kernel' | 'fpm'): void;
  malformed(): void;
  isOurs(prefix: Prefix): boolean;
}

/** Keeps the table current. Routes come from zebra while it is connected, and from the kernel otherwise. */
export class Sources {
  private server: Server | undefined;
  private zebra: Socket | undefined;
  private readonly ip = new IpQuestions();
  private readonly monitors = new Set<Tether>();
  private readonly dirty = { links: true, routes: true };
  /**
   * The routes from before zebra connected that it has not named since. FPM marks no end to its first dump,
   * and a pause may only mean that zebra is busy, so each stays for as long as the kernel has it.
   */
  private unsent = new PrefixMap<Prefix>();
  private unsentCheck: NodeJS.Timeout | undefined;
  private reading = false;
  private closed = false;

  constructor(
    private readonly table: RouterTable,
    private readonly events: SourceEvents,
    private readonly log: AgentLog,
  ) {}

  /** Resolves with the table filled, and with the port of the FPM listener. */
  async start(fpm: Endpoint | undefined): Promise<number | undefined> {
    await this.read();
    this.monitor('links');
    this.monitor('routes');
    if (!fpm) return undefined;
    this.server = createServer((socket) => this.accept(socket));
    await once(this.server.listen(fpm.port, fpm.host), 'listening');
    return (this.server.address() as AddressInfo).port;
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.unsentCheck);
    this.ip.close();
    this.server?.close();
    this.zebra?.destroy();
    await Promise.all([...this.monitors].map(release));
  }

  /** A monitor's text is not parsed, only taken as a sign: so its lost lines do no harm. */
  private monitor(what: keyof typeof MONITORS): void {
    if (this.closed) return;
    const shell = tether(MONITORS[what], 'kill $!');
    this.monitors.add(shell);
    shell.stdout.on('data', () => this.refresh(what));
    shell.stdout.on('close', () => {
      void release(shell).then(() => this.monitors.delete(shell));
      setTimeout(() => this.monitor(what), RETRY_MS).unref();
    });
    // It gives no sign of having subscribed, and misses what happens until then.
    for (const delay of [200, 2000]) setTimeout(() => this.refresh(what), delay).unref();
  }

  private refresh(what: keyof typeof MONITORS): void {
    // The kernel drops the routes of a link that goes down without a word.
    this.dirty[what] = this.dirty.routes = true;
    this.checkUnsentSoon();
    if (this.reading) return;
    this.read().catch((error: Error) => {
      this.log.warn(`cannot read the kernel's tables, trying again: ${error.message}`);
      setTimeout(() => this.refresh('links'), RETRY_MS).unref();
    });
  }

  private async read(): Promise<void> {
    this.reading = true;
    try {
      while (!this.closed && (this.dirty.links || this.dirty.routes)) {
        const wanted = { ...this.dirty };
        this.dirty.links = this.dirty.routes = false;
        const [links, routes] = await Promise.all([
          wanted.links ? readLinks(this.ip) : undefined,
          this.zebra ? undefined : readRoutes(),
        ]);
        if (links) this.takeLinks(links);
        if (!routes || this.zebra) continue;
        this.table.apply({ kind: 'begin' });
        for (const route of routes) this.take({ kind: 'route', route });
        this.endDump();
      }
    } finally {
      this.reading = false;
    }
  }

  private checkUnsentSoon(): void {
    if (this.unsentCheck || this.unsent.size === 0 || this.closed) return;
    this.unsentCheck = setTimeout(() => {
      this.unsentCheck = undefined;
      this.checkUnsent().catch((error: Error) => {
        this.log.warn(`cannot read the kernel's routes, trying again: ${error.message}`);
        this.checkUnsentSoon();
      });
    }, UNSENT_CHECK_MS);
  }

  /** Brings them up to date from the kernel. */
  private async checkUnsent(): Promise<void> {
    const { unsent } = this;
    if (unsent.size === 0) return;
    const present = new PrefixMap<Route>();
    for (const route of await readRoutes()) present.set(route.prefix, route);
    for (const prefix of unsent === this.unsent ? [...unsent.values()] : []) {
      const route = present.get(prefix);
      if (!route) unsent.delete(prefix);
      this.take(route ? { kind: 'route', route } : { kind: 'routeGone', prefix });
    }
  }

  private takeLinks(links: readonly Link[]): void {
    const gone = new Set(this.table.interfaces.keys());
    for (const { mac, ...link } of links) {
      gone.delete(link.port);
      this.table.apply({ kind: 'interface', interface: link });
    }
    for (const port of gone) this.table.apply({ kind: 'interfaceGone', port });
    this.events.links(links);
  }

  /** A dump of routes says nothing of interfaces, which must not be swept with the stale routes. */
  private endDump(): void {
    for (const link of this.table.interfaces.values())
      this.table.apply({ kind: 'interface', interface: link });
    this.table.apply({ kind: 'end' });
  }

  private take(change: Change): void {
    this.table.apply(change.kind === 'route' ? { kind: 'route', route: this.tidy(change.route) } : change);
  }

  /** So that both sources say a route alike. zebra calls each route that is not its own a kernel route. */
  private tidy({ prefix, protocol, nextHops }: Route): Route {
    const connected = nextHops.length > 0 && nextHops.every((hop) => hop.gateway === undefined);
    const ours = protocol === KERNEL_PROTOCOL && !connected && this.events.isOurs(prefix);
    const sorted = nextHops.toSorted((a, b) => (hopsKey([a]) < hopsKey([b]) ? -1 : 1));
    return { prefix, protocol: ours ? OWN_PROTOCOL : protocol, nextHops: sorted };
  }

  private accept(socket: Socket): void {
    socket.on('error', () => {});
    if (this.zebra) return void socket.destroy();
    this.zebra = socket;
    this.events.source('fpm');
    for (const { prefix } of this.table.routes.values()) this.unsent.set(prefix, prefix);
    this.checkUnsentSoon();
    const reader = new FpmReader((change) => {
      if (change.kind === 'route') this.unsent.delete(change.route.prefix);
      else if (change.kind === 'routeGone') this.unsent.delete(change.prefix);
      this.take(change);
    });
    socket.on('data', (chunk) => {
      try {
        reader.push(chunk);
      } catch (error) {
        if (!(error instanceof Malformed)) throw error;
        this.events.malformed();
        this.log.warn(`closing the FPM connection, so that zebra sends all again: ${error.message}`);
        socket.destroy();
      }
    });
    socket.on('close', () => {
      this.unsent = new PrefixMap();
      this.zebra = undefined;
      if (this.closed) return;
      this.events.source('kernel');
      this.refresh('routes');
    });
  }
}
