import { OF10 } from '@flowprism/openflow';
import type { Shortfall } from '../datapath/driver.ts';
import type { Tenant } from './tenant.ts';

/** The slice's limits that this switch cannot enforce. */
export function shortfallsOf({ scope, driver, datapath }: Tenant): Shortfall[] {
  const { min, max, dscp } = scope.slice.limits.bandwidth ?? {};
  const reasons: [string, string | false | undefined][] = [
    [
      'bandwidth.min',
      min &&
        scope.queue === undefined &&
        "the slice has no queue: give the switch 'ovsdb' or 'queues' in flowprism.yaml",
    ],
    [
      'bandwidth.max',
      max &&
        scope.rateMeter === undefined &&
        "the switch has no meter to spare, or the ports' speed is unknown",
    ],
    [
      'bandwidth.dscp',
      dscp !== undefined &&
        driver.flat &&
        datapath.facts.version !== OF10 &&
        'on a flat OpenFlow 1.3 switch, only rules that match IPv4 or IPv6 can mark packets',
    ],
  ];
  return reasons.flatMap(([limit, reason]) =>
    reason && scope.writes ? [{ slice: scope.slice.name, limit, reason }] : [],
  );
}
