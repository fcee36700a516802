import { connect } from 'node:net';
import type { Socket } from 'node:net';
import {
  decode,
  encode,
  encodeStatsReply,
  Framer,
  FramingError,
  NO_DATA,
  OF13,
  OpenFlowError,
} from '@flowprism/openflow';
import type { Experimenter, Hello, Message } from '@flowprism/openflow';
import { decodeRequest } from '../protocol/decode.ts';
import { Feed } from '../protocol/feed.ts';
import { flowOf, sampleKey, selects } from '../protocol/flows.ts';
import type { Sample, Selector } from '../protocol/messages.ts';
import type { RouterTable } from '../tables/router-table.ts';
import type { AgentOptions } from './options.ts';
import { description, features, portChanges, portsOf, refusalMessage } from './datapath.ts';
import type { Link } from './kernel.ts';
import { WorkQueue } from './work-queue.ts';
import type { Installers } from './work-queue.ts';

const PROBE_MS = 3000;
/** After this many probes of silence the proxy is gone, or only busy. */
const PROBES = 3;
const CONGESTED_BYTES = 256 * 1024;
const MAX_UNSENT_BYTES = 32 * 1024 * 1024;

/** The router that a session speaks for. */
interface Router extends Installers {
  readonly dpid: bigint;
  readonly options: AgentOptions;
  readonly table: RouterTable;
  readonly links: readonly Link[];
}

/** One OpenFlow connection from the agent to the proxy. */
export class Session {
  readonly feed: Feed;
  /** Resolves with the reason, once no change to the router is under way. */
  readonly ended: Promise<string>;
  subscribed = false;
  private readonly opened = performance.now();
  private readonly work: WorkQueue;
  private selectors: readonly Selector[] = [];
  private greeted = false;
  private silence = 0;
  private reason: string | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly agent: Router,
  ) {
    const send = (message: Message) => this.send(message);
    const congested = () => socket.writableLength > CONGESTED_BYTES;
    this.feed = new Feed(agent.table, { send, congested }, agent.options.batching);
    this.work = new WorkQueue(agent, send, (full) => (full ? socket.pause() : socket.resume()));
    const framer = new Framer((_view, bytes, start, length) =>
      this.receive(bytes.subarray(start, start + length)),
    );
    const prober = setInterval(() => this.probe(), PROBE_MS);
    socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => {
      this.silence = 0;
      try {
        framer.push(chunk);
      } catch (error) {
        if (!(error instanceof FramingError)) throw error;
        this.close(error.message);
      }
    });
    socket.on('error', (error) => this.close(error.message || String((error as NodeJS.ErrnoException).code)));
    this.ended = new Promise((resolve) => socket.on('close', resolve)).then(async () => {
      clearInterval(prober);
      this.feed.close();
      await this.work.close();
      return this.reason ?? 'the proxy closed the connection';
    });
    this.send({ type: 'hello', xid: 0, versions: [OF13] });
  }

  /** In milliseconds. */
  get age(): number {
    return performance.now() - this.opened;
  }

  /** Whether it may have changed the router. */
  get wrote(): boolean {
    return this.work.wrote;
  }

  close(reason: string): void {
    this.reason ??= reason;
    this.socket.destroy();
  }

  linksChanged(before: readonly Link[]): void {
    if (this.greeted) for (const status of portChanges(before, this.agent.links)) this.send(status);
    this.work.followLinks();
  }

  sampled(sample: Sample): void {
    const flow = this.selectors.length > 0 && flowOf(sampleKey(sample));
    if (flow && this.selectors.some((selector) => selects(selector, flow))) this.feed.sampled(sample);
  }

  private probe(): void {
    // While reading is paused, silence says nothing of the proxy.
    if (this.socket.isPaused()) return;
    const reason = `the proxy was silent for ${(PROBES * PROBE_MS) / 1000} s`;
    if (++this.silence > PROBES) return this.close(reason);
    if (this.silence > 1 && this.greeted) this.send({ type: 'echoRequest', xid: 0, data: NO_DATA });
    // Hanging up withdraws the rules. That is right if another proxy can take over, or if this one is cut off.
    if (this.silence === PROBES && this.wrote && this.agent.options.proxies.length === 1) this.knock();
  }

  /** The kernel accepts a connection for a process that is too busy to answer. */
  private knock(): void {
    const { remoteAddress: host, remotePort: port } = this.socket;
    if (port === undefined) return;
    const knock = connect({ host, port, timeout: PROBE_MS }, () => {
      this.silence = 0;
      this.agent.warn('the proxy is running but does not answer; its routes and ACLs stay');
      knock.destroy();
    });
    for (const event of ['error', 'timeout']) knock.on(event, () => knock.destroy());
  }

  private send(message: Message): void {
    if (this.socket.destroyed) return;
    const whole = message.type === 'statsReply';
    for (const part of whole ? encodeStatsReply(OF13, message.xid, message.body) : [encode(OF13, message)]) {
      this.socket.write(part);
    }
    if (this.socket.writableLength > MAX_UNSENT_BYTES) this.close('the proxy does not read');
  }

  private receive(bytes: Buffer): void {
    if (this.socket.destroyed) return;
    try {
      const message = decode(OF13, bytes);
      if (this.greeted) this.handle(message, bytes);
      else if (message.type === 'hello') this.greet(message, bytes[0]!);
      else this.close('the peer did not start with an OpenFlow HELLO');
    } catch (error) {
      if (!(error instanceof OpenFlowError)) throw error;
      if (!this.greeted) return this.close('the peer does not speak OpenFlow');
      this.send(refusalMessage(error, bytes));
    }
  }

  private greet({ versions }: Hello, version: number): void {
    this.greeted = versions ? versions.includes(OF13) : version >= OF13;
    if (!this.greeted) this.close('the peer does not speak OpenFlow 1.3');
  }

  private handle(message: Message, bytes: Buffer): void {
    const { xid } = message;
    const { agent } = this;
    switch (message.type) {
      case 'echoRequest':
        return this.send({ ...message, type: 'echoReply' });
      case 'featuresRequest':
        return this.send(features(agent.dpid, xid));
      case 'experimenter':
        return this.extension(message, bytes);
      case 'flowMod':
      case 'barrierRequest':
        return this.work.push(message, xid, bytes);
      case 'statsRequest': {
        const { kind } = message.body;
        if (kind === 'flow') return this.work.push(message, xid, bytes);
        if (kind !== 'desc' && kind !== 'portDesc') throw new OpenFlowError('badRequest.badMultipart', kind);
        const body =
          kind === 'desc' ? description(agent.options.name) : { kind, entries: portsOf(agent.links) };
        return this.send({ type: 'statsReply', xid, more: false, body });
      }
      case 'error':
        return agent.warn(`the proxy reports ${message.kind}`);
      case 'hello':
      case 'echoReply':
        return;
      default:
        throw new OpenFlowError('badRequest.badType', message.type);
    }
  }

  private extension(message: Experimenter, bytes: Buffer): void {
    const request = decodeRequest(message);
    if (request.type === 'routeMod') return this.work.push(request, message.xid, bytes);
    if (!this.subscribed) this.agent.options.log.info('connected to the proxy');
    this.subscribed = true;
    this.selectors = request.selectors;
    this.feed.follow(request.routes, request.resend);
  }
}
