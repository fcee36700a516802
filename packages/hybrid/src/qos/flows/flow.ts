import { createHash } from 'node:crypto';
import type { Stretch } from '../measurement/stretches.ts';
import type { QosMetric, Quality } from '../routing/quality.ts';
import type { Sla } from '../slas/sla.ts';
import { Hysteresis } from './hysteresis.ts';
import { Traffic } from './traffic.ts';

export interface FlowEnds {
  readonly from: number;
  readonly to: number;
  readonly vlan: number;
}

/** Also the name of the flow's path. */
function flowName({ name }: Sla, { from, to, vlan }: FlowEnds): string {
  const digest = createHash('sha1').update(`${name} ${from} ${to} ${vlan}`).digest('hex');
  return `qos-${name.slice(0, 40)}-${digest.slice(0, 12)}`;
}

/** The packets of one SLA between two hosts. */
export class Flow {
  readonly name: string;
  readonly traffic: Traffic;
  readonly hysteresis = new Hysteresis();
  route?: readonly Stretch[];
  /** The topology and the hosts' places for which the route is known to exist; empty if it must be checked. */
  basis = '';
  /** Bits a second, in each direction that it has. */
  booked = 0;
  measured?: Quality;
  missed: QosMetric[] = [];
  moves = 0;
  /** Why it has no route, or none that works. */
  obstacle?: string;
  /** Why some way was left out of its last search. */
  barred?: string;
  /** Its path is there only to show when its first packet comes, which a wider flow's path would hide. */
  waiting = false;

  constructor(
    public sla: Sla,
    readonly ends: FlowEnds,
    now: number,
  ) {
    this.name = flowName(sla, ends);
    this.traffic = new Traffic(now);
  }
}
