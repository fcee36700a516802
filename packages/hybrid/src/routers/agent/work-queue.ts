import { OpenFlowError } from '@flowprism/openflow';
import type { Bare, FlowMod, Message, StatsRequest } from '@flowprism/openflow';
import { prefixKey } from '../addresses/prefix.ts';
import { encodeRouterMessage } from '../protocol/encode.ts';
import type { RouteMod } from '../protocol/messages.ts';
import type { Nftables } from './nftables.ts';
import type { RouteInstaller } from './route-installer.ts';
import { refusalMessage } from './datapath.ts';

type Request = FlowMod | RouteMod | StatsRequest | Bare;

interface Job {
  readonly request: Request;
  readonly xid: number;
  readonly bytes: Buffer;
}

/** Past this many waiting requests the agent stops reading. */
const MAX_WAITING = 20_000;
const MAX_BATCH = 2000;

/** What carries out the requests on the router. */
export interface Installers {
  readonly acls: Nftables;
  readonly routes: RouteInstaller;
  warn(message: string): void;
}

/** Carries out the requests that need a program, in order. A run of one kind shares one call of it. */
export class WorkQueue {
  wrote = false;
  private jobs: Job[] = [];
  private linksChanged = false;
  private running: Promise<void> | undefined;
  private closed = false;

  constructor(
    private readonly agent: Installers,
    private readonly send: (message: Message) => void,
    private readonly setFull: (full: boolean) => void,
  ) {}

  push(request: Request, xid: number, bytes: Buffer): void {
    if (this.jobs.push({ request, xid, bytes }) >= MAX_WAITING) this.setFull(true);
    this.running ??= this.drain();
  }

  followLinks(): void {
    this.linksChanged = true;
    this.running ??= this.drain();
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.running;
  }

  private async drain(): Promise<void> {
    // The rest of the chunk that is being read joins the first batch.
    await Promise.resolve();
    while (!this.closed && (this.linksChanged || this.jobs.length > 0)) {
      if (this.linksChanged) {
        this.linksChanged = false;
        await this.agent.routes.followLinks();
      }
      const batch = this.nextBatch();
      if (this.jobs.length < MAX_WAITING) this.setFull(false);
      if (batch.length > 0) await this.perform(batch);
    }
    this.running = undefined;
  }

  private nextBatch(): Job[] {
    const prefixes = new Set<string>();
    const end = this.jobs.findIndex(({ request }, at) => {
      if (at >= MAX_BATCH || request.type !== this.jobs[0]!.request.type) return true;
      if (request.type === 'routeMod') return prefixes.size === prefixes.add(prefixKey(request.prefix)).size;
      return request.type !== 'flowMod' && at > 0;
    });
    return this.jobs.splice(0, end < 0 ? this.jobs.length : end);
  }

  private async perform(batch: readonly Job[]): Promise<void> {
    const { acls, routes } = this.agent;
    const { request, xid, bytes } = batch[0]!;
    if (request.type === 'statsRequest' && request.body.kind === 'flow') {
      return acls.stats(request.body.tableId).then(
        (entries) => this.send({ type: 'statsReply', xid, more: false, body: { kind: 'flow', entries } }),
        (error: Error) => this.refuse(new OpenFlowError('flowModFailed.unknown', error.message), bytes),
      );
    }
    if (request.type === 'barrierRequest') return this.send({ type: 'barrierReply', xid });
    this.wrote = true;
    const requests = batch.map((job) => job.request);
    const refusals = await (request.type === 'flowMod'
      ? acls.apply(requests as FlowMod[])
      : routes.apply(requests as RouteMod[]));
    for (const [at, job] of batch.entries()) {
      const refusal = refusals[at];
      if (refusal) this.refuse(refusal, job.bytes);
      else this.send(encodeRouterMessage({ type: 'done' }, job.xid));
    }
  }

  private refuse(error: OpenFlowError, bytes: Buffer): void {
    this.agent.warn(`refused a request: ${error.message}`);
    this.send(refusalMessage(error, bytes));
  }
}
