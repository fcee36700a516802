import { excerpt, unknownWord } from '@flowprism/policy';
import type { Caller } from '../../admin/access/token-store.ts';
import type { Services } from '../../admin/api.ts';
import type { ApiEvent } from '../../admin/events/hub.ts';
import { chunksOf } from '../../admin/chunks.ts';
import { jsonPieces } from '../../admin/json/write.ts';
import { mapInTurns, UNMETERED } from '../../admin/turns.ts';
import { MAX_FLOWS, flowMap } from './flow-maps.ts';
import { FlowVisorError, formatFvDpid } from './import/values.ts';

const EVENT_TYPES = [
  'GENERAL',
  'DEVICE_CONNECTED',
  'SLICE_CONNECTED',
  'SLICE_DISCONNECTED',
  'FLOWTABLE_CALLBACK',
];
const MAX_CALLBACKS = 64;
const MAX_WAITING = 100;
const TIMEOUT_MS = 5_000;
const FLOW_TABLE_MS = 30_000;

interface Callback {
  readonly url: string;
  readonly method: string;
  readonly type: string;
  readonly cookie: string;
  readonly dpid: string;
  readonly caller: Caller;
}

/** A callback's calls go out one at a time, in order. */
interface Queue extends Callback {
  waiting: number;
  last: Promise<void>;
}

/** Calls JSON-RPC methods of the admin's choosing when things happen. As in FlowVisor, a restart forgets them. */
export class Callbacks {
  /** By slice, how often its controller's connection has ended. */
  readonly drops = new Map<string, number>();
  private readonly registered = new Map<string, Queue>();
  private readonly stopped = new AbortController();
  private lastId = 0;

  constructor(private readonly services: Services) {
    const unsubscribe = services.events.subscribe((event) => this.onEvent(event));
    const timer = setInterval(
      () => this.registered.forEach((each) => this.sendFlows(each)),
      FLOW_TABLE_MS,
    ).unref();
    this.stopped.signal.addEventListener('abort', () => {
      unsubscribe();
      clearInterval(timer);
    });
  }

  close(): void {
    this.stopped.abort();
  }

  register(callback: Callback): void {
    if (!EVENT_TYPES.includes(callback.type))
      throw new FlowVisorError(unknownWord('event-type', callback.type, EVENT_TYPES));
    if (!/^https?:\/\/[^@/]+(?:\/|$)/i.test(callback.url) || !URL.canParse(callback.url)) {
      throw new FlowVisorError('url must be http:// or https://, without a name and password');
    }
    if (this.registered.size >= MAX_CALLBACKS && !this.registered.has(keyOf(callback))) {
      throw new FlowVisorError(`there are ${MAX_CALLBACKS} callbacks already; unregister one`);
    }
    const queue = { ...callback, waiting: 0, last: Promise.resolve() };
    this.registered.set(keyOf(callback), queue);
    this.sendFlows(queue);
  }

  unregister(callback: Omit<Callback, 'url' | 'caller'>): void {
    if (this.registered.delete(keyOf(callback))) return;
    throw new FlowVisorError(`there is no such callback with the cookie ${excerpt(callback.cookie)}`);
  }

  private onEvent({ type, dpid = '', slice = '', connected, peer }: ApiEvent): void {
    const notify = (wanted: string, params: (callback: Callback) => unknown[]) => {
      for (const each of this.registered.values()) {
        if (each.type === wanted && [dpid, 'all'].includes(each.dpid))
          this.enqueue(each, () => this.post(each, params(each)));
      }
    };
    if (type === 'switch' || type === 'port') notify('GENERAL', ({ cookie }) => [cookie]);
    if (type === 'switch' && connected) notify('DEVICE_CONNECTED', () => [formatFvDpid(dpid)]);
    if (type === 'policy') {
      for (const name of this.drops.keys())
        if (!this.services.proxy.policy.slice(name)) this.drops.delete(name);
    }
    const address = /^(?:(?:tcp|ssl):)?\[?(.+?)\]?:(\d+)$/.exec(String(peer));
    if (type !== 'guest' || !address) return;
    if (!connected) this.drops.set(slice, (this.drops.get(slice) ?? 0) + 1);
    const [, host, port] = address;
    const status = { 'slice-name': slice, 'connection-status': connected, dpid: formatFvDpid(dpid) };
    const info = { ...status, 'controller-host': host, 'controller-port': Number(port) };
    notify(connected ? 'SLICE_CONNECTED' : 'SLICE_DISCONNECTED', () => [info]);
  }

  private sendFlows(callback: Queue): void {
    if (callback.type !== 'FLOWTABLE_CALLBACK' || callback.waiting > 0) return;
    this.enqueue(callback, async () => {
      const { view } = this.services;
      for (const { dpid } of await view.switches()) {
        if (![dpid, 'all'].includes(callback.dpid)) continue;
        const flows = await mapInTurns(await view.flows({ dpid, limit: MAX_FLOWS }), (flow) => {
          const { slice, packets, bytes } = flow;
          return { ...flowMap(dpid, flow), slice, packets, bytes };
        });
        await this.post(callback, [{ dpid: formatFvDpid(dpid), flows }]);
      }
    });
  }

  private enqueue(callback: Queue, send: () => Promise<void>): void {
    const { proxy, tokens } = this.services;
    const fail = (cause: string) =>
      proxy.warnings.warn(
        'flowvisor-callback',
        { cookie: callback.cookie, cause },
        'a FlowVisor callback was lost',
      );
    if (!tokens.valid(callback.caller)) return void this.registered.delete(keyOf(callback));
    if (callback.waiting >= MAX_WAITING) return fail('too many are waiting');
    callback.waiting++;
    callback.last = callback.last
      .then(() =>
        this.registered.get(keyOf(callback)) === callback && !this.stopped.signal.aborted
          ? send()
          : undefined,
      )
      .catch((error: Error) => fail((error.cause as Error | undefined)?.message ?? error.message))
      .finally(() => callback.waiting--);
  }

  private async post({ url, method: name }: Callback, params: unknown[]): Promise<void> {
    // Whole, since old servers need the length first.
    const chunks: Buffer[] = [];
    const call = { jsonrpc: '2.0', id: ++this.lastId, method: name, params };
    for await (const chunk of chunksOf(jsonPieces(call), UNMETERED)) chunks.push(chunk);
    const response = await fetch(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: Buffer.concat(chunks),
      redirect: 'error',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    await response.body?.cancel();
    if (!response.ok) throw new Error(`the answer was HTTP ${response.status}`);
  }
}

function keyOf({ method: name, type, cookie, dpid }: Omit<Callback, 'url' | 'caller'>): string {
  return JSON.stringify([name, type, cookie, dpid]);
}
