import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import type { Socket as Datagrams } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer, isIPv6 } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import { formatDpid } from '@flowprism/openflow';
import { Malformed } from '../protocol/cursor.ts';
import type { RouterInfo } from '../protocol/messages.ts';
import { RouterTable } from '../tables/router-table.ts';
import type { Link } from './kernel.ts';
import { NFT_TABLE, Nftables } from './nftables.ts';
import type { AgentOptions, Endpoint } from './options.ts';
import { release, tether } from './programs.ts';
import type { Tether } from './programs.ts';
import { FLUSH_ROUTES, RouteInstaller } from './route-installer.ts';
import { Session } from './session.ts';
import { parseSflow } from './sflow.ts';
import { Sources } from './sources.ts';

const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 2000;
/** An abstract socket belongs to the network namespace, as routes do, and goes with its process. */
const LOCK = '\0flowprism-router-agent';

/** The datapath id of a router that was given none. It starts with the protocol's own prefix. */
export function dpidOfRouter(name: string): bigint {
  return BigInt(`0x024650${createHash('sha256').update(name).digest('hex').slice(0, 10)}`);
}

/** Joins the Linux router that it runs on to a proxy, and keeps it joined until `stop`. */
export class RouterAgent {
  readonly dpid: bigint;
  readonly table = new RouterTable((change) => this.session?.feed.changed(change));
  readonly acls = new Nftables();
  readonly routes: RouteInstaller;
  links: readonly Link[] = [];
  private readonly sources: Sources;
  private readonly lock = createServer((socket) => socket.destroy());
  private readonly stopping = new AbortController();
  private session: Session | undefined;
  private janitor: Tether | undefined;
  private samples: Datagrams | undefined;
  private dialling: Promise<void> | undefined;
  private lastWarning = '';

  constructor(readonly options: AgentOptions) {
    const { name, log } = options;
    this.dpid = options.dpid ?? dpidOfRouter(name);
    this.routes = new RouteInstaller(this.table.interfaces, options.fpm !== undefined);
    this.table.apply({
      kind: 'router',
      info: { name, source: 'kernel', malformedFpm: 0, malformedSflow: 0 },
    });
    const events = {
      links: (links: readonly Link[]) => {
        const before = this.links;
        this.links = links;
        this.session?.linksChanged(before);
      },
      source: (source: RouterInfo['source']) => {
        log.info(`reading routes from ${source === 'fpm' ? 'zebra' : 'the kernel, until zebra is back'}`);
        this.report({ source });
      },
      malformed: () => this.report({ malformedFpm: this.table.info!.malformedFpm + 1 }),
      isOurs: this.routes.has.bind(this.routes),
    };
    this.sources = new Sources(this.table, events, log);
  }

  async start(): Promise<void> {
    const { fpm, sflow, name, log } = this.options;
    await once(this.lock.listen(LOCK), 'listening').catch(() => {
      throw new Error('another router-agent runs on this router: stop it first');
    });
    try {
      this.janitor = tether('', [...FLUSH_ROUTES, `nft delete table ${NFT_TABLE}`].join('\n'));
      await this.withdraw();
      await this.sources.start(fpm);
      if (sflow) await this.takeSamples(sflow);
    } catch (error) {
      await this.stop();
      throw error;
    }
    log.info(`router ${name} is datapath ${formatDpid(this.dpid)}`);
    this.dialling = this.dial();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    this.session?.close('the agent is stopping');
    this.samples?.close();
    this.samples = undefined;
    await this.sources.close();
    await this.dialling;
    if (this.janitor) await release(this.janitor);
    this.lock.close();
  }

  private async dial(): Promise<void> {
    const { proxies, tls, log } = this.options;
    const { signal } = this.stopping;
    /** The last reason that was logged for each proxy. */
    const told = new Map<Endpoint, string>();
    let delay = FIRST_RETRY_MS;
    for (let attempt = 0; !signal.aborted; attempt++) {
      const proxy = proxies[attempt % proxies.length]!;
      const session = new Session(tls ? connectTls({ ...tls, ...proxy }) : connect(proxy), this);
      this.session = session;
      const reason = await session.ended;
      this.session = undefined;
      if (session.wrote) await this.withdraw();
      if (signal.aborted) return;
      if (session.subscribed) told.clear();
      if (told.get(proxy) !== reason)
        log.warn(`no connection to the proxy at ${proxy.host}:${proxy.port}, trying again: ${reason}`);
      told.set(proxy, reason);
      // A proxy that takes the table and then hangs up each time must not get it ten times a second.
      delay =
        session.age > LAST_RETRY_MS && session.subscribed
          ? FIRST_RETRY_MS
          : Math.min(2 * delay, LAST_RETRY_MS);
      await sleep(delay / proxies.length, undefined, { signal }).catch(() => {});
    }
  }

  private async withdraw(): Promise<void> {
    await Promise.all([this.routes.withdraw(), this.acls.withdraw()]);
  }

  private async takeSamples({ host, port }: Endpoint): Promise<void> {
    this.samples = createSocket({ type: isIPv6(host) ? 'udp6' : 'udp4', recvBufferSize: 1 << 20 });
    this.samples.on('message', (datagram) => {
      try {
        for (const sample of parseSflow(datagram)) this.session?.sampled(sample);
      } catch (error) {
        if (!(error instanceof Malformed)) throw error;
        const malformedSflow = this.table.info!.malformedSflow + 1;
        this.report({ malformedSflow });
        // At 1, 10, 100, ...: a broken exporter must not fill the log.
        if (Number.isInteger(Math.log10(malformedSflow))) {
          this.warn(`${malformedSflow} malformed sFlow datagrams skipped; the last: ${error.message}`);
        }
      }
    });
    await once(this.samples.bind(port, host), 'listening');
    this.samples.on('error', (error) => this.warn(`sFlow: ${error.message}`));
  }

  private report(fields: Partial<RouterInfo>): void {
    this.table.apply({ kind: 'router', info: { ...this.table.info!, ...fields } });
  }

  /** Says nothing twice in a row. */
  warn(message: string): void {
    if (message !== this.lastWarning) this.options.log.warn(message);
    this.lastWarning = message;
  }
}
