import { formatMac } from '@flowprism/openflow';
import type { PathDocument } from '../config/path-spec.ts';
import type { Path, PathState } from './path.ts';
import type { Route } from './plan.ts';
import type { Hop } from './resolve.ts';

export interface RouteStatus {
  readonly state: 'carrying' | 'ready' | 'down' | 'pending' | 'refused';
  readonly reason?: string;
  readonly hops: readonly Hop[];
  /** Every switch and router on it, as far as they are known. */
  readonly through: readonly string[];
  readonly labels: readonly string[];
  /** What the hosts' ARP caches hold while it carries the traffic. */
  readonly magnets: readonly string[];
  /** The flows that a balanced path has pinned to it. */
  readonly flows: number;
}

export interface PathStatus {
  readonly name: string;
  /** `file`, `api`, `asset`, or the extension that asked for it. */
  readonly origin: string;
  readonly state: PathState;
  readonly reason?: string;
  /** Indexes into `routes`, where 0 is `via` and the backups follow. */
  readonly selected: number;
  readonly carrying?: number;
  readonly routes: readonly RouteStatus[];
  readonly path: PathDocument;
}

export function statusOf(path: Path, flowsOn: (route: Route) => number): PathStatus {
  const { spec, origin, state, reason, carrying } = path;
  const routes = path.reports.map(({ route, fault, probes }, i): RouteStatus => {
    const unusable = probes === 'down' ? 'down' : fault?.pending ? 'pending' : 'refused';
    return {
      state: fault ? unusable : i === carrying ? 'carrying' : 'ready',
      reason: fault?.reason,
      hops: route?.hops ?? [],
      through: route?.through ?? [],
      labels: [...new Set(route?.labels)].map(formatMac),
      magnets: route?.attractions.map(({ mac }) => formatMac(mac)) ?? [],
      flows: route ? flowsOn(route) : 0,
    };
  });
  return {
    name: spec.name,
    origin,
    state,
    reason,
    selected: path.preferred,
    carrying,
    routes,
    path: spec.document,
  };
}
