/** QoS as plain data, for the API, the command line and the console. */
import { formatIpv4 } from '@flowprism/openflow';
import type { PathStatus } from '../paths/status.ts';
import type { Flow } from './flows/flow.ts';
import type { Ledger } from './flows/ledger.ts';
import type { Gauges, Reading } from './measurement/gauges.ts';
import { reversed } from './measurement/stretches.ts';
import type { QosMetric, Quality, Requirement } from './routing/quality.ts';

/**
 * - `met`, `missed`: on its path, with all requirements or without those in `missed`.
 * - `pending`: awaits a host, a measurement or its path. `refused`: its path cannot be installed.
 * - `waiting`: has a path but no traffic or booking yet.
 */
export const QOS_FLOW_STATES = ['met', 'missed', 'pending', 'refused', 'waiting'] as const;

export interface QosFlowStatus {
  /** Also the name of its path. */
  readonly name: string;
  readonly sla: string;
  readonly from: string;
  readonly to: string;
  readonly vlan: number;
  readonly state: (typeof QOS_FLOW_STATES)[number];
  readonly missed: readonly QosMetric[];
  readonly reason?: string;
  readonly required: Requirement;
  /** `bandwidth` is left out where nothing is known to limit it. */
  readonly measured?: Partial<Quality>;
  /** Bits a second: what is set aside for it, and what it sends from `from` to `to`. */
  readonly booked: number;
  readonly rate: number;
  readonly moves: number;
  readonly through: readonly string[];
}

/** One direction between two OpenFlow ports. Rates are in bits a second, at its tightest place. */
export interface QosLinkStatus extends Reading {
  readonly from: string;
  readonly to: string;
  /** It crosses legacy switches. */
  readonly legacy: boolean;
  readonly capacity: number;
  readonly booked: number;
  readonly free: number;
}

const rounded = (value: number, places: number) => Number(value.toFixed(places));

export function flowStatus(flow: Flow, path: PathStatus | undefined): QosFlowStatus {
  const { name, sla, ends, measured, booked, moves } = flow;
  const carried = flow.route !== undefined && path?.state === 'active';
  const onPath = flow.waiting ? 'waiting' : flow.missed.length > 0 ? 'missed' : 'met';
  return {
    name,
    sla: sla.name,
    from: formatIpv4(ends.from),
    to: formatIpv4(ends.to),
    vlan: ends.vlan,
    state: carried ? onPath : path?.state === 'refused' ? 'refused' : 'pending',
    missed: carried ? flow.missed : [],
    reason: carried
      ? onPath === 'missed'
        ? flow.barred
        : undefined
      : (flow.obstacle ?? path?.reason ?? 'the network is still being measured'),
    required: sla.requirement,
    measured: measured && {
      delayMs: rounded(measured.delayMs, 3),
      loss: rounded(measured.loss, 5),
      bandwidth: measured.bandwidth < Number.MAX_SAFE_INTEGER ? measured.bandwidth : undefined,
    },
    booked,
    rate: Math.round(flow.traffic.rate('out')),
    moves,
    through: path?.routes[path.carrying ?? -1]?.through ?? [],
  };
}

export function linkStatuses(gauges: Gauges, ledger: Ledger): QosLinkStatus[] {
  return gauges.stretches.betweenSwitches
    .flatMap((stretch) => [stretch, reversed(stretch)])
    .map((stretch) => {
      const { state, delayMs, loss } = gauges.read(stretch);
      const lanes = gauges.stretches.lanes(stretch);
      return {
        from: stretch.from!,
        to: stretch.to!,
        legacy: stretch.through.length > 0,
        state,
        delayMs: rounded(delayMs, 3),
        loss: rounded(loss, 5),
        capacity: Math.min(...lanes.map((lane) => gauges.capacity(lane))),
        booked: Math.max(...lanes.map((lane) => ledger.booked(lane))),
        free: Math.min(...lanes.map((lane) => ledger.free(lane))),
      };
    });
}
