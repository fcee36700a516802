import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { PrefixMap } from '../addresses/prefix-map.ts';
import type { Address } from '../addresses/prefix.ts';
import type { Selector } from '../protocol/messages.ts';
import type { Network } from '../views/network.ts';
import { findPath } from '../views/path.ts';
import type { Path } from '../views/path.ts';
import { flowKey } from '../views/traffic.ts';
import type { FlowRate, Traffic, TrafficQuery } from '../views/traffic.ts';
import { Refused } from './refused.ts';

const MAX_SUBSCRIPTIONS = { path: 1000, traffic: 32 } as const;
/** A flow counts as below its threshold under this part of it, so that sampling noise is no event. */
const HYSTERESIS = 0.8;

export type Interest = { readonly expiresIn?: number; readonly given: object } & (
  | { readonly kind: 'path'; readonly from: Address; readonly to: Address; readonly router?: string }
  | ({ readonly kind: 'traffic'; readonly threshold?: number } & TrafficQuery)
);

export type SubscriptionEvent = { readonly subscription: string } & (
  | { readonly type: 'router.path'; readonly path: Path }
  | { readonly type: 'router.top'; readonly flows: readonly FlowRate[] }
  | { readonly type: 'router.threshold'; readonly above: boolean; readonly flow: FlowRate }
);

interface Subscription {
  readonly id: string;
  readonly interest: Interest;
  readonly expires: number;
  path?: Path;
  flows: FlowRate[];
  above: Map<string, FlowRate>;
}

/** Path-oriented and traffic-oriented subscriptions (the paper's section III.C). */
export class Subscriptions {
  private readonly all = new Map<string, Subscription>();

  constructor(
    private readonly network: Network,
    private readonly traffic: Traffic,
    private readonly emit: (event: SubscriptionEvent) => void,
    private readonly selectorsChanged: () => void,
  ) {}

  /** What the routers should sample. */
  get selectors(): Selector[] {
    return [...this.all.values()].flatMap(({ interest }) =>
      interest.kind === 'traffic' ? interest.selector : [],
    );
  }

  add(interest: Interest, now: number) {
    const { kind } = interest;
    if (
      [...this.all.values()].filter((other) => other.interest.kind === kind).length >= MAX_SUBSCRIPTIONS[kind]
    ) {
      throw new Refused(
        'full',
        `there are ${MAX_SUBSCRIPTIONS[kind]} ${kind} subscriptions: delete one first`,
      );
    }
    const expires = now + 1000 * (interest.expiresIn ?? Infinity);
    const subscription: Subscription = { id: randomUUID(), interest, expires, flows: [], above: new Map() };
    this.all.set(subscription.id, subscription);
    if (interest.kind === 'path') subscription.path = this.pathOf(interest);
    else this.selectorsChanged();
    return show(subscription);
  }

  list() {
    return [...this.all.values()].map(show);
  }

  get(id: string) {
    return show(this.known(id));
  }

  remove(id: string): void {
    const { interest } = this.known(id);
    this.all.delete(id);
    if (interest.kind === 'traffic') this.selectorsChanged();
  }

  /** Finds anew the paths that these prefixes can bear on; all of them when none are given. */
  routesChanged(prefixes?: PrefixMap<true>): void {
    for (const subscription of this.all.values()) {
      const { interest, id } = subscription;
      if (interest.kind !== 'path') continue;
      if (prefixes && !prefixes.longest(interest.to) && !prefixes.longest(interest.from)) continue;
      const path = this.pathOf(interest);
      if (isDeepStrictEqual(path, subscription.path)) continue;
      subscription.path = path;
      this.emit({ type: 'router.path', subscription: id, path });
    }
  }

  /** Call once a second. */
  tick(now: number): void {
    for (const subscription of this.all.values()) {
      const { interest, id } = subscription;
      if (subscription.expires <= now) this.remove(id);
      else if (interest.kind === 'traffic') this.measure(subscription, interest, now);
    }
  }

  private measure(subscription: Subscription, interest: Interest & { kind: 'traffic' }, now: number): void {
    const { threshold = Infinity, top } = interest;
    const { id, above, flows: before } = subscription;
    const rates = this.traffic.rates({ ...interest, floor: HYSTERESIS * threshold }, now);
    const flows = (subscription.flows = rates.slice(0, top));
    if (flows.map(flowKey).join() !== before.map(flowKey).join())
      this.emit({ type: 'router.top', subscription: id, flows });
    const current = new Map(rates.map((flow) => [flowKey(flow), flow]));
    subscription.above = new Map(
      [...current].filter(
        ([key, flow]) => flow.bitsPerSecond >= (above.has(key) ? HYSTERESIS : 1) * threshold,
      ),
    );
    for (const [key, flow] of new Map([...above, ...subscription.above])) {
      const is = subscription.above.has(key);
      if (is !== above.has(key))
        this.emit({ type: 'router.threshold', subscription: id, above: is, flow: current.get(key) ?? flow });
    }
  }

  private pathOf({ from, to, router }: Interest & { kind: 'path' }): Path {
    return findPath(this.network, from, to, router === undefined ? undefined : this.network.find(router));
  }

  private known(id: string): Subscription {
    const subscription = this.all.get(id);
    if (!subscription) throw new Refused('missing', `there is no subscription ${id}`);
    return subscription;
  }
}

function show({ id, interest, path, flows, above }: Subscription) {
  return {
    id,
    ...interest.given,
    kind: interest.kind,
    ...(path ? { path } : { flows, above: [...above.values()] }),
  };
}
