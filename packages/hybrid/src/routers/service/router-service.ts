import { EventEmitter } from 'node:events';
import type { Message } from '@flowprism/openflow';
import { PrefixMap } from '../addresses/prefix-map.ts';
import { decodeRouterMessage } from '../protocol/decode.ts';
import { encodeRouterMessage } from '../protocol/encode.ts';
import type { Change, RouterMessage } from '../protocol/messages.ts';
import { RouterTable } from '../tables/router-table.ts';
import { SourceValidation } from '../validation/source-validation.ts';
import { Network } from '../views/network.ts';
import type { Router } from '../views/network.ts';
import { Traffic } from '../views/traffic.ts';
import { aclKey, Intents, routeKey } from './intents.ts';
import type { Reachable } from './intents.ts';
import { inTime, refusalOf } from './refused.ts';
import { Requests } from './requests.ts';
import type { Send } from './requests.ts';
import { Subscriptions } from './subscriptions.ts';
import type { SubscriptionEvent } from './subscriptions.ts';

export type RouterEvent =
  | SubscriptionEvent
  | { readonly type: 'router.up' | 'router.down'; readonly router: string; readonly dpid: string }
  /** Its routes or interfaces changed; told at most once a second. */
  | { readonly type: 'router.changed'; readonly router: string; readonly dpid: string }
  | {
      readonly type: 'router.refused';
      readonly router: string;
      readonly rule: string;
      readonly reason: string;
    };

/** The service's end of the connection to one router. */
export interface RouterConnection {
  readonly table: RouterTable;
  /** Throws `Malformed`, after which the connection should end. */
  receive(message: Message): void;
  /** For a caller that has decoded the message already. */
  take(message: RouterMessage, xid: number): void;
  close(): void;
}

/** The paper's controller: the views of the routers that it is given, subscriptions to them, and control. */
export class RouterService extends EventEmitter<{ event: [RouterEvent] }> {
  readonly network = new Network();
  readonly traffic = new Traffic(this.network);
  readonly subscriptions: Subscriptions;
  readonly intents: Intents;
  readonly validation: SourceValidation;
  private readonly reachable = new Map<Router, Reachable>();
  private readonly senders = new Set<Send>();
  private readonly changed = new Set<Router>();
  private readonly ticker = setInterval(() => this.tick(performance.now()), 1000).unref();

  constructor() {
    super();
    const tell = (event: RouterEvent) => void this.emit('event', event);
    this.subscriptions = new Subscriptions(this.network, this.traffic, tell, () => {
      for (const send of this.senders) this.subscribe(send);
    });
    this.intents = new Intents(
      (name) => this.reachable.get(this.network.find(name)!),
      ({ origin, router, id }, refusal) => {
        if (origin === 'validation') this.validation.refused(router, refusal);
        else tell({ type: 'router.refused', router, rule: id, reason: refusal.message });
      },
    );
    this.validation = new SourceValidation(this.network, this.intents);
  }

  /** `observe` hears each change of the router's table. */
  attach(dpid: string, send: Send, observe?: (change: Change) => void): RouterConnection {
    const requests = new Requests(send);
    let router: Router | undefined;
    /** What the message in hand changed. */
    let prefixes = new PrefixMap<true>();
    let links = false;
    const table = new RouterTable((change) => {
      observe?.(change);
      if (change.kind === 'interface' || change.kind === 'interfaceGone') links = true;
      else if (router && change.kind === 'route') prefixes.set(change.route.prefix, true);
      else if (router && change.kind === 'routeGone') prefixes.set(change.prefix, true);
    });
    const take = (message: RouterMessage, xid: number) => {
      if (message.type === 'done') requests.confirm(xid);
      if (message.type === 'routeRemoved' && router) this.intents.taken(router, routeKey(message));
      if (message.type === 'samples')
        for (const one of message.samples) this.traffic.add(dpid, one, performance.now());
      if (message.type !== 'status') return;
      for (const change of message.changes) table.apply(change);
      if (!table.synced) return;
      if (!router) router = this.join(dpid, table, requests);
      else if (links || prefixes.size > 0) this.moved(router, links ? undefined : prefixes);
      prefixes = new PrefixMap();
      links = false;
    };
    this.senders.add(send);
    this.subscribe(send);
    return {
      table,
      take,
      receive: (message) => {
        const decoded = message.type === 'experimenter' && decodeRouterMessage(message);
        if (decoded) take(decoded, message.xid);
        else if (message.type === 'flowRemoved' && router) this.intents.taken(router, aclKey(message));
        else requests.receive(message);
      },
      close: () => {
        if (this.senders.delete(send) && router) this.leave(router);
        requests.close();
      },
    };
  }

  /** Tries again what was refused: the slice's share may have grown. */
  retry(): void {
    for (const router of this.reachable.keys()) this.intents.retry(router);
  }

  /** The slice's ACLs on a router, with their counters. Rejects with `Refused`. */
  async acls(router: Router) {
    const answer = this.reachable.get(router)?.requests.flowStats();
    return answer ? inTime(answer).catch((error) => Promise.reject(refusalOf(error))) : [];
  }

  close(): void {
    clearInterval(this.ticker);
    this.validation.close();
  }

  private subscribe(send: Send): void {
    const { selectors } = this.subscriptions;
    send(encodeRouterMessage({ type: 'subscribe', routes: true, resend: false, selectors }));
  }

  /** A router counts only once its table is whole: half a table would show black holes. */
  private join(dpid: string, table: RouterTable, requests: Requests): Router {
    const router = this.network.add(dpid, table);
    this.reachable.set(router, { router, requests });
    this.emit('event', { type: 'router.up', router: router.name, dpid });
    this.moved(router);
    this.changed.delete(router);
    return router;
  }

  private leave(router: Router): void {
    this.reachable.delete(router);
    this.changed.delete(router);
    this.network.remove(router);
    this.intents.routerGone(router);
    this.emit('event', { type: 'router.down', router: router.name, dpid: router.dpid });
    this.subscriptions.routesChanged();
    this.validation.viewChanged();
  }

  /** Without `prefixes`, its interfaces changed. */
  private moved(router: Router, prefixes?: PrefixMap<true>): void {
    if (!prefixes) {
      this.network.interfacesChanged();
      this.intents.retry(router);
    }
    this.changed.add(router);
    this.subscriptions.routesChanged(prefixes);
    this.validation.viewChanged();
  }

  private tick(now: number): void {
    this.traffic.expire(now);
    this.subscriptions.tick(now);
    for (const { name, dpid } of this.changed)
      this.emit('event', { type: 'router.changed', router: name, dpid });
    this.changed.clear();
  }
}
